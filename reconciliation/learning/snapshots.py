"""A snapshot's classes as learning keeps them, so that its files need not be read again as its actuals come in."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from reconciliation.compute.arrays import GOLDEN, Floats, Hashes, Ints, sums
from reconciliation.compute.arrays.grouping import group
from reconciliation.compute.arrays.hashing import hash_rows
from reconciliation.compute.arrays.keys import Coded, narrow
from reconciliation.data.classes import Classes
from reconciliation.data.coverage import Coverage
from reconciliation.data.measures import tables_in_units
from reconciliation.data.successors import Successors
from reconciliation.learning.outline import Outline
from reconciliation.learning.tied_classes import TiedClasses
from reconciliation.limits import Limits
from reconciliation.model.constraints.ties.sets import tie_blocks
from reconciliation.model.model import Model
from reconciliation.plan import GRAINS


class TableShape(NamedTuple):
    """What one table was like in one snapshot."""

    start: int  # of its classes in the outline
    stop: int
    grain: str | None
    labels: list[str]  # of its classes
    series_columns: list[str]
    sampled_share: float  # of its series

    @property
    def classes(self) -> slice:
        return slice(self.start, self.stop)


@dataclass(frozen=True, eq=False)
class SnapshotClasses:
    outline: Outline
    shapes: dict[str, TableShape]
    keys: Hashes  # by which each class meets its actual
    unit: Floats  # what a unit of its table, after any `factor` column, is in the outline's

    def thinned(self, most: int) -> tuple["SnapshotClasses", Ints]:
        """Keep about so many classes at most, and say which. A large table keeps periods from all over its horizon."""
        kept, shapes, start = [], {}, 0
        for table, shape in self.shapes.items():
            _, lead = np.unique(self.outline.last[shape.classes], return_inverse=True)
            kept.append(shape.start + np.flatnonzero(lead * GOLDEN % 1 < most / len(self.shapes) / len(lead)))
            shapes[table] = shape._replace(start=start, stop=start + len(kept[-1]))
            start = shapes[table].stop
        classes = np.concatenate(kept)
        return SnapshotClasses(self.outline.take(classes), shapes, self.keys[classes], self.unit[classes]), classes

    def to_arrays(self) -> dict[str, Any]:
        return self.outline.to_arrays() | {"shapes": json.dumps(self.shapes), "keys": self.keys, "unit": self.unit}

    @staticmethod
    def from_arrays(arrays: dict[str, Any]) -> "SnapshotClasses":
        shapes = {table: TableShape(*shape) for table, shape in json.loads(str(arrays["shapes"])).items()}
        return SnapshotClasses(Outline.from_arrays(arrays), shapes, arrays["keys"], arrays["unit"])


def sampled_share(table: Classes, limits: Limits) -> float:
    """Give the share of a table's series whose rows are learned from."""
    return min(limits.learned_rows / table.rows, 1)


def snapshot_classes(
    model: Model, tied: Mapping[str, TiedClasses], todays_tables: list[str], successors: Successors, limits: Limits
) -> SnapshotClasses:
    """Put a model's tied classes and its ties in the measure of the actuals."""
    shapes, by_table, start = {}, [], 0
    for name, table in model.tables.items():
        coverage, labels, examples = successors.in_coverage(table.coverage), tied[name].labels, tied[name].examples
        share, stop = sampled_share(table, limits), start + len(examples)
        shapes[name] = TableShape(start, stop, coverage.grain, labels, table.layout.series_columns, share)
        table_number = np.full(len(examples), todays_tables.index(name), np.int32)
        grain = np.full(len(examples), GRAINS.index(coverage.grain) if coverage.grain else len(GRAINS), np.int32)
        by_class = (*_hashes(coverage, labels), *map(narrow, coverage.days()))
        by_table.append((table_number, grain, *(figures[examples] for figures in by_class)))
        start = stop
    table_number, grain, series, keys, first, last = map(np.concatenate, zip(*by_table))
    totals = {
        measure: tied[name].summed(model.totals[model.columns[measure]])
        for name, table in model.tables.items()
        for measure in table.layout.measures.names
    }
    unit = _units(model, totals)
    base = np.concatenate([totals[table.layout.measures.with_own_factor] for table in model.tables.values()]) * unit
    matrix, rhs = _ties(model, _folding(model, tied, shapes, totals, unit))
    shares, disagreement = shares_of(base, series, keys), _disagreement(matrix, rhs, base)
    unlisted = sum(model.tables[name].rows - len(tied[name].examples) for name in model.tables_of_cells)
    outline = Outline(table_number, series, grain, first, last, base, shares, disagreement, matrix, rhs, unlisted)
    return SnapshotClasses(outline, shapes, keys, unit)


def _folding(
    model: Model,
    tied: Mapping[str, TiedClasses],
    shapes: Mapping[str, TableShape],
    totals: Mapping[str, Floats],
    unit: Floats,
) -> sp.csr_array:
    """Say what one more in each of the outline's classes adds to each column of B: its mean factor in that measure."""
    columns, classes, factors = [], [], []
    for name, table in model.tables.items():
        own, shape = totals[table.layout.measures.with_own_factor], shapes[name]
        for measure in table.layout.measures.names:
            mean = np.divide(totals[measure], own, out=np.ones(len(own)), where=totals[measure] * own > 0)
            columns.append(model.columns[measure].start + tied[name].examples)
            classes.append(np.arange(shape.start, shape.stop, dtype=np.int32))
            factors.append(mean / unit[shape.classes])
    places = np.concatenate(columns), np.concatenate(classes)
    return sp.csr_array((np.concatenate(factors), places), (model.columns.width, len(unit)))


def _ties(model: Model, folding: sp.csr_array) -> tuple[sp.csr_array, Floats]:
    """Take the ties alone. What a planner has asked for says nothing of the teams' errors."""
    by_block = [np.arange(block.start, block.stop) for block in tie_blocks(model.constraints.blocks)]
    rows = np.concatenate([np.zeros(0, int), *by_block])
    ties = model.constraints.matrix[rows]
    matrix = sp.csr_array(ties @ folding)
    matrix.sort_indices()
    # The further margins of a swept table are not in the outline, and count as the team gave them.
    by_measure = model.columns.by_measure(model.totals)
    further = [name for layout in model.layouts for margin in layout.further for name in margin.measures.names]
    return matrix, model.constraints.rhs[rows] - ties @ model.columns.joined(
        {name: by_measure[name] for name in further}
    )


def _disagreement(matrix: sp.csr_array, rhs: Floats, base: Floats) -> Floats:
    gaps = np.repeat(abs(matrix @ base - rhs), np.diff(matrix.indptr))
    nearest = np.full(len(base), np.inf, np.float32)
    np.minimum.at(nearest, matrix.indices, (gaps / abs(matrix.data)).astype(np.float32))
    return np.nan_to_num(nearest, posinf=0)


def shares_of(base: Floats, *hashes: Hashes) -> Floats:
    """Give each forecast's share of those with its hashes. That is 1, except for a label beside its successor."""
    numbers, examples = group([column.view(np.int64) for column in hashes], len(base))
    if len(examples) == len(base):
        return np.ones(len(base))
    sizes = abs(base) + 1e-9 * (abs(base).mean() or 1)
    return sizes / sums(numbers, sizes, len(examples))[numbers]


def _hashes(coverage: Coverage, labels: list[str]) -> tuple[Hashes, Hashes]:
    """Hash each class's series, and its labels with its period."""
    columns = coverage.entries(labels, [coverage.division()] if coverage.grain else []).keys.columns
    table = Coded(np.zeros(coverage.size, np.int32), pa.array([f"{coverage.table} by {coverage.grain}"]))
    series = hash_rows([table, *(columns[key] for key in labels)], coverage.size).copy()
    return series, hash_rows((columns[key] for key in sorted(columns)), coverage.size).copy()


def _units(model: Model, by_measure: Mapping[str, Floats]) -> Floats:
    """Give `SnapshotClasses.unit`. A table in another measure, such as revenue, is scaled to the others' volume."""
    in_units = tables_in_units(model.plan)
    volumes = {name: abs(table.layout.measures.counted(by_measure)).sum() for name, table in model.tables.items()}
    largest, units = max(volumes[name] for name in in_units), []
    for name, table in model.tables.items():
        unit = table.layout.measures.own_factor.number
        if name not in in_units and largest and volumes[name]:
            unit *= largest / volumes[name]
        units.append(np.full(len(by_measure[name]), unit))
    return np.concatenate(units)
