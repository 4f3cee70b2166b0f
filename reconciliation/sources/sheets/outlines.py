"""Refuses a column of several levels, each sum above its rows, as in a pivot table's compact form.

    Audio   35
    amp     10
    mic     25

Here `Audio` is a parent, with one level below it. With two levels below, the rows under it would add up to 70.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.compute.arrays import Floats
from reconciliation.errors import Refused
from reconciliation.limits import MAGNITUDE
from reconciliation.text import fold, listed, shown

# Excel heads such a column with one of these.
_ROW_LABELS = (
    "row labels,zeilenbeschriftungen,étiquettes de lignes,etiquetas de fila,etichette di riga,rótulos de linha,"
    "rijlabels,radetiketter,etykiety wierszy,popisky řádků,названия строк,行标签,列標籤,行ラベル,행 레이블"
)
_MOST_LEVELS = 5
_FEWEST_ROWS = 3
_ENOUGH_PARENTS = 5000  # to judge by; a flat forecast has one in every other row
_COVERED_SHARE = 0.9  # of the rows, which the parents must account for
_CHANCE = 1e-6  # that plain rows add up so
_ROUNDING_STEPS = (0.01, 0.25, 1, 5, 10, 50, 100, 1000)


class _Parent(NamedTuple):
    row: int
    end: int  # the row after the last one under it


def adds_up(total: Floats, rows: Floats) -> bool:
    """Say whether some rows add up to a total in every column, given that each may have been rounded for display."""
    rounding_per_row = np.where(total % 1 == 0, 0.5, 0.05)
    slack = np.minimum(rounding_per_row * len(rows), 0.01 * abs(total)) + 1e-9 * abs(total)
    return bool((abs(total - rows.sum(axis=0)) <= slack).all())


def _parents(values: Floats, levels: int) -> list[_Parent]:
    """Find, from the top on, each row that is followed by `levels` times its own values. Stop at one that is not."""
    sizes = abs(values).sum(axis=1)
    running = np.cumsum(sizes)
    parents: list[_Parent] = []
    row = 0
    while row < len(values) - 1 and sizes[row] and len(parents) < _ENOUGH_PARENTS:
        end = _nearest_end(running, row, levels * sizes[row])
        if not adds_up(levels * values[row], values[row + 1 : end]):
            break
        end = int(np.searchsorted(running, running[end - 1], "right"))  # rows of zeros go with those before them
        parents.append(_Parent(row, end))
        row = end
    return parents


def _nearest_end(running: Floats, row: int, wanted: float) -> int:
    """Return the end of the rows below `row`, at least one, whose sizes add up most nearly to `wanted`."""
    reached = int(np.searchsorted(running, running[row] + wanted))
    ends = {min(max(end, row + 2), len(running)) for end in (reached, reached + 1)}
    return min(ends, key=lambda end: abs(running[end - 1] - running[row] - wanted))


def _log_chance(values: Floats, parents: list[_Parent]) -> float:
    """Estimate the log of the chance that plain rows add up so.

    One row that equals the one before it says nothing, and round numbers say little: among multiples of 100, a total
    of 300 is met by chance one time in three.
    """
    telling_rows = set()
    for row, end in parents:
        distinct_children = np.unique(values[row + 1 : end], axis=0)
        if len(distinct_children) > 1:
            telling_rows.add(tuple(values[row]))
    totals: list[float] = []
    for telling_row in telling_rows:
        totals.extend(abs(total) for total in set(telling_row) if total)
    steps = [step for step in _ROUNDING_STEPS if not (values % step).any()]
    step = max(steps, default=_ROUNDING_STEPS[0])
    return float(np.log(np.minimum(step / np.array(totals), 1)).sum())


def _sum_rows(values: Floats, is_pivot: bool) -> list[int]:
    """Return the rows of the top level, or none if the values show no levels. A pivot table needs less evidence."""
    rows_to_cover = min(_COVERED_SHARE * len(values), len(values) - 1)
    for levels in range(1, _MOST_LEVELS):
        parents = _parents(values, levels)
        covers_the_rows = bool(parents) and parents[-1].end >= rows_to_cover
        if not covers_the_rows and len(parents) < _ENOUGH_PARENTS:
            continue
        log_chance = _log_chance(values, parents)
        if is_pivot:
            distinct_parents = {tuple(values[parent.row]) for parent in parents}
            is_outline = log_chance < 0 or len(distinct_parents) > 1
        else:
            is_outline = len(parents) > 1 and log_chance < np.log(_CHANCE)
        if is_outline:
            return [parent.row for parent in parents]
    return []


def refuse_outline(what: str, name: str, labels: pa.ChunkedArray, values: Floats, excluded: Collection[str]) -> None:
    """Refuse a column of several levels, which have no names and so cannot become columns.

    `values` has a row for each label, and is NaN where a cell is empty.
    """
    if excluded:
        is_kept = pc.invert(pc.is_in(labels, pa.array(list(excluded)))).to_numpy()
        labels = labels.filter(is_kept)
        values = values[is_kept]
    if len(values) < _FEWEST_ROWS or (abs(values) > MAGNITUDE).any():
        return
    is_pivot = fold(name) in _ROW_LABELS.split(",")
    is_empty = np.isnan(values)
    if is_pivot and is_empty[0].all():  # the parents are headings, without sums
        parent_rows = np.flatnonzero(is_empty.all(axis=1)).tolist()
    else:
        parent_rows = _sum_rows(np.nan_to_num(values), is_pivot)
    parents = [shown(labels[row].as_py()) for row in parent_rows]
    if parents:
        raise Refused(
            f"{what} has several levels in the column {shown(name)}: {listed(parents)} each stand for the rows below "
            "them, and their demand must count once. Export it with a column for each level (in a pivot table, Show "
            f"in Tabular Form), or set `exclude: {{{name}: [{listed(parents, 20)}]}}` for the table. "
            "If they are real demand, set `subtotals: keep`."
        )
