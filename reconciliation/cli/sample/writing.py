"""Writes the sample's plan, snapshots and actuals, the tables as Parquet."""

import datetime as dt
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from reconciliation.cli.sample import teams
from reconciliation.cli.sample.world import SORT_TYPES, Skus, Stream, World, horizon, period_starts
from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.workers import Workers
from reconciliation.errors import Refused
from reconciliation.sources.periods.civil import period_of
from reconciliation.sources.writer import fast_writer
from reconciliation.storage import Location, locate
from reconciliation.text import byte_size

_BLOCKS_PER_FILE = 16
_BYTES_PER_ROW = 4.1
_ACTUAL_DAYS = 77  # past the last snapshot, so that it has a whole month to be scored on
_HEADING = "# Five teams' made-up forecasts. Run `reconcile run plan.yaml --out out`.\n"
_PLAN = """name: retail
value: units
weighting: relative
tables:
  weekly_sku: {path: "snapshots/{snapshot}/weekly_sku", importance: 1}
  daily_group: {path: "snapshots/{snapshot}/daily_group", importance: 1000}
  daily_sort: {path: "snapshots/{snapshot}/daily_sort", importance: 1000}
  monthly_sort: {path: "snapshots/{snapshot}/monthly_sort", importance: 50000}
  monthly_family: {path: "snapshots/{snapshot}/monthly_family", importance: 50000}
delivery: {marker: _SUCCESS}
"""
_ACTUALS_IN_PLAN = "actuals: {path: actuals, to_date: true}\n"


def write_sample(
    folder: str | Path | Location,
    rows: int = 100_000,
    snapshots: int = 1,
    seed: int = 0,
    last_snapshot: dt.date | None = None,
    actuals: bool = True,
) -> Location:
    """Write weekly snapshots, by default up to the latest Monday, and return the plan's location."""
    root = locate(folder)
    last_date = last_snapshot or _latest_monday()
    dates = [last_date - dt.timedelta(weeks=weeks_back) for weeks_back in reversed(range(snapshots))]
    _remove_earlier_sample(root)
    needed_bytes = _BYTES_PER_ROW * rows * snapshots
    if needed_bytes > root.free_bytes():
        raise Refused(f"The sample needs {byte_size(needed_bytes)} in {root}. Make room, or ask for fewer rows.")

    plan = _HEADING + _PLAN
    if actuals:
        plan += _ACTUALS_IN_PLAN
    (root / "plan.yaml").write(plan.encode())

    world = World.of_size(rows, seed, last_date)
    workers = Workers()
    for date in dates:
        _write_snapshot(world, date, root / "snapshots" / str(date), workers)
    if actuals:
        _write_actuals(world, dates, root / "actuals", workers)
    return root / "plan.yaml"


def _latest_monday() -> dt.date:
    today = dt.date.today()
    return today - dt.timedelta(days=today.weekday())


def _remove_earlier_sample(root: Location) -> None:
    """Delete an earlier sample, and refuse if anything else has one of its names."""
    taken = [name for name in ("snapshots", "actuals", "plan.yaml") if name in root.children()]
    is_sample = "plan.yaml" in taken and (root / "plan.yaml").read().startswith(_HEADING.encode())
    if taken and not is_sample:
        raise Refused(f"{root} already holds {taken[0]}, which is not from a sample. Choose another folder.")
    for name in taken:
        (root / name).delete()


@dataclass(frozen=True, eq=False)
class _SkuJob:
    """A table by SKU, of which each worker writes one file at a time."""

    world: World
    folder: Location
    days: Ints
    snapshot_day: int  # 0 for the actuals

    @property
    def files(self) -> range:
        return range(math.ceil(self.world.blocks / _BLOCKS_PER_FILE))

    def blocks(self, file: int) -> Iterator[tuple[Skus, np.random.Generator]]:
        """Yield each block of a file, with the source of its noise."""
        first = file * _BLOCKS_PER_FILE
        for number in range(first, min(first + _BLOCKS_PER_FILE, self.world.blocks)):
            yield self.world.block(number), self.world.random(Stream.SKU_NOISE, self.snapshot_day, number)


def _write_snapshot(world: World, date: dt.date, folder: Location, workers: Workers) -> None:
    job = _SkuJob(world, folder / "weekly_sku", horizon(date), date.toordinal())
    rates_by_file = workers.map(f"Writing the snapshot of {date}", _write_weekly_sku_file, job, job.files)
    coarse = teams.coarse_tables(world, sum(rates_by_file, np.zeros(1)), date)
    for name, table in coarse.items():
        _write_file(folder / name, 0, [table])
    for name in ("weekly_sku", *coarse):
        (folder / name / "_SUCCESS").write(b"")


def _write_weekly_sku_file(job: _SkuJob, file: int) -> Floats:
    """Write one file, and return its SKUs' true rates by group and sort type, from which the other teams forecast."""
    world = job.world
    weeks = period_starts(job.days, "week")
    expected = teams.expected_weekly_demand(world, weeks, job.snapshot_day)
    rates = np.zeros((world.groups, len(SORT_TYPES)))

    def tables() -> Iterator[pa.Table]:
        for skus, random in job.blocks(file):
            np.add.at(rates, (skus.groups, skus.sort_types), skus.rates)
            yield teams.weekly_sku_table(world, skus, weeks, expected, random)

    _write_file(job.folder, file, tables())
    return rates


def _write_actuals(world: World, snapshots: list[dt.date], folder: Location, workers: Workers) -> None:
    """Write the sales from the start of the first week and month that any snapshot forecasts."""
    first_forecast_day = snapshots[0].toordinal() + 1
    first_day = min(period_of(first_forecast_day, grain).days[0] for grain in ("week", "month"))
    last_day = snapshots[-1].toordinal() + _ACTUAL_DAYS
    job = _SkuJob(world, folder, np.arange(first_day, last_day + 1), snapshot_day=0)
    workers.map("Writing the actuals", _write_actuals_file, job, job.files)


def _write_actuals_file(job: _SkuJob, file: int) -> None:
    demand = job.world.demand(job.days)
    tables = (teams.actuals_table(job.world, skus, job.days, demand, random) for skus, random in job.blocks(file))
    _write_file(job.folder, file, tables)


def _write_file(folder: Location, file: int, tables: Iterable[pa.Table]) -> None:
    """Write tables as one Parquet file, with only one of them in memory at a time."""
    with (folder / f"part-{file:05}.parquet").writing() as draft:
        writer = None
        for table in tables:
            if writer is None:
                schema = _stored_schema(table)
                writer = fast_writer(draft, schema, set(schema.names) - {"units"})
            writer.write_table(pa.Table.from_arrays(table.columns, schema=writer.schema))
        if writer is not None:
            writer.close()


def _stored_schema(table: pa.Table) -> pa.Schema:
    """Return a table's schema with plain types in place of dictionaries, and without nulls."""
    fields = []
    for field in table.schema:
        plain_type = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
        fields.append(pa.field(field.name, plain_type, nullable=False))
    return pa.schema(fields)
