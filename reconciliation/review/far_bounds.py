"""Bounds that move a row by a large multiple, as a slipped digit or another unit does."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Ints
from reconciliation.compute.arrays.keys import Keys
from reconciliation.compute.arrays.rows import is_bounded
from reconciliation.data.gathering import SurveyedBatch
from reconciliation.data.layout import Layout
from reconciliation.data.rows import numbers
from reconciliation.data.scanner import row_keys
from reconciliation.limits import Limits
from reconciliation.remarks import ReviewWarning
from reconciliation.review.evidence import Evidence
from reconciliation.review.implausible import LARGE_MULTIPLE, LARGE_SHARE
from reconciliation.text import amount, counted, key_text

_AVERAGE_ROWS = 10  # a move of so many rows' worth matters in a table of any size
_MUCH_IN_ALL = 0.25  # of the table's volume


class FarRows(NamedTuple):
    """The rows that their bounds move by a large multiple, with the one that moves most."""

    rows: int = 0
    moved: float = 0.0
    key: str = ""
    forecast: float = 0.0
    bound: float = 0.0

    @property
    def largest_move(self) -> float:
        return abs(self.bound - self.forecast)

    def joined(self, other: "FarRows") -> "FarRows":
        largest = max(self, other, key=lambda far: far.largest_move)
        return largest._replace(rows=self.rows + other.rows, moved=self.moved + other.moved)


class FarBoundsFinder:
    """A forecast or a bound of zero has no multiple: the one is a launch, and the other a delisting."""

    def __init__(self, layout: Layout, limits: Limits) -> None:
        self._layout, self._found = layout, FarRows()

    def add_batch(self, batch: SurveyedBatch) -> None:
        lower, upper = batch.numbers.lower, batch.numbers.upper
        if not is_bounded(upper) and not np.any(lower > 0):
            return
        base = numbers(batch.columns[self._layout.value])
        bounded = np.clip(base, lower, upper)
        smaller, larger = np.minimum(base, bounded), np.maximum(base, bounded)
        rows = np.flatnonzero((smaller > 0) & (larger > LARGE_MULTIPLE * smaller))
        if len(rows):
            moves = (larger - smaller)[rows]
            row = rows[np.argmax(moves)]
            [key] = row_keys(self._layout, batch.columns, np.array([row]))
            self._found = self._found.joined(FarRows(len(rows), moves.sum(), key_text(key), base[row], bounded[row]))

    def add_part(self, gathered: FarRows, classes: Ints) -> None:
        self._found = self._found.joined(gathered)

    def result(self, keys: Keys) -> FarRows:
        return self._found

    def reordered(self, gathered: FarRows, position: Ints) -> FarRows:
        return gathered


def check_far_bounds(evidence: Evidence) -> Iterator[ReviewWarning]:
    for table, survey in evidence.surveys.items():
        far, volume = survey.gathered_by(FarBoundsFinder), abs(survey.totals).sum()
        if not far.rows or evidence.plan.tables[table].shares:
            continue
        matters = far.largest_move >= volume * min(LARGE_SHARE, _AVERAGE_ROWS / survey.counts.sum())
        if matters or far.moved >= _MUCH_IN_ALL * volume:
            setting = "lower" if far.bound > far.forecast else "upper"
            yield ReviewWarning(
                kind="implausible",
                tables=[table],
                text=f"Bounds move {counted(far.rows, 'row')} of {table} by more than {LARGE_MULTIPLE:g} times. The "
                f"most is ({far.key}), which its `{setting}` bound takes from {amount(far.forecast)} to "
                f"{amount(far.bound)}. Check the bounds' digits and unit.",
            )
