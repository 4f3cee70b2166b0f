"""What history showed: who is trusted where, and a chart of each table's quantiles."""

from dataclasses import dataclass

import numpy as np

from reconciliation.compute.arrays import Floats, sums
from reconciliation.compute.arrays.grouping import group
from reconciliation.compute.arrays.keys import Keys
from reconciliation.data.rows import numbers
from reconciliation.data.scanner import Scanner, row_keys, series_hashes
from reconciliation.model.constraints.blocks import Block
from reconciliation.model.model import Constraints
from reconciliation.output.written import written_part
from reconciliation.plan import GRAINS
from reconciliation.storage import Location

_SHOWN = 3
_WIDTH, _HEIGHT, _MOST_POINTS = 320, 80, 160


@dataclass(frozen=True)
class Trust:
    """How much of a disagreement a tie's first table wins: overall, and for the labels where that is most and least."""

    block: Block
    share: float
    column: str | None
    most: list[tuple[str, float]]
    least: list[tuple[str, float]]


def trust_by_tie(constraints: Constraints) -> list[Trust]:
    if (weights := constraints.class_weights) is None:
        return []
    is_held = constraints.by_class({table: layout.fixed is True for table, layout in constraints.layouts.items()})
    variance, found = weights.variance / constraints.table_importance * ~is_held.astype(bool), []
    matrix = constraints.by_own_measure()
    for block in (block for block in constraints.blocks if not block.is_override and block.stop > block.start):
        rows = matrix[block.start : block.stop]
        first, second = (side.power(2) @ variance[: rows.shape[1]] for side in (rows.maximum(0), rows.minimum(0)))
        volume = (abs(rows) @ abs(constraints.totals[: rows.shape[1]]) + 1e-300) * (first + second > 0)
        won = volume * np.divide(second, first + second, out=np.zeros(len(first)), where=volume > 0)
        keys = Keys.from_arrow(constraints.keys[block.start : block.stop], set(block.columns) - set(GRAINS))
        columns = {name: keys.columns[name].compact() for name in block.columns if name in keys.columns}
        by_label: list[tuple[str, float]] = []
        if column := max(columns, key=lambda name: len(columns[name].labels), default=None):
            codes, labels = columns[column]
            top, bottom = (sums(codes, values, len(labels)) for values in (won, volume))
            large = np.flatnonzero(bottom >= max(np.median(bottom), 1e-300))
            by_label = [
                (labels[at].as_py(), top[at] / bottom[at]) for at in large[np.argsort(-top[large] / bottom[large])]
            ]
        if volume.any():
            shown = min(_SHOWN, len(by_label) // 2)
            found.append(Trust(block, won.sum() / volume.sum(), column, by_label[:shown], by_label[::-1][:shown]))
    return found


@dataclass(frozen=True)
class Fan:
    key: dict[str, str | None]
    span: str
    top: float
    bands: list[str]  # points, as SVG takes them, from the outermost pair of quantiles inward
    line: str


def largest_fan(constraints: Constraints, table: str, release: Location) -> Fan:
    """Of the largest series among a table's first rows."""
    layout, series = constraints.layouts[table], constraints.series[table]
    part = written_part(table, layout.names, release, 0)
    batch = next(part.batches([*layout.dimensions, layout.value, *layout.quantile_names]))
    (local, classes), values = Scanner.of(constraints, table).classes(batch), numbers(batch[layout.value])
    of_row, firsts = group([series_hashes(layout.series_columns, batch).view(np.int64)], len(values))
    rows = np.flatnonzero(of_row == np.argmax(sums(of_row, values, len(firsts))))
    rows = rows[np.argsort(series.period[classes[local[rows]]], kind="stable")][:_MOST_POINTS]
    quantiles = np.array([numbers(batch[name])[rows] for name in layout.quantile_names])
    low, high = min(quantiles.min(), values[rows].min(), 0), max(quantiles.max(), values[rows].max(), 0)

    def points(y: Floats) -> list[str]:
        y = np.repeat(y, 2) if len(y) == 1 else y
        places = zip(np.linspace(0, _WIDTH, len(y)), (high - y) / (high - low or 1) * _HEIGHT)
        return [f"{across:.1f},{down:.1f}" for across, down in places]

    pairs = zip(quantiles[: -(-len(quantiles) // 2)], quantiles[::-1])
    bands = [" ".join(points(lower) + points(upper)[::-1]) for lower, upper in pairs]
    names = [layout.names[key] for key in layout.dimensions if key not in GRAINS]
    ends = dict.fromkeys(series.periods[at] for at in series.period[classes[local[rows[[0, -1]]]]] if series.periods)
    key = {name: label for name, label in row_keys(layout, batch, rows[:1])[0].items() if name in names}
    return Fan(key, " to ".join(ends), high, bands, " ".join(points(values[rows])))
