"""Who is trusted where, under weights by class. The report shows it."""

from dataclasses import dataclass

import numpy as np

from reconciliation.compute.arrays import Floats, sums
from reconciliation.compute.arrays.keys import Keys
from reconciliation.model.constraints.blocks import Block
from reconciliation.model.constraints.ties.sets import tie_blocks
from reconciliation.model.model import Model
from reconciliation.model.objective.class_weights import ClassWeights
from reconciliation.model.objective.importance import Importance
from reconciliation.plan import GRAINS

_SHOWN = 3


@dataclass(frozen=True)
class Trust:
    """How much of a disagreement a tie's first table wins: overall, and for the labels where that is most and least.

    With variances of 1 and 3, the first table wins three quarters.
    """

    block: Block
    share: float
    column: str | None
    most: list[tuple[str, float]]
    least: list[tuple[str, float]]


def trust_by_tie(model: Model) -> list[Trust]:
    weights = model.objective.find(ClassWeights)
    if weights is None:
        return []
    columns, classes = model.columns, slice(model.columns.class_count)
    may_move = columns.repeated({name: table.fixed is not True for name, table in model.plan.tables.items()})
    variance = _by_class(model, weights.variance / columns.repeated(Importance.of(model.plan).by_table) * may_move)
    matrix, trusts = model.matrix_by_class(), []
    for block in tie_blocks(model.constraints.blocks):
        rows = matrix[block.rows]
        first, second = (side.power(2) @ variance for side in (rows.maximum(0), rows.minimum(0)))
        volume = np.where(first + second > 0, abs(rows) @ abs(model.totals[classes]) + 1e-300, 0)
        if not volume.any():
            continue
        won = volume * np.divide(second, first + second, out=np.zeros(len(first)), where=volume > 0)
        column, by_label = _by_label(model, block, won, volume)
        shown = min(_SHOWN, len(by_label) // 2)
        trusts.append(Trust(block, won.sum() / volume.sum(), column, by_label[:shown], by_label[::-1][:shown]))
    return trusts


def _by_class(model: Model, by_column: Floats) -> Floats:
    """Restate variances in each table's own measure, by its classes' mean factors."""
    by_table = []
    for table in model.columns.classes:
        totals = model.columns.of_table(table, model.totals)
        factors = np.divide(totals, totals[:, :1], out=np.ones(totals.shape), where=totals * totals[:, :1] > 0)
        by_table.append((model.columns.of_table(table, by_column) / factors**2).sum(axis=1))
    return np.concatenate(by_table)


def _by_label(model: Model, block: Block, won: Floats, volume: Floats) -> tuple[str | None, list[tuple[str, float]]]:
    """Rank the larger half of the labels of the tie's most detailed column, by the share that the first table wins."""
    names = [name for name in block.columns if name not in GRAINS]
    if not names:
        return None, []
    keys = Keys.from_arrow(model.constraints.keys[block.rows], names)
    columns = {name: keys.columns[name].compact() for name in names}
    column = max(columns, key=lambda name: len(columns[name].labels))
    codes, labels = columns[column]
    label_won, label_volume = sums(codes, won, len(labels)), sums(codes, volume, len(labels))
    large = np.flatnonzero(label_volume >= max(np.median(label_volume), 1e-300))
    ranked = large[np.argsort(-label_won[large] / label_volume[large])]
    return column, [(labels[code].as_py(), label_won[code] / label_volume[code]) for code in ranked]
