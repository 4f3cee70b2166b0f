"""Time labels, in the usual spellings, as periods."""

import calendar
import datetime as dt
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

from reconciliation.errors import Refused
from reconciliation.plan import Time
from reconciliation.text import fold, listed, plain_number, shown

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
ANY_MONTH = MONTH_NUMBERS | {
    name: number for number, names in enumerate(_OTHER_NAMES.split(","), 1) for name in names.split()
}
# A spreadsheet counts days from this one. A cell that has lost its date format shows the count.
_SERIAL_EPOCH, _SERIAL = dt.date(1899, 12, 30), re.compile(r"([4-6]\d{4})(?:\.0+)?")
_CALENDAR_YEAR = re.compile(r"\bcy[ '-]?([12]\d{3}|\d\d)(?!\d)")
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

    @property
    def days(self) -> range:
        return range(0) if self.first is None or self.last is None else range(self.first, self.last + 1)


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


@lru_cache(2**12)  # a lookup by period reads the same labels in every batch
def _read(label: str, grain: str) -> tuple[_Reading, dict[str, str]] | None:
    text = _CALENDAR_YEAR.sub(lambda year: ("20" + year[1])[-4:], plain_number(fold(label)))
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
            month = ANY_MONTH.get(parts["name"], 0) if "name" in parts else parts.get("m")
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


def _clock(parts: dict[str, str]) -> dt.timedelta:
    hour, minute, second = [*map(float, parts.get("clock", "0:0").split(":")), 0.0][:3]
    hour = hour % 12 + 12 * (parts["half"] == "pm") if "half" in parts else hour
    return dt.timedelta(hours=hour, minutes=minute, seconds=second)


def _local_time(date: dt.date, parts: dict[str, str], time: Time, is_hourly: bool) -> dt.datetime:
    """A timestamp in the plan's zone if it has one, else in the timestamp's own."""
    clock = _clock(parts) % dt.timedelta(1)
    moment = dt.datetime.combine(date, dt.time()) + clock
    if "zone" not in parts or not (clock or is_hourly):
        return moment  # midnight names the day, whatever zone it was written in
    digits = re.sub(r"\D", "", parts["zone"]).ljust(4, "0")
    offset = (60 * int(digits[:2]) + int(digits[2:])) % 1440 * (-1 if parts["zone"][0] == "-" else 1)
    moment = moment.replace(tzinfo=dt.timezone(dt.timedelta(minutes=offset)))
    return moment.astimezone(ZoneInfo(time.zone)) if time.zone else moment


def _are_midnights_in_utc(days: Sequence[dt.date], parts: Sequence[dict[str, str]], time: Time) -> bool:
    """Times without a zone that are all the plan's midnight if they are UTC: an export has dropped the zone."""
    if any("zone" in part for part in parts):
        return False
    local = (_local_time(day, part | {"zone": "z"}, time, is_hourly=True) for day, part in zip(days, parts))
    return any(map(_clock, parts)) and all(moment.time() == dt.time() for moment in local)


def _local_times(
    days: Sequence[dt.date], parts: Sequence[dict[str, str]], labels: Sequence[str], time: Time, where: str
) -> list[dt.datetime]:
    if time.zone and _are_midnights_in_utc(days, parts, time):
        parts = [part | {"zone": "z"} for part in parts]
    is_hourly = len({(day, _clock(part)) for day, part in zip(days, parts)}) > len(set(days))
    moments = [_local_time(day, part, time, is_hourly) for day, part in zip(days, parts)]
    in_utc = (
        label for label, one in zip(labels, moments) if one.utcoffset() == dt.timedelta() and one.time() != dt.time()
    )
    if not time.zone and (label := next(in_utc, None)):
        raise Refused(
            f"{where} holds UTC times such as {shown(label)}, whose day depends on the local zone. "
            "Name it in the plan, as in `time: {zone: Europe/Berlin}`, or `UTC`."
        )
    return moments


def _plausible(days: Sequence[dt.date], grain: str) -> bool:
    if grain == "week":
        # A week that is cut at a month's end has a part that begins on the first.
        return len({day.weekday() for day in days if day.day > 1} or {day.weekday() for day in days}) == 1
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


def _moments(labels: Sequence[str], grain: str, time: Time, where: str) -> list[tuple[dt.datetime, bool]]:
    """Each label's local time, and whether it names a day. Empty if no label names any."""
    found = [_read(label, grain) or _read_serial(label) for label in labels]
    if not any(found):
        return []
    if unread := [shown(label) for label, one in zip(labels, found) if one is None]:
        raise Refused(
            f"{where} has labels that are not a {grain}: {listed(unread)}. "
            "Correct them, or leave their rows out with `exclude` if they are totals."
        )
    readings, parts = zip(*filter(None, found))
    moments = _local_times(_days(readings, labels, grain, time, where), parts, labels, time, where)
    return [(moment, reading.names_a_day) for moment, reading in zip(moments, readings)]


def parse_times(labels: Sequence[str], time: Time, where: str) -> list[Period]:
    """Dates with their times of day, each as a part of its day. The hour that autumn has twice keeps its offset."""
    moments = [moment for moment, _ in _moments(labels, "date", time, where)]
    offsets = Counter(local for local, _ in {(one.replace(tzinfo=None), one.utcoffset()) for one in moments})
    spelt = (one if offsets[one.replace(tzinfo=None)] > 1 else one.replace(tzinfo=None) for one in moments)
    return [Period(one.isoformat(" "), one.toordinal(), one.toordinal()) for one in spelt]


def with_year(label: str, year: str, grain: str) -> str:
    """A month, week or quarter that goes by its number or name, in the given year."""
    letter = grain[0].upper()
    number = MONTH_NUMBERS.get(fold(label)) or plain_number(fold(label)).removeprefix(letter.lower())
    return spelt if looks_like_period(spelt := f"{plain_number(year)}-{letter}{number}", grain) else f"{year} {label}"


def parse_periods(labels: Sequence[str], grain: str, time: Time, where: str) -> list[Period]:
    """The periods of a whole column's distinct labels. Labels that name no days at all, such as P01, stay labels."""
    if not (moments := _moments(labels, grain, time, where)):
        return [Period(label) for label in labels]
    ordinals = [moment.toordinal() for moment, _ in moments]
    if grain == "week":
        back = 6 if time.week_named_by == "last" else 0
        firsts = [moment.toordinal() - back * names_a_day for moment, names_a_day in moments]
        return [Period(iso(first), first, first + 6) for first in firsts]
    periods = [period_of(day, grain) for day in ordinals]
    regular = all(day in (period.first, period.last) for day, period in zip(ordinals, periods)) or (
        len({dt.date.fromordinal(day).day for day in ordinals}) == 1
    )
    if regular:
        return periods
    # Fiscal periods named by a day: two of them can begin in one calendar month.
    return [period if day == period.first else Period(iso(day)) for day, period in zip(ordinals, periods)]
