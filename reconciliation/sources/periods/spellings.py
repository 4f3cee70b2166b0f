"""Reads a column of time labels as periods.

A column is read as a whole, since one label can leave things open: `01/03/2027` is 1 March beside `13/03/2027`, and
3 January beside `03/13/2027`.
"""

import datetime as dt
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from reconciliation.errors import Refused
from reconciliation.plan import Time
from reconciliation.sources.periods.civil import Period, iso, period_of
from reconciliation.sources.periods.fiscal_years import fiscal_period
from reconciliation.sources.periods.labels import MONTH_NUMBERS, WEEK_STARTS, Reading, read_label, read_serial
from reconciliation.sources.periods.stamps import end_intervals, interval_starts, past_midnight
from reconciliation.sources.periods.zones import Timestamp, comes_twice, local_times
from reconciliation.text import fold, listed, plain_number, shown

__all__ = [
    "MONTH_NUMBERS",
    "Period",
    "iso",
    "looks_like_period",
    "parse_periods",
    "parse_times",
    "period_of",
    "with_year",
]
WEEK_NUMBERS_ADVICE = "If week 1 holds 1 January, as in a spreadsheet, set `week_numbers: sunday` or `monday`."


class _Moment(NamedTuple):
    local_time: dt.datetime  # where its interval begins
    names_a_day: bool  # true of 2027-03-01, and not of 2027-W09
    as_written: dt.datetime  # which under `stamps: end` is where it ends


def looks_like_period(label: str, grain: str, week_numbers: str = "iso") -> bool:
    """Tell whether a label spells a day, or a period of this grain. A spreadsheet's count of days does not count."""
    return read_label(label, grain, week_numbers) is not None


def names_a_period(label: str, grain: str, time: Time) -> bool:
    """Tell the same under a table's settings, which can give days to labels such as `FY28 Q1`."""
    if time.fiscal_year_starts and fiscal_period(label, grain, time.fiscal_year_starts):
        return True
    return looks_like_period(label, grain, time.week_numbering)


def with_year(label: str, year: str, grain: str, time: Time, where: str) -> str:
    """Put a month, week or quarter that goes by its number or name into a year.

    In 2027, the months `Mar` and `3` become `2027-M3`. `P03` names no days, and becomes `2027 P03`.
    """
    letter = grain[0].upper()
    folded = fold(label)
    number = MONTH_NUMBERS.get(folded) or plain_number(folded).removeprefix(letter.lower())
    whole_year = fiscal_period(year, "year", time.year_start) if time.fiscal_year_starts else None
    year_name = whole_year.key if whole_year else plain_number(year)
    spelling = f"{year_name}-{letter}{number}"
    if whole_year and time.year_start > 1 and grain != "quarter":
        if folded not in MONTH_NUMBERS and str(number).isdigit():
            raise _unclear_number(label, grain, where)
        return f"{year_name} {label}"
    return spelling if names_a_period(spelling, grain, time) else f"{year} {label}"


def _unclear_number(label: str, grain: str, where: str) -> Refused:
    remedies = {
        "month": "Write a name such as Apr, or P01 for the first month of the fiscal year.",
        "week": "Date the weeks, or take `fiscal_year_starts` out and give a calendar under `lookups`.",
    }
    return Refused(
        f"{where} has numbers such as {shown(label)} beside a fiscal year, which could count from January or from that "
        f"year's start. {remedies[grain]} If this table's years are civil, set `fiscal_year_starts: 1` for it."
    )


def parse_periods(labels: Sequence[str], grain: str, time: Time, where: str) -> list[Period]:
    """Return the period of each distinct label of a column. Labels that name no days, such as P01, stay labels."""
    if time.fiscal_year_starts:
        named = [period for label in labels if (period := fiscal_period(label, grain, time.fiscal_year_starts))]
        if len(named) == len(labels):
            return named
    moments = _read_column(labels, grain, time, where)
    if not moments:
        return [Period(label) for label in labels]
    if grain == "week":
        return _weeks(moments, time)
    if time.year_start > 1 and grain in ("quarter", "year") and not all(moment.names_a_day for moment in moments):
        unread = [shown(label) for label in labels if not fiscal_period(label, grain, time.year_start)]
        raise Refused(
            f"{where} has labels that are not a fiscal {grain}: {listed(unread)}. Correct them, or set "
            "`fiscal_year_starts: 1` for the table if its years are civil."
        )
    days = [moment.local_time.toordinal() for moment in moments]
    periods = [period_of(day, grain, year_start=time.year_start) for day in days]
    if _name_civil_periods(days, periods):
        return periods
    # These are fiscal periods that are named by a day. Two can begin in one month, as on 2027-01-03 and 2027-01-31.
    return [period if day == period.first else Period(iso(day)) for day, period in zip(days, periods)]


def parse_times(labels: Sequence[str], time: Time, where: str) -> list[Period]:
    """Return each timestamp as a part of its day, with a key such as `2027-03-01 14:00:00`.

    The hour that autumn has twice keeps its offset: `2027-10-31 02:00:00+02:00` and `2027-10-31 02:00:00+01:00`.
    """
    moments = [moment.local_time for moment in _read_column(labels, "date", time, where)]
    distinct = {(moment.replace(tzinfo=None), moment.utcoffset()) for moment in moments}
    offset_counts = Counter(wall_time for wall_time, _ in distinct)
    periods = []
    for moment in moments:
        wall_time = moment.replace(tzinfo=None)
        spelt = moment if offset_counts[wall_time] > 1 else wall_time
        day = moment.toordinal()
        periods.append(Period(spelt.isoformat(" "), day, day))
    return periods


def labels_that_come_twice(labels: Sequence[str], time: Time) -> list[str]:
    """Pick the times without an offset that the clocks of the plan's zone show twice, as they go back in autumn."""
    if time.zone is None:
        return []
    moments = _read_column(labels, "date", time, "")
    return [
        label
        for label, moment in zip(labels, moments)
        if comes_twice(moment.local_time, time.zone) or comes_twice(moment.as_written, time.zone)
    ]


def _weeks(moments: Sequence[_Moment], time: Time) -> list[Period]:
    """Give each week its seven days. If a table has both parts of the week that New Year cuts, each has its own."""
    days = [moment.local_time.toordinal() for moment in moments]
    week_start = WEEK_STARTS[time.week_numbering]
    numbered = {day for day, moment in zip(days, moments) if not moment.names_a_day}
    whole_weeks = {day: period_of(day, "week", week_start).days for day in numbered}
    cuts = {week[0]: day for day, week in whole_weeks.items() if day != week[0] and week[0] in numbered}
    periods = []
    for day, moment in zip(days, moments):
        if moment.names_a_day:
            first = day - 6 if time.week_named_by == "last" else day
            last = first + 6
        else:
            first = day if day in cuts.values() else whole_weeks[day][0]
            last = cuts[day] - 1 if day in cuts else whole_weeks[day][-1]
        periods.append(Period(iso(first), first, last))
    return periods


def _name_civil_periods(days: Sequence[int], periods: Sequence[Period]) -> bool:
    """Tell whether each day begins or ends its period, or all are the same day of a month, such as the 15th."""
    if all(day in (period.first, period.last) for day, period in zip(days, periods)):
        return True
    days_of_month = {dt.date.fromordinal(day).day for day in days}
    return len(days_of_month) == 1


def _read_column(labels: Sequence[str], grain: str, time: Time, where: str) -> list[_Moment]:
    """Return each label's local time, or nothing if no label names any days. A mixture is refused."""
    readings = []
    unread = []
    for label in labels:
        reading = read_label(label, grain, time.week_numbering) or read_serial(label)
        if reading is None:
            unread.append(label)
        else:
            readings.append(reading)
    if not readings:
        return []
    if unread:
        raise Refused(
            f"{where} has labels that are not a {grain}: {listed(map(shown, unread))}. "
            f"Correct them, or leave their rows out with `exclude` if they are totals.{_hint(unread, grain, time)}"
        )
    dates = _dates_in_one_order(readings, labels, grain, time, where)
    stamps = [
        Timestamp(label, date, reading.clock, reading.zone) for label, date, reading in zip(labels, dates, readings)
    ]
    are_ends = grain == "date" and end_intervals(stamps, time.stamps == "end")
    written = local_times(list(map(past_midnight, stamps)) if are_ends else stamps, time.zone, where)
    starts = interval_starts(written) if are_ends else written
    return [_Moment(start, reading.names_a_day, moment) for start, reading, moment in zip(starts, readings, written)]


def _hint(unread: Sequence[str], grain: str, time: Time) -> str:
    if grain == "week" and time.week_numbering == "iso" and looks_like_period(unread[0], grain, "sunday"):
        return f" ISO has no such week. {WEEK_NUMBERS_ADVICE}"
    return ""


def _dates_in_one_order(
    readings: Sequence[Reading], labels: Sequence[str], grain: str, time: Time, where: str
) -> list[dt.date]:
    """Choose one order of day and month for the whole column, and return the dates in that order."""
    day_first = [reading.day_first for reading in readings if reading.day_first]
    month_first = [reading.month_first for reading in readings if reading.month_first]
    candidates = []
    if len(day_first) == len(readings) and time.day_first in (None, True):
        candidates.append(day_first)
    if len(month_first) == len(readings) and time.day_first in (None, False) and month_first not in candidates:
        candidates.append(month_first)
    if len(candidates) == 2:
        plausible = [dates for dates in candidates if _are_plausible(dates, grain)]
        candidates = plausible or candidates
    if len(candidates) == 1:
        return candidates[0]
    if candidates and all(reading.is_dotted for reading in readings if reading.depends_on_order):
        return day_first  # no country writes 03.01.2027 for the first of March

    doubtful = [shown(label) for label, reading in zip(labels, readings) if reading.depends_on_order]
    if candidates:
        raise Refused(
            f"{where} has dates that could be day first or month first: {listed(doubtful, 3)}. "
            "Set `day_first: true` or `day_first: false` for the table, or under `time` for all of them."
        )
    raise Refused(
        f"{where} has dates that do not all fit one order of day and month: {listed(doubtful, 3)}. "
        "Check `day_first`, or write them as YYYY-MM-DD."
    )


def _are_plausible(dates: Sequence[dt.date], grain: str) -> bool:
    """Tell whether the dates can each name a period of this grain.

    As months, `01/03/2027` and `01/04/2027` are March and April. With the month first, both would be in January.
    """
    if grain == "date":
        return True
    if grain == "week":
        # A week that is cut at a month's end has a part that begins on the first, on any weekday.
        uncut = [date for date in dates if date.day > 1] or dates
        return len({date.weekday() for date in uncut}) == 1
    periods = {period_of(date.toordinal(), grain).key for date in dates}
    return len(periods) == len(set(dates))
