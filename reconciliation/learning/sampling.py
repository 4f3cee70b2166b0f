"""Some whole series of a past snapshot, row by row. Quantiles and the weights within a class are learned from them."""

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np

from reconciliation.compute.arrays import Floats, Hashes, Ints
from reconciliation.compute.workers import Pass, Workers
from reconciliation.data.actuals.row_keys import RowHasher, sampled_series
from reconciliation.data.measures import price_of_each_row, tables_like_actuals
from reconciliation.learning.snapshots import sampled_share
from reconciliation.model.prepared import Prepared
from reconciliation.model.rows import RowReader
from reconciliation.sources.parts import Part


@dataclass(frozen=True, eq=False)
class SampledRows:
    owner: Ints  # each row's class in the outline
    series: Hashes
    keys: Hashes  # by which it meets its actual
    unit: Floats  # its table's own factor
    base: Floats
    value: Floats  # reconciled, under a weighting that needs no history; or else the base

    @staticmethod
    def joined(pieces: list["SampledRows"]) -> "SampledRows":
        floats, hashes = np.zeros(0), np.zeros(0, np.uint64)
        pieces = [SampledRows(np.zeros(0, np.int32), hashes, hashes, floats, floats, floats), *pieces]
        names = [member.name for member in fields(SampledRows)]
        return SampledRows(*(np.concatenate([getattr(piece, name) for piece in pieces]) for name in names))


@dataclass(frozen=True, eq=False)
class _Job:
    reader: RowReader
    hasher: RowHasher
    first_class: int
    share: float
    prices: Floats | None


def sample_rows(prepared: Prepared, prices: Mapping[str, Floats], workers: Workers) -> SampledRows:
    """Sample the tables that can be scored. `prices` are empty unless the snapshot was solved."""
    model, passes, pieces = prepared.model, [], list[SampledRows]()
    for name in tables_like_actuals(model.plan):
        table = model.tables[name]
        if table.coverage.grain:
            hasher, share = RowHasher.of_forecasts(table.coverage), sampled_share(table, workers.limits)
            job = _Job(model.reader(name), hasher, model.columns[name].start, share, prices.get(name))
            parts = prepared.inputs.tables[name].parts()
            passes.append(Pass(f"Sampling {name}", _sample_part, job, parts, lambda _, sampled: pieces.extend(sampled)))
    workers.run(*passes)
    return SampledRows.joined(pieces)


def _sample_part(job: _Job, part: Part) -> list[SampledRows]:
    reader, layout, pieces = job.reader, job.reader.layout, []
    for columns in part.batches([*layout.dimensions, *reader.columns]):
        chosen, series = sampled_series(layout.series_columns, columns, job.share)
        if not len(chosen):
            continue
        if job.share < 1:
            columns = {key: column.take(chosen) for key, column in columns.items()}
        batch = reader.weighed(reader.scanner.classed(columns))
        rows, owner = batch.rows(), batch.owner
        values = (
            rows.base if job.prices is None else rows.values_at(price_of_each_row(job.prices, owner, batch.factors))
        )
        unit, keys = layout.measures.own_factor_by_row(batch.factors), job.hasher.hashes(columns, owner).copy()
        pieces.append(SampledRows(owner + job.first_class, series, keys, unit, rows.base, values))
    return pieces
