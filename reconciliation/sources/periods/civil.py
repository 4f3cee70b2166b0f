"""Periods of the civil calendar. A day is an ordinal, as `datetime.date.toordinal` gives it."""

import calendar
import datetime as dt
from functools import lru_cache
from typing import NamedTuple

MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}


class Period(NamedTuple):
    """A period, with its first and last day. Those are None where a label, such as P01, names no days."""

    key: str  # the one spelling by which tables match
    first: int | None = None
    last: int | None = None

    @property
    def days(self) -> range:
        if self.first is None or self.last is None:
            return range(0)
        return range(self.first, self.last + 1)


def iso(day: int) -> str:
    """Write a day as YYYY-MM-DD."""
    return dt.date.fromordinal(day).isoformat()


@lru_cache(2**16)
def period_of(day: int, grain: str, week_start: int = 0) -> Period:
    """Return the civil period around a day. Weeks begin on `week_start`, where Monday is 0.

    Wednesday 2027-05-12 lies in the week `2027-05-10`, the month `2027-05`, the quarter `2027-Q2` and the year `2027`.
    """
    if grain == "date":
        return Period(iso(day), day, day)
    date = dt.date.fromordinal(day)
    if grain == "week":
        first_day = day - (date.weekday() - week_start) % 7
        return Period(iso(first_day), first_day, first_day + 6)

    first_month = date.month - (date.month - 1) % MONTHS_IN[grain]
    last_month = first_month + MONTHS_IN[grain] - 1
    if grain == "month":
        key = f"{date.year}-{first_month:02}"
    elif grain == "quarter":
        key = f"{date.year}-Q{last_month // 3}"
    else:
        key = str(date.year)
    _, days_in_last_month = calendar.monthrange(date.year, last_month)
    first = dt.date(date.year, first_month, 1)
    last = dt.date(date.year, last_month, days_in_last_month)
    return Period(key, first.toordinal(), last.toordinal())
