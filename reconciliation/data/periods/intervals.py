"""Regular times of day, such as quarter hours, and how they add up to longer ones."""

import datetime as dt
from collections.abc import Collection
from itertools import pairwise
from typing import NamedTuple

from reconciliation.data.periods.columns import TimeColumn
from reconciliation.sources.periods.civil import Period

_ONE_DAY = dt.timedelta(days=1)
_ONE_HOUR = dt.timedelta(hours=1)
_EPOCH = dt.datetime(2000, 1, 1)


def wall_time(key: str) -> dt.datetime:
    """Read the key of a time of day, without the offset that the repeated hour of autumn has."""
    return dt.datetime.fromisoformat(key).replace(tzinfo=None)


def clocks(keys: Collection[str]) -> set[str]:
    """Give times of day without their dates."""
    return {key.partition(" ")[2] for key in keys}


class Intervals(NamedTuple):
    """A cut of every day into equal parts. Shifts from 06:00, 14:00 and 22:00 are 8 hours long, from 6 hours on."""

    length: dt.timedelta
    offset: dt.timedelta

    @staticmethod
    def of(times_of_day: TimeColumn) -> "Intervals | None":
        """Find the intervals that some times begin, or give None if they are irregular."""
        moments = sorted(set(map(wall_time, times_of_day.periods)))
        length = min((later - earlier for earlier, later in pairwise(moments)), default=_ONE_DAY)
        offsets = {(moment - _EPOCH) % length for moment in moments}
        return None if _ONE_DAY % length or len(offsets) > 1 else Intervals(length, offsets.pop())

    def make_up(self, longer: "Intervals") -> bool:
        return not longer.length % self.length and not (longer.offset - self.offset) % self.length

    def around(self, key: str) -> Period:
        """Return the interval that holds a time of day. Its days are two if it goes on past midnight."""
        moment = dt.datetime.fromisoformat(key)
        start = moment - (wall_time(key) - _EPOCH - self.offset) % self.length
        if self.length > _ONE_HOUR:  # it holds both of the hours that autumn repeats
            start = start.replace(tzinfo=None)
        end = start + self.length - dt.timedelta.resolution
        return Period(start.isoformat(" "), start.toordinal(), end.toordinal())

    def summed(self, times_of_day: TimeColumn) -> TimeColumn:
        """Put each time of a column in its interval."""
        periods = [self.around(moment.key) for moment in times_of_day.each()]
        keys = times_of_day.keys.relabelled([period.key for period in periods])
        return TimeColumn(keys, {period.key: period for period in periods})


def run_to_midnight(times_of_day: TimeColumn) -> bool:
    """Say whether times run from one interval after a midnight to another midnight, as the ends of intervals do."""
    intervals, moments = Intervals.of(times_of_day), sorted(map(wall_time, times_of_day.periods))
    return bool(intervals and (moments[0] - intervals.length).time() == moments[-1].time() == dt.time())
