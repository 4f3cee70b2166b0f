"""Periods that are not the civil ones, learned from the days that their labels are seen with."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np

from reconciliation.compute.arrays import Ints
from reconciliation.sources.periods.spellings import Period, period_of

_FEWEST_DAYS = {"week": 7, "month": 28, "quarter": 84, "year": 364}
_MOST_DAYS = {"week": 7, "month": 42, "quarter": 119, "year": 371}
_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
_CYCLES: dict[str, list[tuple[int, ...]]] = {
    "week": [(7,)],
    "month": [(28,), (28, 28, 35)],
    "quarter": [(91,)],
    "year": [(364,)],
}
_FITTED = 7  # periods at each end; further off, a 53rd week would break the pattern
_FAR_FUTURE = 3_000_000

Seen = Mapping[str, set[int]]  # the days under each label


@dataclass(eq=False)
class Fiscal:
    grain: str
    seen: Seen
    witnesses: frozenset[str] = frozenset()  # the tables whose own column says so
    # Labels before or after those that are seen. Their days are made up, and only keep them in order.
    beyond: dict[str, Period] = field(default_factory=dict)

    @cached_property
    def span(self) -> tuple[int, int]:
        return min(map(min, self.seen.values())), max(map(max, self.seen.values()))

    @cached_property
    def _as_seen(self) -> list[Period]:
        return sorted((Period(key, min(days), max(days)) for key, days in self.seen.items()), key=lambda one: one[1:])

    @cached_property
    def ends(self) -> dict[str, list[Period]]:
        """What the first and last period could be in full, shortest first: the table may have cut them short."""
        ends, seen = {}, self._as_seen
        for period, near in ((seen[0], seen[:_FITTED]), (seen[-1], seen[-_FITTED:])):
            lacking = max(_FEWEST_DAYS[self.grain] - len(period.days), 0)
            first, last = period.days[0], period.days[-1]
            least = Period(period.key, first - lacking * (period == seen[0]), last + lacking * (period == seen[-1]))
            fitted = _extents(self.grain, near, near.index(period)) if len(seen) > 1 else set()
            ends[period.key] = sorted(fitted, key=lambda one: (len(one.days), one)) or [least]
        return ends

    @cached_property
    def periods(self) -> dict[str, Period]:
        return {one.key: one for one in self._as_seen} | {key: could_be[0] for key, could_be in self.ends.items()}

    @cached_property
    def label_of(self) -> dict[int, str]:
        """By day. A day that is not seen belongs to the period that surrounds it."""
        around = {day: one.key for one in self._as_seen if len(one.days) <= _MOST_DAYS[self.grain] for day in one.days}
        return around | {day: key for key, days in self.seen.items() for day in days}

    def place_beyond(self, labels: Iterable[str]) -> None:
        """Tell the labels that lie before or after the known ones, if the known ones count up as time goes on."""
        known = [_in_order(one.key) for one in self._as_seen]
        if known == sorted(known):
            for rank, label in enumerate(sorted(set(labels) - set(self.seen), key=_in_order), 1):
                if not known[0] < _in_order(label) < known[-1]:
                    day = rank + _FAR_FUTURE * (_in_order(label) > known[0])
                    self.beyond[label] = Period(label, day, day)


def merged(grain: str, several: Sequence[Seen]) -> dict[str, set[int]] | None:
    """None if they give a day to different labels, or a label to days that are too far apart."""
    if len(several) == 1:
        return dict(several[0])
    labels = dict.fromkeys(label for seen in several for label in seen)
    union = {label: set[int]().union(*(seen.get(label, ()) for seen in several)) for label in labels}
    if all(seen == union for seen in several):
        return union
    is_apart = sum(map(len, union.values())) == len(set[int]().union(*union.values()))
    return union if is_apart and all(max(days) - min(days) < _MOST_DAYS[grain] for days in union.values()) else None


def _in_order(label: str) -> list[tuple[str, int]]:
    """So that P9 comes before P10."""
    return [(text, int(number or -1)) for text, number in re.findall(r"([^0-9]*)([0-9]{0,18})", label)]


def _extents(grain: str, seen: Sequence[Period], place: int) -> set[Period]:
    """One period's days under each of the usual calendars that gives every seen period a place of its own."""
    firsts, lasts = np.array([one[1:] for one in seen]).T
    found = set()
    for starts in _usual_calendars(grain, int(firsts.min()), int(lasts.max())):
        at: Ints = np.searchsorted(starts, np.asarray(firsts), "right")
        if (at == starts.searchsorted(lasts, "right")).all() and (at[1:] > at[:-1]).all():
            found.add(Period(seen[place].key, int(starts[at[place] - 1]), int(starts[at[place]]) - 1))
    return found


def _usual_calendars(grain: str, low: int, high: int) -> Iterator[Ints]:
    """The days on which periods begin, from before `low` to after `high`."""
    for cycle in _CYCLES[grain]:  # whole weeks in a fixed pattern, such as 4-4-5
        starts = low - 2 * sum(cycle) + np.cumsum([0, *cycle * ((high - low) // sum(cycle) + 4)])
        yield from (starts + shift for shift in range(sum(cycle)))
    months = np.unique([period_of(day, "month").days[0] for day in range(low - 800, high + 800, 28)])
    for civil in (months[first :: _MONTHS_IN[grain]] for first in range(_MONTHS_IN.get(grain, 0))):
        yield from (civil + shift for shift in range(28))  # from a fixed day of a month
        for weekday, deciding in product(range(7), range(7)):  # a week goes where one of its days lies
            yield civil - deciding + (weekday - civil + deciding) % 7
