"""A snapshot's classes as learning keeps them, so that its files need not be read again as its actuals come in."""

import json
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats, Hashes, sums
from reconciliation.compute.arrays.grouping import group
from reconciliation.compute.arrays.hashing import hash_rows
from reconciliation.compute.arrays.keys import Coded, narrow
from reconciliation.data.classes import Classes
from reconciliation.data.coverage import Coverage
from reconciliation.data.measures import tables_like_actuals
from reconciliation.learning.outline import Outline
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
    unit: Floats  # what a unit of its table's own measure is in the outline's

    def to_arrays(self) -> dict[str, Any]:
        return self.outline.to_arrays() | {"shapes": json.dumps(self.shapes), "keys": self.keys, "unit": self.unit}

    @staticmethod
    def from_arrays(arrays: dict[str, Any]) -> "SnapshotClasses":
        shapes = {table: TableShape(*shape) for table, shape in json.loads(str(arrays["shapes"])).items()}
        return SnapshotClasses(Outline.from_arrays(arrays), shapes, arrays["keys"], arrays["unit"])


def sampled_share(table: Classes, limits: Limits) -> float:
    """Give the share of a table's series whose rows are learned from."""
    return min(limits.learned_rows / table.rows, 1)


def snapshot_classes(model: Model, todays_tables: list[str], limits: Limits) -> SnapshotClasses:
    """Put a model's classes and ties in the measure of the actuals."""
    shapes, by_table = {}, []
    for name, table in model.tables.items():
        coverage, columns, labels = table.coverage, model.columns[name], sorted(table.coverage.whole_labels)
        share = sampled_share(table, limits)
        shapes[name] = TableShape(
            columns.start, columns.stop, coverage.grain, labels, table.layout.series_columns, share
        )
        table_number = np.full(coverage.size, todays_tables.index(name), np.int32)
        grain = np.full(coverage.size, GRAINS.index(coverage.grain) if coverage.grain else len(GRAINS), np.int32)
        by_table.append((table_number, grain, *_hashes(coverage, labels), *map(narrow, coverage.days())))
    table_number, grain, series, keys, first, last = map(np.concatenate, zip(*by_table))
    unit = _units(model)
    base = model.totals[: len(unit)] * unit
    outline = Outline(table_number, series, grain, first, last, base, _shares(series, keys, base), *_ties(model, unit))
    return SnapshotClasses(outline, shapes, keys, unit)


def _ties(model: Model, unit: Floats) -> tuple[sp.csr_array, Floats]:
    """Take the ties alone. What a planner has asked for says nothing of the teams' errors."""
    by_block = [np.arange(block.start, block.stop) for block in tie_blocks(model.constraints.blocks)]
    rows = np.concatenate([np.zeros(0, int), *by_block])
    matrix = sp.csr_array(model.matrix_by_class()[rows] @ sp.diags_array(1 / unit))
    matrix.sort_indices()
    return matrix, model.constraints.rhs[rows]


def _shares(series: Hashes, keys: Hashes, base: Floats) -> Floats:
    """Give each class's share of its series and period, which an override can divide into several classes."""
    cell, examples = group([series.view(np.int64), keys.view(np.int64)], len(base))
    sizes = abs(base) + 1e-9 * (abs(base).mean() or 1)
    return sizes / sums(cell, sizes, len(examples))[cell]


def _hashes(coverage: Coverage, labels: list[str]) -> tuple[Hashes, Hashes]:
    """Hash each class's series, and its labels with its period."""
    columns = coverage.entries(labels, [coverage.division()] if coverage.grain else []).keys.columns
    table = Coded(np.zeros(coverage.size, np.int32), pa.array([f"{coverage.table} by {coverage.grain}"]))
    series = hash_rows([table, *(columns[key] for key in labels)], coverage.size).copy()
    return series, hash_rows((columns[key] for key in sorted(columns)), coverage.size).copy()


def _units(model: Model) -> Floats:
    """Give each class's mean factor. A table in another measure, such as revenue, is scaled to the others' volume."""
    by_measure, like_actuals = model.columns.by_measure(model.totals), tables_like_actuals(model.plan)
    counted = {name: table.layout.measures.counted(by_measure) for name, table in model.tables.items()}
    volume = max(abs(counted[name]).sum() for name in like_actuals)
    units = []
    for name, table in model.tables.items():
        plain, converted = by_measure[name], counted[name]
        mean = table.layout.measures.own_factor.number
        if plain.any() and converted.any():
            mean = abs(converted).sum() / abs(plain).sum()
        unit = np.divide(converted, plain, out=np.full(len(plain), mean), where=converted * plain > 0)
        if name not in like_actuals and volume and converted.any():
            unit = unit * volume / abs(converted).sum()
        units.append(unit)
    return np.concatenate(units)
