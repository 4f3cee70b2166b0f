"""The survey's work for a further margin of a swept table: it finds the classes, and sums each up."""

from typing import NamedTuple

from reconciliation.compute.arrays.keys import KeyIndex, Keys
from reconciliation.data.checks.screen import UsableRows
from reconciliation.data.layout import Layout
from reconciliation.data.scanner import Scanner
from reconciliation.data.summary import MarginSummariser, Summary


class SurveyedMargin(NamedTuple):
    layout: Layout
    keys: Keys
    summary: Summary

    def sorted(self) -> "SurveyedMargin":
        position, keys = self.keys.sorted()
        return SurveyedMargin(self.layout, keys, self.summary.reordered(position))


class MarginSurveyor:
    """Adds up a part's batches, or a table's parts."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.index = KeyIndex.empty(layout.class_columns)
        self._summariser = MarginSummariser(layout)

    def add_batch(self, usable: UsableRows) -> None:
        owner = self.index.add(Scanner(self.layout, {}).row_keys(usable.class_columns))
        self._summariser.add_rows(owner, self.index.size, usable.rows, usable.factors)

    def add_part(self, part: SurveyedMargin) -> None:
        self._summariser.add_part(part.summary, self.index.add(part.keys))

    def result(self) -> SurveyedMargin:
        return SurveyedMargin(self.layout, self.index.keys(), self._summariser.result(self.index.size))
