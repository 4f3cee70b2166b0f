"""Some whole series of a past snapshot, row by row. Quantiles and the weights within a class are learned from them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields

import numpy as np

from reconciliation.compute.arrays import Floats, Hashes, Ints
from reconciliation.compute.workers import Pass, Workers
from reconciliation.data.actuals.row_keys import RowHasher, sampled_series
from reconciliation.data.measures import tables_in_units
from reconciliation.data.successors import Successors
from reconciliation.learning.snapshots import sampled_share
from reconciliation.learning.tied_classes import tied_classes
from reconciliation.model.prepared import Prepared
from reconciliation.model.rows import RowReader
from reconciliation.output.team_quantiles import TeamQuantiles
from reconciliation.sources.parts import Part
from reconciliation.storage.documents import digest


@dataclass(frozen=True, eq=False)
class SampledRows:
    owner: Ints  # each row's class in the outline
    series: Hashes
    keys: Hashes  # by which it meets its actual
    unit: Floats  # its table's own factor
    base: Floats
    value: Floats  # reconciled, under a weighting that needs no history; or else the base
    band: Floats  # by row and level: the team's own quantiles, or NaN; without any levels if no table has a band

    @staticmethod
    def joined(pieces: list["SampledRows"], levels: int) -> "SampledRows":
        floats, hashes, band = np.zeros(0), np.zeros(0, np.uint64), np.zeros((0, levels))
        pieces = [SampledRows(np.zeros(0, np.int32), hashes, hashes, floats, floats, floats, band), *pieces]
        names = [member.name for member in fields(SampledRows)]
        return SampledRows(*(np.concatenate([getattr(piece, name) for piece in pieces]) for name in names))


@dataclass(frozen=True)
class Sampling:
    """What today's plan and inputs decide about the rows of any past snapshot."""

    successors: Successors
    sold_labels: Collection[str]  # the columns that the actuals have or can look up
    teams: Mapping[str, TeamQuantiles]

    @property
    def levels(self) -> int:
        return max((len(team.weights) for team in self.teams.values()), default=0)

    def compared_columns(self, series_columns: list[str], share: float) -> list[str]:
        """Name the columns by which a row meets its actual.

        One that the actuals lack may only describe the rows. A sample of the series could not tell whether it does.
        """
        return series_columns if share < 1 else [key for key in series_columns if key in self.sold_labels]

    def digest(self) -> str:
        weights = {table: team.weights.tolist() for table, team in self.teams.items()}
        return digest([self.successors.digest(), sorted(self.sold_labels), weights])


@dataclass(frozen=True, eq=False)
class _Job:
    reader: RowReader
    hasher: RowHasher
    outline_classes: Ints  # for each class of the table
    share: float
    prices: Floats | None
    sampling: Sampling


def sample_rows(prepared: Prepared, prices: Mapping[str, Floats], sampling: Sampling, workers: Workers) -> SampledRows:
    """Sample the tables that can be scored. `prices` are empty unless the snapshot was solved."""
    model, passes, pieces = prepared.model, [], list[SampledRows]()
    tied = tied_classes(prepared)
    starts = dict(zip(tied, np.cumsum([0, *(len(classes.examples) for classes in tied.values())]).tolist()))
    for name in tables_in_units(model.plan):
        table = model.tables[name]
        if table.coverage.grain:
            share = sampled_share(table, workers.limits)
            labels = sampling.compared_columns(table.layout.series_columns, share)
            hasher = RowHasher.of_forecasts(table.coverage, labels, sampling.successors)
            job = _Job(model.reader(name), hasher, starts[name] + tied[name].numbers, share, prices.get(name), sampling)
            parts = prepared.inputs.tables[name].parts()
            passes.append(Pass(f"Sampling {name}", _sample_part, job, parts, lambda _, sampled: pieces.extend(sampled)))
    workers.run(*passes)
    return SampledRows.joined(pieces, sampling.levels)


def _sample_part(job: _Job, part: Part) -> list[SampledRows]:
    reader, layout, pieces = job.reader, job.reader.layout, []
    team = job.sampling.teams.get(layout.table)
    keys = [*layout.dimensions, *reader.scanner.class_inputs, *reader.columns, *(team.columns if team else ())]
    for columns in reader.scanner.batches(part, keys):
        chosen, series = sampled_series(layout.series_columns, job.sampling.successors.in_batch(columns), job.share)
        if not len(chosen):
            continue
        if job.share < 1:
            columns = {key: column.take(chosen) for key, column in columns.items()}
        batch = reader.weighed(reader.scanner.classed(columns))
        rows, owner = batch.rows(), batch.owner
        values = rows.base if job.prices is None else batch.optimum(job.prices)
        unit, hashes = layout.measures.own_factor_by_row(batch.factors), job.hasher.hashes(columns, owner).copy()
        band = team.read(columns).T if team else np.full((len(owner), job.sampling.levels), np.nan)
        pieces.append(SampledRows(job.outline_classes[owner], series, hashes, unit, rows.base, values, band))
    return pieces
