"""A series is the rows of a table that differ only by their period."""

from dataclasses import dataclass

import numpy as np

from reconciliation.compute.arrays import Ints, inverse, taken
from reconciliation.compute.arrays.keys import Keys
from reconciliation.data.coverage import Coverage
from reconciliation.plan import GRAINS


@dataclass(frozen=True)
class ClassSeries:
    """A table's classes by series and period. Its `within_class` columns divide these series further."""

    numbers: Ints
    keys: Keys  # of each series, in the table's own columns
    period: Ints  # of each class, from the earliest on
    periods: list[str]

    def span_in_words(self, first: int, last: int) -> str:
        """Name a stretch of periods, as in `2027-01 to 2027-03`. A table without time has none to name."""
        return " to ".join(dict.fromkeys([self.periods[first], self.periods[last]])) if self.periods else ""

    @staticmethod
    def of(classes: Keys, coverage: Coverage) -> "ClassSeries":
        layout = coverage.layout
        own = (key for key in layout.dimensions if key not in GRAINS and key not in layout.within_class)
        numbers, keys = classes.select(own).distinct()
        if coverage.grain is None:
            return ClassSeries(numbers, keys, np.zeros(classes.size, np.int32), [])
        column = coverage.times_of_day or coverage.times[coverage.grain]
        periods = column.each() if coverage.times_of_day else coverage.own_periods()
        order = sorted(
            range(len(periods)), key=lambda at: (periods[at].first or 0, len(periods[at].key), periods[at].key)
        )
        return ClassSeries(
            numbers, keys, taken(inverse(np.array(order)), column.keys.codes), [periods[at].key for at in order]
        )
