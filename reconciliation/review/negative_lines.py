"""Lines that are negative throughout, such as returns or discounts. The usual lower bound would raise them to zero.

A forecast that dips below zero here and there is noise, and is what that bound is for.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Ints, sums
from reconciliation.compute.arrays.keys import Keys, as_text
from reconciliation.data.gathering import SurveyedBatch
from reconciliation.data.layout import Layout
from reconciliation.data.rows import floats
from reconciliation.limits import Limits
from reconciliation.remarks import ReviewWarning
from reconciliation.review.evidence import Evidence
from reconciliation.review.implausible import LARGE_SHARE
from reconciliation.sources.parts import labelled
from reconciliation.text import amount, counted, listed, shown

_MOST_LABELS = 1000  # that are kept of a column, by their size
_DEDUCTION = re.compile(
    r"(?i)return|refund|discount|rebate|credit|allowance|cancel|deduct|retour|rabatt|remise|devoluc"
)


class Line(NamedTuple):
    """The rows under one label that a bound of zero would raise."""

    rows: int = 0
    total: float = 0.0


NegativeLines = dict[str, dict[str, Line]]  # by column and label; the column "" stands for the whole table


class NegativeLineFinder:
    """Looks only at batches in which some row is negative, and there at the labels without a positive row."""

    def __init__(self, layout: Layout, limits: Limits) -> None:
        self._layout = layout
        self._lines: NegativeLines = {}

    def add_batch(self, batch: SurveyedBatch) -> None:
        base = floats(batch.columns[self._layout.value])
        if base.min() >= 0:
            return
        raised = np.flatnonzero((base < 0) & (batch.numbers.lower == 0))
        positive = np.flatnonzero(base > 0)
        if len(raised) and not len(positive):
            self._add("", {"": Line(len(raised), float(base[raised].sum()))})
        for key in self._layout.series_columns if len(raised) else ():
            codes, labels = labelled(batch.columns[key])
            rows = np.bincount(codes[raised], minlength=len(labels))
            rows[codes[positive]] = 0
            totals = sums(codes[raised], base[raised].astype(np.float64), len(labels))
            found = np.flatnonzero(rows)
            found = found[np.argsort(totals[found], kind="stable")[:_MOST_LABELS]]
            lines = map(Line, rows[found].tolist(), totals[found].tolist())
            self._add(key, dict(zip(as_text(labels.take(found)).to_pylist(), lines)))

    def add_part(self, gathered: NegativeLines, classes: Ints) -> None:
        for key, lines in gathered.items():
            self._add(key, lines)

    def result(self, keys: Keys) -> NegativeLines:
        return self._lines

    def reordered(self, gathered: NegativeLines, position: Ints) -> NegativeLines:
        return gathered

    def _add(self, key: str, lines: dict[str, Line]) -> None:
        known = self._lines.get(key, {})
        for label, line in lines.items():
            before = known.get(label, Line())
            known[label] = Line(before.rows + line.rows, before.total + line.total)
        self._lines[key] = dict(sorted(known.items(), key=lambda item: item[1].total)[:_MOST_LABELS])


def check_negative_lines(evidence: Evidence) -> Iterator[ReviewWarning]:
    """Warn once for each table, of the column with the fewest labels that explain most of what is raised."""
    for table, survey in evidence.surveys.items():
        by_column = {}
        for key, lines in survey.gathered_by(NegativeLineFinder).items():
            meant = {label: line for label, line in lines.items() if line.rows > 1 or _DEDUCTION.search(label)}
            total = sum(line.total for line in meant.values())
            if meant and -total >= LARGE_SHARE * abs(survey.totals).sum():
                by_column[key] = (round(total, 6), len(meant), meant)
        if not by_column:
            continue
        key = min(by_column, key=lambda key: by_column[key][:2])
        total, _, meant = by_column[key]
        what = f"under `{survey.layout.name_of(key)}` {listed(map(shown, meant), 3)}" if key else "throughout"
        yield ReviewWarning(
            kind="negative_lines",
            tables=[table],
            text=f"{table} is negative {what}: {amount(total)} in "
            f"{counted(sum(line.rows for line in meant.values()), 'row')}, which its `lower` bound of 0 raises to "
            "zero. If such rows are meant, as returns are, set `lower: null` for the table, or give it a column.",
        )
