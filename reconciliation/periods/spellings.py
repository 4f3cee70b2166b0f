"""Time labels, in the usual spellings, as periods."""

import calendar
import datetime as dt
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

from reconciliation.errors import Refused
from reconciliation.plan import Time
from reconciliation.text import fold, listed, shown

_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
_NAMES = "january february march april may june july august september october november december"
MONTH_NUMBERS = {
    spelling: number for number, name in enumerate(_NAMES.split(), 1) for spelling in (name, name[:3], name[:4])
}
# German, French and Spanish, where they differ.
_OTHER_NAMES = (
    "januar jänner janvier janv enero ene,februar février févr fév febrero,märz mär mrz mars marzo,avril avr abril abr,"
    "mai mayo,juni juin junio,juli juillet juil julio,août agosto ago,septembre septiembre,"
    "oktober okt octobre octubre,novembre noviembre,dezember dez décembre déc diciembre dic"
)
_ANY_MONTH = MONTH_NUMBERS | {
    name: number for number, names in enumerate(_OTHER_NAMES.split(","), 1) for name in names.split()
}
# A spreadsheet counts days from this one. A cell that has lost its date format shows the count.
_SERIAL_EPOCH, _SERIAL = dt.date(1899, 12, 30), re.compile(r"([4-6]\d{4})(?:\.0+)?")
_YEAR, _SHORT_YEAR = r"(?P<y>[12]\d{3})", r"(?P<y>[12]\d{3}|\d\d)"
_DAY, _MONTH, _NAME = r"(?P<d>\d\d?)(?:st|nd|rd|th)?", r"(?P<m>\d\d?)", r"(?P<name>[a-zäéû]{3,10})\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_CLOCK = (
    r"(?:(?:t|,? )(?P<clock>\d\d?:\d\d(?::\d\d(?:\.\d+)?)?) ?(?P<half>[ap]m)? ?(?P<zone>z|utc|[+-]\d\d(?::?\d\d)?)?)?"
)
_DAYS = [
    re.compile(_WEEKDAY + pattern + _CLOCK)
    for pattern in (
        rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}",
        rf"{_YEAR}(?P<m>\d\d)(?P<d>\d\d)",
        rf"(?P<a>\d\d?)(?P<dot>\.) ?(?P<b>\d\d?)\. ?{_SHORT_YEAR}",
        rf"(?P<a>\d\d?)[-/](?P<b>\d\d?)[-/]{_SHORT_YEAR}",
        rf"{_DAY}\.?[-/ ]?{_NAME},?[-/ ]?{_SHORT_YEAR}",
        rf"{_NAME}[- ]{_DAY},?[- ]{_YEAR}",
        rf"{_YEAR}[-/ ]{_NAME}[-/ ]{_DAY}",
    )
]
_PERIODS: dict[str, list[str]] = {
    "date": [],
    "week": [rf"{_YEAR}[-/ _]?(?:w|wk|cw|kw)? ?(?P<w>\d\d?)", rf"(?:w|wk|cw|kw|week) ?(?P<w>\d\d?)[-/ ,]+{_YEAR}"],
    "month": [
        rf"{_YEAR}[-/ _]?m?{_MONTH}",
        rf"{_YEAR}\.(?P<m>\d\d)",  # not 2027.1, which is also what a spreadsheet makes of 2027.10
        rf"{_MONTH}[-/.]{_YEAR}",
        rf"{_NAME}[-/ ,']*{_SHORT_YEAR}",
        rf"{_YEAR}[-/ ]?{_NAME}",
    ],
    "quarter": [rf"{_YEAR}[-/ _]?q(?P<q>[1-4])", rf"q(?P<q>[1-4])[-/ ']*{_SHORT_YEAR}"],
    "year": [_YEAR],
}


class Period(NamedTuple):
    """`key` is the one spelling by which tables match. The days are ordinals, and None where a label names no days."""

    key: str
    first: int | None = None
    last: int | None = None


class _Reading(NamedTuple):
    day_first: dt.date | None
    month_first: dt.date | None
    names_a_day: bool
    is_dotted: bool = False


def iso(day: int) -> str:
    return dt.date.fromordinal(day).isoformat()


@lru_cache(2**16)
def period_of(day: int, grain: str, week_start: int = 0) -> Period:
    """The calendar period around a day. Weeks begin on `week_start`, where Monday is 0."""
    if grain == "date":
        return Period(iso(day), day, day)
    date = dt.date.fromordinal(day)
    if grain == "week":
        first = day - (date.weekday() - week_start) % 7
        return Period(iso(first), first, first + 6)
    month = date.month - (date.month - 1) % _MONTHS_IN[grain]
    end = month + _MONTHS_IN[grain] - 1
    key = str(date.year) + {"month": f"-{month:02}", "quarter": f"-Q{end // 3}", "year": ""}[grain]
    last = dt.date(date.year, end, calendar.monthrange(date.year, end)[1])
    return Period(key, dt.date(date.year, month, 1).toordinal(), last.toordinal())


def _date(year: str, month: str | int, day: str | int) -> dt.date | None:
    with suppress(ValueError):
        return dt.date(int(year) + (2000 if len(year) == 2 else 0), int(month), int(day))
    return None


def _read(label: str, grain: str) -> tuple[_Reading, dict[str, str]] | None:
    text = fold(label)
    for pattern in [*_DAYS, *map(re.compile, _PERIODS[grain])]:
        if not (match := pattern.fullmatch(text)):
            continue
        parts = {name: part for name, part in match.groupdict().items() if part}
        if "a" in parts:
            dates = _date(parts["y"], parts["b"], parts["a"]), _date(parts["y"], parts["a"], parts["b"])
        elif "w" in parts:
            dates = (None, None)
            with suppress(ValueError):
                dates = (monday := dt.date.fromisocalendar(int(parts["y"]), int(parts["w"]), 1)), monday
        else:
            month = _ANY_MONTH.get(parts["name"], 0) if "name" in parts else parts.get("m")
            date = _date(parts["y"], 3 * int(parts.get("q", 1)) - 2 if month is None else month, parts.get("d", 1))
            dates = date, date
        if any(dates):
            return _Reading(*dates, names_a_day=pattern in _DAYS, is_dotted="dot" in parts), parts
    return None


def _read_serial(label: str) -> tuple[_Reading, dict[str, str]] | None:
    if not (serial := _SERIAL.fullmatch(label.strip())):
        return None
    date = _SERIAL_EPOCH + dt.timedelta(int(serial[1]))
    return _Reading(date, date, names_a_day=True), {}


def looks_like_period(label: str, grain: str) -> bool:
    return _read(label, grain) is not None


def _local_day(date: dt.date, parts: dict[str, str], time: Time, where: str, label: str) -> dt.date:
    """The day of a timestamp: in the plan's zone if it has one, else in the timestamp's own."""
    if "zone" not in parts:
        return date
    hour, minute = map(int, parts["clock"].split(":")[:2])
    hour = hour % 12 + 12 * (parts["half"] == "pm") if "half" in parts else hour
    digits = re.sub(r"\D", "", parts["zone"]).ljust(4, "0")
    offset = (60 * int(digits[:2]) + int(digits[2:])) * (-1 if parts["zone"][0] == "-" else 1)
    if hour == minute == 0:
        return date  # midnight names the day, whatever zone it was written in
    if time.zone:
        moment = dt.datetime.combine(date, dt.time(), dt.UTC) + dt.timedelta(hours=hour, minutes=minute - offset)
        return moment.astimezone(ZoneInfo(time.zone)).date()
    if offset == 0:
        raise Refused(
            f"{where} holds UTC times such as {shown(label)}, whose day depends on the local zone. "
            "Name it in the plan, as in `time: {zone: Europe/Berlin}`, or `UTC`."
        )
    return date


def _plausible(days: Sequence[dt.date], grain: str) -> bool:
    if grain == "week":
        return len({day.weekday() for day in days}) == 1
    return grain == "date" or len({period_of(day.toordinal(), grain).key for day in days}) == len(set(days))


def _days(readings: Sequence[_Reading], labels: Sequence[str], grain: str, time: Time, where: str) -> list[dt.date]:
    """One order of day and month for the whole column."""
    orders = {True: [one.day_first for one in readings], False: [one.month_first for one in readings]}
    fitting = {
        tuple(filter(None, days)) for first, days in orders.items() if all(days) and time.day_first in (None, first)
    }
    if len(fitting) == 2:
        fitting = {days for days in fitting if _plausible(days, grain)} or fitting
    if len(fitting) == 2 and all(one.is_dotted for one in readings if one.day_first != one.month_first):
        return list(filter(None, orders[True]))  # no country writes 03.01.2027 for the first of March
    if len(fitting) == 1:
        return list(fitting.pop())
    doubtful = listed((shown(label) for label, one in zip(labels, readings) if one.day_first != one.month_first), 3)
    if fitting:
        raise Refused(
            f"{where} has dates that could be day first or month first: {doubtful}. "
            "Set `day_first: true` or `day_first: false` for the table, or under `time` for all of them."
        )
    raise Refused(
        f"{where} has dates that do not all fit one order of day and month: {doubtful}. "
        "Check `day_first`, or write them as YYYY-MM-DD."
    )


def parse_periods(labels: Sequence[str], grain: str, time: Time, where: str) -> list[Period]:
    """The periods of a whole column's distinct labels. Labels that name no days at all, such as P01, stay labels."""
    found = [_read(label, grain) or _read_serial(label) for label in labels]
    if not any(found):
        return [Period(label) for label in labels]
    if unread := [shown(label) for label, one in zip(labels, found) if one is None]:
        raise Refused(
            f"{where} has labels that are not a {grain}: {listed(unread)}. "
            "Correct them, or leave their rows out with `exclude` if they are totals."
        )
    readings, parts = zip(*filter(None, found))
    days = _days(readings, labels, grain, time, where)
    ordinals = [_local_day(day, part, time, where, label).toordinal() for day, part, label in zip(days, parts, labels)]
    if grain == "week":
        back = 6 if time.week_named_by == "last" else 0
        firsts = [day - back * reading.names_a_day for day, reading in zip(ordinals, readings)]
        return [Period(iso(first), first, first + 6) for first in firsts]
    periods = [period_of(day, grain) for day in ordinals]
    regular = all(day in (period.first, period.last) for day, period in zip(ordinals, periods)) or (
        len({dt.date.fromordinal(day).day for day in ordinals}) == 1
    )
    if regular:
        return periods
    # Fiscal periods named by a day: two of them can begin in one calendar month.
    return [period if day == period.first else Period(iso(day)) for day, period in zip(ordinals, periods)]
