"""What is kept of a past snapshot, so that its files need not be read again as its actuals come in."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from reconciliation.backtests.scoring import keyed_rows
from reconciliation.compute.arrays import Floats, Hashes, Ints, sums
from reconciliation.compute.arrays.grouping import group
from reconciliation.compute.arrays.hashing import hash_rows
from reconciliation.compute.arrays.keys import Coded, narrow
from reconciliation.compute.arrays.moments import prices_by_row
from reconciliation.compute.workers import Pass, Workers
from reconciliation.data.actuals.sales import Keyed, sampled_series
from reconciliation.data.coverage import Coverage
from reconciliation.data.measures import tables_like_actuals
from reconciliation.learning.outline import Outline
from reconciliation.model.model import Constraints
from reconciliation.plan import GRAINS
from reconciliation.sources.parts import Part, PinnedTable

SAMPLED_ROWS = 250_000  # of a table, in whole series


class Shape(NamedTuple):
    """Of a table in one snapshot."""

    start: int  # its classes in the outline
    stop: int
    grain: str | None
    labels: list[str]  # of its classes
    series_columns: list[str]
    sampled_share: float  # of its series


@dataclass(frozen=True)
class Lesson:
    outline: Outline
    shapes: dict[str, Shape]
    keys: Hashes  # by which each class meets its actual
    unit: Floats  # what a unit of its table's own measure is in the outline's

    def to_arrays(self) -> dict[str, Any]:
        own = {"shapes": json.dumps(self.shapes), "keys": self.keys, "unit": self.unit}
        return self.outline.to_arrays() | own

    @staticmethod
    def from_arrays(arrays: dict[str, Any]) -> "Lesson":
        shapes = {table: Shape(*shape) for table, shape in json.loads(str(arrays["shapes"])).items()}
        return Lesson(Outline.from_arrays(arrays), shapes, arrays["keys"], arrays["unit"])


def lesson_of(constraints: Constraints, tables: list[str]) -> Lesson:
    """`tables` are those of today's plan."""
    shapes, columns, unit = {}, [], _units(constraints)
    for table, own in constraints.slices.items():
        coverage, grain = constraints.coverages[table], constraints.coverages[table].grain
        labels = sorted(coverage.whole_labels)
        shapes[table] = Shape(
            own.start, own.stop, grain, labels, coverage.layout.series_columns, _share(constraints, table)
        )
        series, keys = _hashes(coverage, labels)
        first, last = coverage.days()
        table_number = np.full(coverage.size, tables.index(table), np.int32)
        grain_number = np.full(coverage.size, GRAINS.index(grain) if grain else len(GRAINS), np.int32)
        columns.append((table_number, grain_number, series, keys, narrow(first), narrow(last)))
    table_number, grain_number, series, keys, first, last = map(np.concatenate, zip(*columns))
    base, (matrix, rhs) = constraints.totals[: len(unit)] * unit, _ties(constraints, unit)
    outline = Outline(table_number, series, grain_number, first, last, base, _shares(series, keys, base), matrix, rhs)
    return Lesson(outline, shapes, keys, unit)


def _ties(constraints: Constraints, unit: Floats) -> tuple[sp.csr_array, Floats]:
    """Without the overrides, which follow them."""
    count = sum(block.stop - block.start for block in constraints.blocks if not block.is_override)
    matrix = sp.csr_array(constraints.by_own_measure()[:count] @ sp.diags_array(1 / unit))
    matrix.sort_indices()
    return matrix, constraints.rhs[:count]


def _shares(series: Hashes, keys: Hashes, base: Floats) -> Floats:
    cell, examples = group([series.view(np.int64), keys.view(np.int64)], len(base))
    sizes = abs(base) + 1e-9 * (abs(base).mean() or 1)
    return sizes / sums(cell, sizes, len(examples))[cell]


def _hashes(coverage: Coverage, labels: list[str]) -> tuple[Hashes, Hashes]:
    """Of each class's series, and of its labels and period."""
    columns = coverage.entries(labels, [coverage.division()] if coverage.grain else []).keys.columns
    name = Coded(np.zeros(coverage.size, np.int32), pa.array([f"{coverage.table} by {coverage.grain}"]))
    series = hash_rows([name, *(columns[key] for key in labels)], coverage.size).copy()
    return series, hash_rows((columns[key] for key in sorted(columns)), coverage.size).copy()


def _units(constraints: Constraints) -> Floats:
    """A table in another measure, such as revenue, is scaled to the volume of the rest."""
    measured, alike, units = constraints.by_measure(constraints.totals), tables_like_actuals(constraints.plan), []
    volume = max(abs(constraints.layouts[table].counted(measured)).sum() for table in alike)
    for table, layout in constraints.layouts.items():
        own, counted = measured[table], layout.counted(measured)
        mean = abs(counted).sum() / abs(own).sum() if own.any() and counted.any() else layout.factor.number
        unit = np.divide(counted, own, out=np.full(len(own), mean), where=counted * own > 0)
        units.append(unit if table in alike or not (volume and counted.any()) else unit * volume / abs(counted).sum())
    return np.concatenate(units)


@dataclass(frozen=True)
class SampledRows:
    owner: Ints  # in the outline
    series: Hashes
    keys: Hashes
    unit: Floats
    base: Floats
    value: Floats  # under a weighting that needs no history

    def to_arrays(self) -> dict[str, Any]:
        return vars(self)


def is_sampled(constraints: Constraints, table: str) -> bool:
    return _share(constraints, table) < 1


def _share(constraints: Constraints, table: str) -> float:
    return min(SAMPLED_ROWS / constraints.rows(table), 1)


def sampled_rows(
    constraints: Constraints, sources: Mapping[str, PinnedTable], prices: Floats | None, workers: Workers
) -> SampledRows:
    """`prices` are the rows' own, if the snapshot was solved."""
    empty, hashes = np.zeros(0), np.zeros(0, np.uint64)
    found, passes = [SampledRows(np.zeros(0, np.int32), hashes, hashes, empty, empty, empty)], []
    for table in (table for table in tables_like_actuals(constraints.plan) if constraints.coverages[table].grain):
        own, share = (
            None if prices is None else constraints.of_table(table, prices),
            _share(constraints, table),
        )
        job = keyed_rows(constraints, table), constraints.slices[table].start, share, own
        passes.append(
            Pass(f"Sampling {table}", _sample, job, sources[table].parts(), lambda _, more: found.extend(more))
        )
    workers.run(*passes)
    return SampledRows(*(np.concatenate([getattr(part, one.name) for part in found]) for one in fields(SampledRows)))


def _sample(job: tuple[Keyed, int, float, Floats | None], part: Part) -> list[SampledRows]:
    (keyed, start, share, prices), found = job, []
    scanner, layout = keyed.scanner, keyed.scanner.layout
    for batch in part.batches([*layout.dimensions, *layout.number_columns]):
        chosen, series = sampled_series(layout.series_columns, batch, share)
        if not len(chosen):
            continue
        batch = batch if share >= 1 else {key: column.take(chosen) for key, column in batch.items()}
        local, classes = scanner.classes(batch)
        rows, factors, owner = scanner.rows(batch, classes[local]), scanner.factors(batch), classes[local]
        values = rows.base if prices is None else rows.under(prices_by_row(prices, owner, factors))
        unit, keys = layout.own_factor(factors) * np.ones(len(owner)), keyed.hashes(batch, owner).copy()
        found.append(SampledRows(owner + start, series, keys, unit, rows.base, values))
    return found
