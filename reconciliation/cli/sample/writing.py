"""Each team's forecast of the sample world, with its own bias and noise, as Parquet."""

import datetime as dt
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from reconciliation.cli.sample.world import BLOCK_SKUS, FAMILIES, SORT_TYPES, Skus, World, horizon, period_starts
from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.workers import Workers
from reconciliation.errors import Refused
from reconciliation.sources.writer import fast_writer
from reconciliation.storage import Location, locate
from reconciliation.text import byte_size

_BLOCKS_PER_FILE = 16
_ACTUAL_DAYS = 77  # past the last snapshot, so that it has a whole month to be scored on
_EPOCH = dt.date(1970, 1, 1).toordinal()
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


def write_sample(
    folder: str | Path | Location,
    rows: int = 100_000,
    snapshots: int = 1,
    seed: int = 0,
    last_snapshot: dt.date | None = None,
    actuals: bool = True,
) -> Location:
    """Write weekly snapshots, by default up to the latest Monday, and return the plan's location."""
    root, today = locate(folder), dt.date.today()
    last = last_snapshot or today - dt.timedelta(today.weekday())
    dates = [last - dt.timedelta(weeks=back) for back in reversed(range(snapshots))]
    _clear(root)
    if (needed := 4.1 * rows * snapshots) > root.free_bytes():
        raise Refused(f"The sample needs {byte_size(needed)} in {root}. Make room, or ask for fewer rows.")
    (root / "plan.yaml").write(
        (_HEADING + _PLAN + ("actuals: {path: actuals, to_date: true}\n" if actuals else "")).encode()
    )
    world, workers = World.of_size(rows, seed, last), Workers()
    files = range(-(-world.skus // (BLOCK_SKUS * _BLOCKS_PER_FILE)))
    for date in dates:
        snapshot = root / "snapshots" / str(date)
        job = _SkuJob(world, snapshot / "weekly_sku", horizon(date), date.toordinal())
        rates = sum(workers.map(f"Writing the snapshot of {date}", _write_weekly_sku, job, files), np.zeros(1))
        coarse = _coarse_tables(world, rates, date)
        for name, table in coarse.items():
            _write(snapshot / name / "part-00000.parquet", [table])
        for name in ("weekly_sku", *coarse):
            (snapshot / name / "_SUCCESS").write(b"")
    if actuals:
        begun = min(period_starts(horizon(dates[0])[:1], grain)[0] for grain in ("week", "month"))
        days = np.arange(begun, last.toordinal() + 1 + _ACTUAL_DAYS)
        workers.map("Writing the actuals", _write_actuals, _SkuJob(world, root / "actuals", days, 0), files)
    return root / "plan.yaml"


def _clear(root: Location) -> None:
    """An earlier sample is replaced. Anything else stays."""
    taken = [name for name in ("snapshots", "actuals", "plan.yaml") if name in root.children()]
    if taken and not ("plan.yaml" in taken and (root / "plan.yaml").read().startswith(_HEADING.encode())):
        raise Refused(f"{root} already holds {taken[0]}, which is not from a sample. Choose another folder.")
    for name in taken:
        (root / name).delete()


@dataclass(frozen=True)
class _SkuJob:
    world: World
    folder: Location
    days: Ints
    snapshot: int

    def blocks(self, file: int) -> Iterator[tuple[Skus, np.random.Generator]]:
        last = min((file + 1) * _BLOCKS_PER_FILE, -(-self.world.skus // BLOCK_SKUS))
        for number in range(file * _BLOCKS_PER_FILE, last):
            yield self.world.block(number), self.world.random(4, self.snapshot, number)


def _labels(codes: Ints, names: Sequence[str]) -> pa.Array:
    low, high = int(codes.min(initial=len(names) - 1)), int(codes.max(initial=0))
    return pa.DictionaryArray.from_arrays((codes - low).astype(np.int32), pa.array(names[low : high + 1], pa.string()))


def _dates(ordinals: Ints) -> pa.Array:
    return pa.array((ordinals - _EPOCH).astype(np.int32)).view(pa.date32())


def _group_columns(world: World, groups: Ints) -> dict[str, pa.Array]:
    return {"family": _labels(world.family_of[groups], FAMILIES), "group": _labels(groups, world.group_names)}


def _write(location: Location, tables: Iterable[pa.Table]) -> None:
    with location.writing() as draft:
        writer = None
        for table in tables:
            schema = pa.schema((one.name, getattr(one.type, "value_type", one.type), False) for one in table.schema)
            writer = writer or fast_writer(draft, schema, set(schema.names) - {"units"})
            writer.write_table(pa.Table.from_arrays(table.columns, schema=writer.schema))
        if writer:
            writer.close()


def _write_weekly_sku(job: _SkuJob, file: int) -> Floats:
    """Returns the true rates by group and sort type, from which the other teams forecast."""
    world, weeks = job.world, period_starts(job.days, "week")
    demand = world.demand(np.arange(weeks[0], weeks[-1] + 7)).reshape(world.groups, -1, 7).sum(axis=2)
    bias = world.random(5, job.snapshot).lognormal(0.06, 0.18, (world.groups, 1))
    expected, rates = (demand * bias).astype(np.float32), np.zeros((world.groups, len(SORT_TYPES)))

    def tables() -> Iterator[pa.Table]:
        for skus, random in job.blocks(file):
            np.add.at(rates, (skus.groups, skus.sort_types), skus.rates)
            units = np.exp(0.2 * random.standard_normal((len(skus.ids), len(weeks)), np.float32))
            units *= expected[skus.groups]
            units *= (skus.rates * random.lognormal(-0.05, 0.25, len(skus.ids))).astype(np.float32)[:, None]
            columns = _group_columns(world, np.repeat(skus.groups, len(weeks)))
            columns |= {"sku": np.repeat(skus.ids, len(weeks)), "week": _dates(np.tile(weeks, len(skus.ids)))}
            yield pa.table({**columns, "units": units.ravel()})

    _write(job.folder / f"part-{file:05}.parquet", tables())
    return rates


def _write_actuals(job: _SkuJob, file: int) -> None:
    """A row for each SKU and day with a sale."""
    demand = job.world.demand(job.days)

    def tables() -> Iterator[pa.Table]:
        for skus, random in job.blocks(file):
            sold = random.poisson(skus.rates[:, None] * demand[skus.groups])
            sku, day = np.nonzero(sold)
            columns = _group_columns(job.world, skus.groups[sku])
            columns |= {"sort_type": _labels(skus.sort_types[sku], SORT_TYPES), "sku": skus.ids[sku]}
            yield pa.table({**columns, "date": _dates(job.days[day]), "units": sold[sku, day].astype(np.int32)})

    _write(job.folder / f"part-{file:05}.parquet", tables())


def _coarse_tables(world: World, rates: Floats, snapshot: dt.date) -> dict[str, pa.Table]:
    random, days = world.random(6, snapshot.toordinal()), horizon(snapshot)
    months = period_starts(days, "month")
    whole_months = np.arange(months[0], period_starts(months[-1:] + 31, "month")[0])
    by_group = rates[:, :, None] * world.demand(whole_months)[:, None, :]
    by_sort = np.add.reduceat(by_group, np.searchsorted(world.family_of, np.arange(world.families)))
    by_month, in_horizon = np.add.reduceat(by_sort, months - months[0], axis=2), days - months[0]

    def forecast(truth: Floats, bias: float, level: float, noise: float) -> tuple[Floats, list[Ints]]:
        errors = random.lognormal(bias, level, (*truth.shape[:-1], 1)) * random.lognormal(0, noise, truth.shape)
        return np.round(truth * errors, 3).ravel(), [axis.ravel() for axis in np.indices(truth.shape)]

    tables = {}
    units, (group, day) = forecast(by_group.sum(axis=1)[:, in_horizon], -0.02, 0.06, 0.08)
    tables["daily_group"] = {**_group_columns(world, group), "date": _dates(days[day]), "units": units}
    for name, truth, column, periods, errors in (
        ("daily_sort", by_sort[..., in_horizon], "date", days, (0.0, 0.02, 0.05)),
        ("monthly_sort", by_month, "month", months, (0.01, 0.02, 0.02)),
    ):
        units, (family, sort_type, period) = forecast(truth, *errors)
        labels = {"family": _labels(family, FAMILIES), "sort_type": _labels(sort_type, SORT_TYPES)}
        tables[name] = {**labels, column: _dates(periods[period]), "units": units}
    units, (family, month) = forecast(by_month.sum(axis=1), 0.04, 0.05, 0.03)
    tables["monthly_family"] = {"family": _labels(family, FAMILIES), "month": _dates(months[month]), "units": units}
    return {name: pa.table(columns) for name, columns in tables.items()}
