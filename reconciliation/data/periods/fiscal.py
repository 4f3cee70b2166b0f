"""Learns periods that are not the civil ones, from the days that their labels are seen with.

If the rows of P01 have the dates 2027-01-03 to 2027-01-30, then those are the days of P01. Only the first and the last
period are in doubt, since the table may begin or end within them. They are completed from the usual calendars.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np

from reconciliation.compute.arrays import Ints
from reconciliation.sources.periods.civil import MONTHS_IN, Period, period_of

_FEWEST_DAYS = {"week": 7, "month": 28, "quarter": 84, "year": 364}
_MOST_DAYS = {"week": 7, "month": 42, "quarter": 119, "year": 371}
# The lengths, in days, that repeat in calendars of whole weeks. Months have 4 weeks each, or 4, 4 and 5.
_CYCLES: dict[str, list[tuple[int, ...]]] = {
    "week": [(7,)],
    "month": [(28,), (28, 28, 35)],
    "quarter": [(91,)],
    "year": [(364,)],
}
_FITTED_PERIODS = 7  # at each end; further off, a 53rd week would break the pattern
_SHORTEST_MONTH_DAYS = 28
_MARGIN_DAYS = 800  # over two years, so that a whole period of any grain lies beyond each end
_FAR_FUTURE_DAY = 3_000_000

Seen = Mapping[str, set[int]]  # the days under each label


@dataclass(eq=False)
class Fiscal:
    """The fiscal periods of one grain."""

    grain: str
    seen: Seen
    witnesses: frozenset[str] = frozenset()  # the tables whose own column says so
    # Labels before or after those that are seen. Their days are made up, and only keep them in order.
    beyond: dict[str, Period] = field(default_factory=dict)

    @cached_property
    def span(self) -> tuple[int, int]:
        """Return the first and the last day that is seen."""
        first = min(min(days) for days in self.seen.values())
        last = max(max(days) for days in self.seen.values())
        return first, last

    @cached_property
    def _seen_periods(self) -> list[Period]:
        """Return each label from the first to the last day that it is seen with, in the order of time."""
        periods = [Period(key, min(days), max(days)) for key, days in self.seen.items()]
        return sorted(periods, key=lambda period: (period.first, period.last))

    @cached_property
    def ends(self) -> dict[str, list[Period]]:
        """Return what the first and the last period could be in full, shortest first.

        Say that P01 is seen from 2027-01-17 to 01-30, and P02 and P03 with 28 days each. Then P01 begins on 01-03 if
        all months have four weeks, and on 2026-12-27 if it is the long month of a 4-4-5 calendar.
        """
        seen = self._seen_periods
        first = seen[0]
        last = seen[-1]
        if len(seen) == 1:
            lacking = self._days_lacking(first)
            return {first.key: [Period(first.key, first.days[0] - lacking, first.days[-1] + lacking)]}

        # Where no usual calendar fits, a period only grows outwards to the least length of its grain.
        least_first = Period(first.key, first.days[0] - self._days_lacking(first), first.last)
        least_last = Period(last.key, last.first, last.days[-1] + self._days_lacking(last))
        return {
            first.key: _possible_extents(self.grain, seen[:_FITTED_PERIODS], first) or [least_first],
            last.key: _possible_extents(self.grain, seen[-_FITTED_PERIODS:], last) or [least_last],
        }

    def _days_lacking(self, period: Period) -> int:
        return max(_FEWEST_DAYS[self.grain] - len(period.days), 0)

    @cached_property
    def periods(self) -> dict[str, Period]:
        """Return each label's period. The two ends have their shortest extent, until a tie stores a longer one here."""
        periods = {period.key: period for period in self._seen_periods}
        for key, extents in self.ends.items():
            periods[key] = extents[0]
        return periods

    @cached_property
    def label_of(self) -> dict[int, str]:
        """Return each day's label. A day that is not seen, such as a closed Sunday, goes to the period around it."""
        labels: dict[int, str] = {}
        for period in self._seen_periods:
            if len(period.days) <= _MOST_DAYS[self.grain]:
                labels.update(dict.fromkeys(period.days, period.key))
        for key, days in self.seen.items():
            labels.update(dict.fromkeys(days, key))
        return labels

    def place_beyond(self, labels: Iterable[str]) -> None:
        """Add to `beyond` the labels that lie before or after the known ones, if those count up as time goes on.

        With P03 to P09 known, P02 gets a day long ago, and P10 a day in the far future.
        """
        known = [_natural_order(period.key) for period in self._seen_periods]
        if known != sorted(known):
            return
        unseen = sorted(set(labels) - set(self.seen), key=_natural_order)
        for rank, label in enumerate(unseen, 1):
            position = _natural_order(label)
            if known[0] < position < known[-1]:
                continue
            day = _FAR_FUTURE_DAY + rank if position > known[0] else rank
            self.beyond[label] = Period(label, day, day)


def merged(grain: str, several: Sequence[Seen]) -> dict[str, set[int]] | None:
    """Join the days that several tables see under each label.

    Return None if they give a day to different labels, or a label to days that are too far apart for one period.
    """
    if len(several) == 1:
        return dict(several[0])
    union: dict[str, set[int]] = {}
    for seen in several:
        for label, days in seen.items():
            union.setdefault(label, set()).update(days)
    if all(seen == union for seen in several):
        return union

    taken_days: set[int] = set()
    for days in union.values():
        if not taken_days.isdisjoint(days) or max(days) - min(days) >= _MOST_DAYS[grain]:
            return None
        taken_days.update(days)
    return union


def _natural_order(label: str) -> list[tuple[str, int]]:
    """Return a sort key under which P9 comes before P10."""
    pieces = re.findall(r"([^0-9]*)([0-9]{0,18})", label)
    return [(text, int(digits) if digits else -1) for text, digits in pieces]


def _possible_extents(grain: str, seen: Sequence[Period], period: Period) -> list[Period]:
    """Return one period's days under each usual calendar that fits the seen periods, shortest first.

    A calendar fits if every seen period lies within one of its periods, and no two lie within the same.
    """
    place = seen.index(period)
    firsts = np.array([neighbour.first for neighbour in seen])
    lasts = np.array([neighbour.last for neighbour in seen])
    extents = set()
    for starts in _usual_calendars(grain, int(firsts.min()), int(lasts.max())):
        next_start = starts.searchsorted(firsts, "right")
        if not (next_start == starts.searchsorted(lasts, "right")).all():
            continue
        if not (next_start[1:] > next_start[:-1]).all():
            continue
        first_day = int(starts[next_start[place] - 1])
        last_day = int(starts[next_start[place]]) - 1
        extents.add(Period(period.key, first_day, last_day))
    return sorted(extents, key=lambda extent: (len(extent.days), extent))


def _usual_calendars(grain: str, first_day: int, last_day: int) -> Iterator[Ints]:
    """Yield each usual calendar as the days on which its periods begin, from before one day to after another."""
    yield from _calendars_of_whole_weeks(grain, first_day, last_day)
    if grain in MONTHS_IN:
        yield from _calendars_near_civil_months(grain, first_day, last_day)


def _calendars_of_whole_weeks(grain: str, first_day: int, last_day: int) -> Iterator[Ints]:
    """Yield the fixed patterns, such as 4-4-5, starting on every possible day."""
    for cycle in _CYCLES[grain]:
        cycle_days = sum(cycle)
        repeats = (last_day - first_day) // cycle_days + 4  # with room before and after
        starts = first_day - 2 * cycle_days + np.cumsum([0, *cycle * repeats])
        for shift in range(cycle_days):
            yield starts + shift


def _calendars_near_civil_months(grain: str, first_day: int, last_day: int) -> Iterator[Ints]:
    """Yield the calendars that follow the civil months. Their quarters and years can begin in any month."""
    days = range(first_day - _MARGIN_DAYS, last_day + _MARGIN_DAYS, _SHORTEST_MONTH_DAYS)
    month_starts = np.unique([period_of(day, "month").days[0] for day in days])
    for first_month in range(MONTHS_IN[grain]):
        civil_starts = month_starts[first_month :: MONTHS_IN[grain]]
        # Periods begin on a fixed day of a month, such as the 26th.
        for shift in range(_SHORTEST_MONTH_DAYS):
            yield civil_starts + shift
        # Or a whole week goes to the month in which one of its days lies, such as its Thursday.
        for week_start, deciding_day in product(range(7), range(7)):
            earliest = civil_starts - deciding_day
            yield earliest + (week_start - earliest) % 7
