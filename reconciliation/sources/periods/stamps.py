"""Reads times of day that end their interval: half hours from 00:30 to the next midnight are all of one day."""

import datetime as dt
from collections.abc import Sequence
from itertools import pairwise

from reconciliation.sources.periods.zones import Timestamp

_ONE_DAY = dt.timedelta(days=1)


def end_intervals(stamps: Sequence[Timestamp], is_stated: bool) -> bool:
    """Say whether these are such times. `24:00` can be nothing else, and plain dates never are."""
    if any(stamp.clock == _ONE_DAY for stamp in stamps):
        return True
    return is_stated and any(stamp.clock for stamp in stamps)


def past_midnight(stamp: Timestamp) -> Timestamp:
    """Write `24:00` as the start of the next day."""
    if stamp.clock != _ONE_DAY:
        return stamp
    return stamp._replace(date=stamp.date + _ONE_DAY, clock=dt.timedelta())


def interval_starts(ends: Sequence[dt.datetime]) -> list[dt.datetime]:
    """Return where each interval begins, within the day on which it ends. All are as long as the shortest step."""
    wall_times = sorted({end.replace(tzinfo=None) for end in ends})
    length = min((later - earlier for earlier, later in pairwise(wall_times)), default=_ONE_DAY)
    starts = []
    for end in ends:
        start = (end.astimezone(dt.UTC) - length).astimezone(end.tzinfo) if end.tzinfo else end - length
        day_start = dt.datetime.combine((end - dt.timedelta.resolution).date(), dt.time(), end.tzinfo)
        starts.append(max(start, day_start))
    return starts
