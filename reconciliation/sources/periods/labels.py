"""Reads one time label, in any of the usual spellings. What it leaves open, `spellings.py` settles for the column."""

import datetime as dt
import re
from functools import lru_cache
from typing import NamedTuple

from reconciliation.text import fold, plain_number

_ENGLISH_MONTHS = "january february march april may june july august september october november december"
# German, French and Spanish, where they differ from English.
_OTHER_MONTHS = {
    1: "januar jänner janvier janv enero ene",
    2: "februar février févr fév febrero",
    3: "märz mär mrz mars marzo",
    4: "avril avr abril abr",
    5: "mai mayo",
    6: "juni juin junio",
    7: "juli juillet juil julio",
    8: "août agosto ago",
    9: "septembre septiembre",
    10: "oktober okt octobre octubre",
    11: "novembre noviembre",
    12: "dezember dez décembre déc diciembre dic",
}


def _english_month_numbers() -> dict[str, int]:
    numbers = {}
    for number, name in enumerate(_ENGLISH_MONTHS.split(), 1):
        for spelling in (name, name[:3], name[:4]):
            numbers[spelling] = number
    return numbers


def _other_month_numbers() -> dict[str, int]:
    numbers = {}
    for number, names in _OTHER_MONTHS.items():
        for name in names.split():
            numbers[name] = number
    return numbers


WEEK_STARTS = {"iso": 0, "monday": 0, "sunday": 6}  # by `week_numbers`, where Monday is 0
MONTH_NUMBERS = _english_month_numbers()
ANY_MONTH = MONTH_NUMBERS | _other_month_numbers()

# A spreadsheet counts days from this one. A cell that has lost its date format shows the count.
_SERIAL_EPOCH = dt.date(1899, 12, 30)
_SERIAL = re.compile(r"([4-6]\d{4})(?:\.0+)?")

# The patterns are for folded text, which is in lower case.
_CALENDAR_YEAR = re.compile(r"\bcy[ '-]?([12]\d{3}|\d\d)(?!\d)")
_YEAR = r"(?P<year>[12]\d{3})"
_LONG_OR_SHORT_YEAR = r"(?P<year>[12]\d{3}|\d\d)"
_MONTH = r"(?P<month>\d\d?)"
_MONTH_NAME = r"(?P<month_name>[a-zäéû]{3,10})\.?"
_WEEK = r"(?P<week>\d\d?)"
_QUARTER = r"q(?P<quarter>[1-4])"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_CLOCK = r"(?P<clock>\d\d?:\d\d(?::\d\d(?:\.\d+)?)?)"
_ZONE = r"(?P<zone>z|utc|[+-]\d\d(?::?\d\d)?)"
_TIME_OF_DAY = rf"(?:(?:t|,? ){_CLOCK} ?(?P<am_or_pm>[ap]m)? ?{_ZONE}?)?"
_DAY_SPELLINGS = (
    rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}",  # 2027-03-01
    rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)",  # 20270301
    rf"(?P<left>\d\d?)(?P<dot>\.) ?(?P<right>\d\d?)\. ?{_LONG_OR_SHORT_YEAR}",  # 1.3.2027
    rf"(?P<left>\d\d?)[-/](?P<right>\d\d?)[-/]{_LONG_OR_SHORT_YEAR}",  # 01/03/27
    rf"{_DAY}\.?[-/ ]?{_MONTH_NAME},?[-/ ]?{_LONG_OR_SHORT_YEAR}",  # 1 mar 2027
    rf"{_MONTH_NAME}[- ]{_DAY},?[- ]{_YEAR}",  # march 1st, 2027
    rf"{_YEAR}[-/ ]{_MONTH_NAME}[-/ ]{_DAY}",  # 2027-mar-01
)
_DAY_PATTERNS = [re.compile(_WEEKDAY + spelling + _TIME_OF_DAY) for spelling in _DAY_SPELLINGS]
_PERIOD_SPELLINGS: dict[str, list[str]] = {
    "date": [],
    "week": [
        rf"{_YEAR}[-/ _]?(?:w|wk|cw|kw)? ?{_WEEK}",  # 2027-w09
        rf"(?:w|wk|cw|kw|week) ?{_WEEK}[-/ ,]+{_YEAR}",  # kw 9/2027
    ],
    "month": [
        rf"{_YEAR}[-/ _]?m?{_MONTH}",  # 2027-03
        rf"{_YEAR}\.(?P<month>\d\d)",  # 2027.03; not 2027.1, which is also what a spreadsheet makes of 2027.10
        rf"{_MONTH}[-/.]{_YEAR}",  # 3/2027
        rf"{_MONTH_NAME}[-/ ,']*{_LONG_OR_SHORT_YEAR}",  # mar-27
        rf"{_YEAR}[-/ ]?{_MONTH_NAME}",  # 2027 mar
    ],
    "quarter": [
        rf"{_YEAR}[-/ _]?{_QUARTER}",  # 2027-q1
        rf"{_QUARTER}[-/ ']*{_LONG_OR_SHORT_YEAR}",  # q1 27
    ],
    "year": [_YEAR],
}

_Groups = dict[str, str]  # the named groups of a pattern that took part in a match


class Reading(NamedTuple):
    """The dates that one label can mean.

    `01/03/2027` is 1 March with the day first, and 3 January with the month first. `13/03/2027` has no date with the
    month first. Most labels give the same date both ways, and a period such as `2027-Q2` gives its first day.
    """

    day_first: dt.date | None
    month_first: dt.date | None
    names_a_day: bool
    is_dotted: bool = False
    clock: dt.timedelta = dt.timedelta()  # since midnight
    zone: str | None = None  # as it is written: z, utc or +01:00

    @property
    def depends_on_order(self) -> bool:
        return self.day_first != self.month_first


@lru_cache(2**12)  # a lookup by period reads the same labels in every batch
def read_label(label: str, grain: str, week_numbers: str = "iso") -> Reading | None:
    """Read a label as a day, or else as a period of this grain. Return None if it is neither."""
    text = _CALENDAR_YEAR.sub(_four_digit_year, plain_number(fold(label)))
    for pattern in _DAY_PATTERNS:
        reading = _reading_of(pattern.fullmatch(text), names_a_day=True)
        if reading:
            return reading
    for spelling in _PERIOD_SPELLINGS[grain]:
        reading = _reading_of(re.fullmatch(spelling, text), names_a_day=False, week_numbers=week_numbers)
        if reading:
            return reading
    return None


def read_serial(label: str) -> Reading | None:
    """Read a spreadsheet's count of days: `46447` is 2027-03-01."""
    serial = _SERIAL.fullmatch(label.strip())
    if not serial:
        return None
    date = _SERIAL_EPOCH + dt.timedelta(days=int(serial[1]))
    return Reading(date, date, names_a_day=True)


def _four_digit_year(calendar_year: re.Match[str]) -> str:
    digits = calendar_year[1]
    return f"20{digits}" if len(digits) == 2 else digits


def _reading_of(match: re.Match[str] | None, names_a_day: bool, week_numbers: str = "iso") -> Reading | None:
    """Turn a match into dates. Return None without a match, or if there is no such date, as for 2027-02-30."""
    if match is None:
        return None
    groups = {name: text for name, text in match.groupdict().items() if text}
    if "left" in groups:
        day_first = _date(groups["year"], month=groups["right"], day=groups["left"])
        month_first = _date(groups["year"], month=groups["left"], day=groups["right"])
    elif "week" in groups:
        day_first = month_first = _start_of_week(int(groups["year"]), int(groups["week"]), week_numbers)
    else:
        day_first = month_first = _date(groups["year"], _month(groups), groups.get("day", 1))
    if day_first is None and month_first is None:
        return None
    return Reading(day_first, month_first, names_a_day, "dot" in groups, _clock(groups), groups.get("zone"))


def _month(groups: _Groups) -> int:
    """Return the first month that a label covers. An unknown name gives 0, which no date has."""
    if "month_name" in groups:
        return ANY_MONTH.get(groups["month_name"], 0)
    if "month" in groups:
        return int(groups["month"])
    if "quarter" in groups:
        return 3 * int(groups["quarter"]) - 2
    return 1


def _date(year: str, month: str | int, day: str | int) -> dt.date | None:
    century = 2000 if len(year) == 2 else 0
    try:
        return dt.date(century + int(year), int(month), int(day))
    except ValueError:
        return None


def _start_of_week(year: int, week: int, week_numbers: str) -> dt.date | None:
    """Return a week's first day within its year, or under `iso` its Monday. Return None if there is no such week."""
    if week_numbers == "iso":
        try:
            return dt.date.fromisocalendar(year, week, 1)
        except ValueError:
            return None
    new_year = dt.date(year, 1, 1)
    start = new_year + dt.timedelta(days=7 * (week - 1) - (new_year.weekday() - WEEK_STARTS[week_numbers]) % 7)
    return max(start, new_year) if week and start.year <= year else None


def _clock(groups: _Groups) -> dt.timedelta:
    if "clock" not in groups:
        return dt.timedelta()
    hour, minute, *seconds = map(float, groups["clock"].split(":"))
    if "am_or_pm" in groups:
        hour %= 12
        if groups["am_or_pm"] == "pm":
            hour += 12
    return dt.timedelta(hours=hour, minutes=minute, seconds=seconds[0] if seconds else 0.0)
