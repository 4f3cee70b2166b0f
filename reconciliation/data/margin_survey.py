"""The survey's work for a further margin of a swept table: it finds the classes, and sums each up."""

from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Ints
from reconciliation.compute.arrays.grid_index import GridIndex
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
        self._grid = GridIndex(layout.deciding_columns)
        self._summariser = MarginSummariser(layout)

    def add_batch(self, usable: UsableRows) -> None:
        keys = Scanner(self.layout, {}).row_keys(usable.class_columns, self.layout.class_columns)
        self._summariser.add_rows(self._numbers(keys), self.index.size, usable.rows, usable.factors)

    def add_part(self, part: SurveyedMargin) -> None:
        self._summariser.add_part(part.summary, self._numbers(part.keys))

    def _numbers(self, keys: Keys) -> Ints:
        """Give each key's class, which is new if it has not been met before."""
        classes = self._grid.find(keys)
        new = np.flatnonzero(classes < 0)
        if len(new):
            new_keys = Keys({key: column.take(new) for key, column in keys.columns.items()}, len(new))
            classes[new] = self.index.add(new_keys)
            self._grid.remember(new_keys, classes[new])
        return classes

    def result(self) -> SurveyedMargin:
        return SurveyedMargin(self.layout, self.index.keys(), self._summariser.result(self.index.size))
