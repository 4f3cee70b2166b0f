"""Finds the local time of timestamps, which decides the day that they count on."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import NamedTuple
from zoneinfo import ZoneInfo

from reconciliation.errors import Refused
from reconciliation.text import shown

_MIDNIGHT = dt.time()
_ONE_DAY = dt.timedelta(days=1)
_MINUTES_IN_A_DAY = 24 * 60


class Timestamp(NamedTuple):
    """A label's date, time of day and zone, as they are written. A plain date is midnight without a zone."""

    label: str
    date: dt.date
    clock: dt.timedelta
    zone: str | None


def local_times(stamps: Sequence[Timestamp], plan_zone: str | None, where: str) -> list[dt.datetime]:
    """Give a column's timestamps in the plan's zone if it has one, and else each in its own.

    In Europe/Berlin, `2027-02-28T23:00Z` is the start of 1 March. Without a zone in the plan it is refused.
    """
    if plan_zone and _are_local_midnights_in_utc(stamps, plan_zone):
        stamps = [stamp._replace(zone="z") for stamp in stamps]
    dates = {stamp.date for stamp in stamps}
    dates_and_clocks = {(stamp.date, stamp.clock) for stamp in stamps}
    is_hourly = len(dates_and_clocks) > len(dates)
    moments = [_local_time(stamp, plan_zone, is_hourly) for stamp in stamps]
    if not plan_zone:
        for stamp, moment in zip(stamps, moments):
            if moment.utcoffset() == dt.timedelta() and moment.time() != _MIDNIGHT:
                raise Refused(
                    f"{where} holds UTC times such as {shown(stamp.label)}, whose day depends on the local zone. "
                    "Name it in the plan, as in `time: {zone: Europe/Berlin}`, or `UTC`."
                )
    return moments


def comes_twice(moment: dt.datetime, zone: str) -> bool:
    """Say whether a time without an offset is one that a zone's clocks show twice."""
    if moment.tzinfo:
        return False
    first, second = (moment.replace(tzinfo=ZoneInfo(zone), fold=fold).timestamp() for fold in (0, 1))
    return first < second


def _are_local_midnights_in_utc(stamps: Sequence[Timestamp], plan_zone: str) -> bool:
    """Tell whether an export has dropped the zone of UTC times that are all midnight in the plan's zone.

    For Europe/Berlin such a column has `2027-02-28 23:00` in winter and `2027-06-30 22:00` in summer.
    """
    if any(stamp.zone for stamp in stamps) or not any(stamp.clock for stamp in stamps):
        return False
    for stamp in stamps:
        moment = _local_time(stamp._replace(zone="z"), plan_zone, is_hourly=True)
        if moment.time() != _MIDNIGHT:
            return False
    return True


def _local_time(stamp: Timestamp, plan_zone: str | None, is_hourly: bool) -> dt.datetime:
    clock = stamp.clock % _ONE_DAY
    moment = dt.datetime.combine(stamp.date, _MIDNIGHT) + clock
    if stamp.zone is None:
        return moment
    if not clock and not is_hourly:
        return moment  # midnight names the day, whatever zone it was written in
    moment = moment.replace(tzinfo=dt.timezone(_utc_offset(stamp.zone)))
    return moment.astimezone(ZoneInfo(plan_zone)) if plan_zone else moment


def _utc_offset(zone: str) -> dt.timedelta:
    """Read `+05:30`, `-0800` or `+01`. `z` and `utc` have no digits, and give zero."""
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    minutes = (60 * int(digits[:2]) + int(digits[2:])) % _MINUTES_IN_A_DAY
    return dt.timedelta(minutes=-minutes if zone.startswith("-") else minutes)
