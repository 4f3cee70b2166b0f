"""Several levels in one column, each sum above its rows, as in a pivot table's compact form."""

from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reconciliation import limits
from reconciliation.compute.arrays import Floats
from reconciliation.errors import Refused
from reconciliation.text import fold, listed, shown

_ROW_LABELS = (
    "row labels,zeilenbeschriftungen,étiquettes de lignes,etiquetas de fila,etichette di riga,rótulos de linha,"
    "rijlabels,radetiketter,etykiety wierszy,popisky řádků,названия строк,行标签,列標籤,行ラベル,행 레이블"
)
_MOST_LEVELS = 5
_ENOUGH_PARENTS = 5000  # to judge by; a flat forecast has one in every other row
_CHANCE = 1e-6  # that plain rows add up so


def _slack(total: Floats, rows: int) -> Floats:
    """Whole numbers may each have been rounded for display."""
    return np.minimum(np.where(total % 1 == 0, 0.5, 0.05) * rows, 0.01 * abs(total)) + 1e-9 * abs(total)


def adds_up(total: Floats, rows: Floats) -> bool:
    """In every column."""
    return bool((abs(total - rows.sum(axis=0)) <= _slack(total, len(rows))).all())


def _parents(values: Floats, levels: int) -> list[tuple[int, int]]:
    """From the top, each row that is followed by `levels` times its own values, and where its rows end."""
    sizes = abs(values).sum(axis=1)
    running, found, row = np.cumsum(sizes), list[tuple[int, int]](), 0
    while row < len(values) - 1 and sizes[row] and len(found) < _ENOUGH_PARENTS:
        near = int(np.searchsorted(running, running[row] + levels * sizes[row]))
        ends = sorted(
            {min(max(end, row + 2), len(values)) for end in (near, near + 1)},
            key=lambda end: abs(running[end - 1] - running[row] - levels * sizes[row]),
        )
        if not adds_up(levels * values[row], values[row + 1 : ends[0]]):
            break
        end = int(np.searchsorted(running, running[ends[0] - 1], "right"))  # rows of zeros go with those before them
        found.append((row, end))
        row = end
    return found


def _log_chance(values: Floats, parents: list[tuple[int, int]]) -> float:
    """That plain rows add up so. One row that equals the one before it says nothing, and round numbers say little."""
    sums = {tuple(values[row]) for row, end in parents if len(np.unique(values[row + 1 : end], axis=0)) > 1}
    totals = abs(np.array([total for some in sums for total in set(some) if total]))
    step = max((step for step in (0.01, 0.25, 1, 5, 10, 50, 100, 1000) if not (values % step).any()), default=0.01)
    return float(np.log(np.minimum(step / totals, 1)).sum())


def _sum_rows(values: Floats, is_pivot: bool) -> list[int]:
    for levels in range(1, _MOST_LEVELS):
        parents = _parents(values, levels)
        reaches_the_end = parents and parents[-1][1] >= min(0.9 * len(values), len(values) - 1)
        if reaches_the_end or len(parents) == _ENOUGH_PARENTS:
            log_chance = _log_chance(values, parents)
            is_possible = log_chance < 0 or len({tuple(values[row]) for row, _ in parents}) > 1
            if is_possible if is_pivot else len(parents) > 1 and log_chance < np.log(_CHANCE):
                return [row for row, _ in parents]
    return []


def refuse_outline(what: str, name: str, labels: pa.ChunkedArray, values: Floats, excluded: Collection[str]) -> None:
    """The levels have no names, so they cannot become columns. `values` are NaN where a cell is empty."""
    if excluded:
        kept = pc.invert(pc.is_in(labels, pa.array(list(excluded)))).to_numpy()
        labels, values = labels.filter(kept), values[kept]
    is_pivot, is_heading = fold(name) in _ROW_LABELS.split(","), np.isnan(values).all(axis=1)
    if len(values) < 3 or (abs(values) > limits.MAGNITUDE).any():
        return
    rows = (
        list(np.flatnonzero(is_heading))
        if is_pivot and np.isnan(values[0]).all()
        else _sum_rows(np.nan_to_num(values), is_pivot)
    )
    if found := [shown(labels[row].as_py()) for row in rows]:
        raise Refused(
            f"{what} has several levels in the column {shown(name)}: {listed(found)} each stand for the rows below "
            "them, and their demand must count once. Export it with a column for each level (in a pivot table, Show "
            f"in Tabular Form), or set `exclude: {{{name}: [{listed(found, 20)}]}}` for the table. "
            "If they are real demand, set `subtotals: keep`."
        )
