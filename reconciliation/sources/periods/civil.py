"""Periods of the civil calendar. A day is an ordinal, as `datetime.date.toordinal` gives it."""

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
def period_of(day: int, grain: str, week_start: int = 0, year_start: int = 1) -> Period:
    """Return the period around a day. Weeks begin on `week_start`, where Monday is 0, and years in `year_start`.

    Wednesday 2027-05-12 lies in the week `2027-05-10`, the month `2027-05`, the quarter `2027-Q2` and the year `2027`.
    If years begin in April, it lies in the quarter `FY2028-Q1` and the year `FY2028`.
    """
    if grain == "date":
        return Period(iso(day), day, day)
    date = dt.date.fromordinal(day)
    if grain == "week":
        first_day = day - (date.weekday() - week_start) % 7
        return Period(iso(first_day), first_day, first_day + 6)
    months_into_year = (date.month - year_start) % 12
    first_month = date.month - months_into_year % MONTHS_IN[grain]
    year = str(date.year) if year_start == 1 else f"FY{date.year + (date.month >= year_start)}"
    keys = {"month": f"{date.year}-{date.month:02}", "quarter": f"{year}-Q{months_into_year // 3 + 1}", "year": year}
    return Period(
        keys[grain], month_start(date.year, first_month), month_start(date.year, first_month + MONTHS_IN[grain]) - 1
    )


def month_start(year: int, month: int) -> int:
    """Return a month's first day. The month 13 is next January, and the month 0 is last December."""
    years, months = divmod(month - 1, 12)
    if year + years > dt.MAXYEAR:
        return dt.date.max.toordinal() + 1
    return dt.date(year + years, months + 1, 1).toordinal()
