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


class MarginSums(NamedTuple):
    """What some rows hold, with classes in the order in which they were met."""

    keys: Keys
    summariser: MarginSummariser

    def sorted(self, layout: Layout) -> SurveyedMargin:
        position, keys = self.keys.sorted()
        return SurveyedMargin(layout, keys, self.summariser.result(keys.size).reordered(position))


class MarginSurveyor:
    """Adds up a part's batches, or a table's parts."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.size = layout, 0
        self._summariser = MarginSummariser(layout)
        self._grid = GridIndex(layout.deciding_columns)
        self._keys = [KeyIndex.empty(layout.class_columns).keys()]  # end to end, they are in the order of their numbers
        self._index: KeyIndex | None = None  # takes over from the grid if that grows too large

    def add_batch(self, usable: UsableRows) -> None:
        keys = Scanner(self.layout, {}).row_keys(usable.class_columns, self.layout.class_columns)
        self._summariser.add_rows(self._numbers(keys), self.size, usable.rows, usable.factors)

    def add_part(self, part: MarginSums) -> None:
        self._summariser.add_sums(part.summariser, self._numbers(part.keys))

    def _numbers(self, keys: Keys) -> Ints:
        """Give each key's class, which is new if it has not been met before."""
        classes = None if self._index else self._grid.add(keys)
        if classes is None:
            if self._index is None:
                self._index, self._keys, self._grid = KeyIndex(Keys.joined(self._keys)), [], GridIndex([])
            classes, self.size = self._index.add(keys), self._index.size
        elif self._grid.size > self.size:
            new = np.flatnonzero(classes >= self.size)
            examples = np.empty(self._grid.size - self.size, np.intp)
            examples[classes[new] - self.size] = new
            self._keys.append(Keys({key: column.take(examples) for key, column in keys.columns.items()}, len(examples)))
            self.size = self._grid.size
        return classes

    def result(self) -> MarginSums:
        return MarginSums(self._index.keys() if self._index else Keys.joined(self._keys), self._summariser)
