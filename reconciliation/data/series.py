"""A series is the rows of a table that differ only by their period."""

import datetime as dt
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from reconciliation.compute.arrays import Ints, inverse, taken
from reconciliation.compute.arrays.keys import Keys
from reconciliation.data.coverage import Coverage
from reconciliation.plan import GRAINS
from reconciliation.sources.periods.spellings import Period


@dataclass(frozen=True, eq=False)
class ClassSeries:
    """A table's classes by series and period. Its `within_class` columns divide these series further.

    The classes (Rugs, April), (Rugs, March) and (Lamps, March) have the `numbers` 0, 0, 1 and the `period` 1, 0, 0.
    """

    numbers: Ints  # of each class's series
    keys: Keys  # of each series, in the table's own columns
    periods: list[str]  # from the earliest on
    _period_codes: Ints  # by class
    _place_of_code: Ints

    @cached_property
    def period(self) -> Ints:
        """Each class's place in `periods`."""
        return taken(self._place_of_code, self._period_codes)

    def span_in_words(self, first: int, last: int) -> str:
        """Name a stretch of periods, as in `2027-01 to 2027-03`. A table without time has none to name."""
        if not self.periods:
            return ""
        return self.periods[first] if first == last else f"{self.periods[first]} to {self.periods[last]}"

    @staticmethod
    def of(classes: Keys, coverage: Coverage) -> "ClassSeries":
        layout = coverage.layout
        columns = [key for key in layout.dimensions if key not in GRAINS and key not in layout.within_class]
        numbers, keys = classes.select(columns).distinct()
        if len(columns) == 1 and np.array_equal(numbers, codes := classes.columns[columns[0]].codes):
            numbers = codes  # which saves their memory
        if coverage.grain is None:
            return ClassSeries(numbers, keys, [], np.zeros(classes.size, np.int32), np.zeros(1, np.int32))
        column = coverage.times_of_day or coverage.times[coverage.grain]
        periods = column.each() if coverage.times_of_day else coverage.own_periods()
        order_of = _clock_order if coverage.times_of_day else _time_order
        codes_in_order = sorted(range(len(periods)), key=lambda code: order_of(periods[code]))
        in_order = [periods[code].key for code in codes_in_order]
        return ClassSeries(numbers, keys, in_order, column.keys.codes, inverse(np.array(codes_in_order)))


def _time_order(period: Period) -> tuple[Any, ...]:
    """Sort by the first day. Among labels that name none, the shorter goes first, so that P9 comes before P10."""
    return period.first or 0, len(period.key), period.key


def _clock_order(period: Period) -> tuple[Any, ...]:
    """In the hour that autumn has twice, times carry their offset, and the greater offset is the earlier."""
    moment = dt.datetime.fromisoformat(period.key)
    return period.first, moment.hour, -(moment.utcoffset() or dt.timedelta()), period.key
