"""Finds the days that a column of dates covers, which can be more or fewer than it lists."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from itertools import pairwise

from reconciliation.data.periods.weeks import weekday
from reconciliation.sources.periods.civil import Period, period_of

Span = tuple[int, int]  # the first and last day
DAYS_IN = {"week": range(7, 8), "month": range(28, 32), "quarter": range(89, 93), "year": range(365, 367)}
_CLOCK_CHARACTERS = len("HH:MM:SS")


def span_of(periods: Iterable[Period]) -> Span | None:
    """Return the first and last day of some periods, or None if they name no days."""
    days = []
    for period in periods:
        if period.first is not None:
            days.append(period.first)
        if period.last is not None:
            days.append(period.last)
    return (min(days), max(days)) if days else None


def reaches_out(period: Period, span: Span | None) -> bool:
    """Tell whether some day of a period is outside the span. That is never so for a period that names no days."""
    days = period.days
    if not span or not days:
        return False
    first, last = span
    return bool(days[0] < first or days[-1] > last)


def lies_outside(period: Period, span: Span | None) -> bool:
    """Tell whether all days of a period are outside the span. That is never so for a period that names no days."""
    days = period.days
    if not span or not days:
        return False
    first, last = span
    return bool(days[-1] < first or days[0] > last)


def apparent_grain(days: Sequence[int]) -> str:
    """Return the grain that sorted dates really name, even if some of its periods are absent.

    2027-01-01, 02-01, 03-01 and 05-01 are months: at least half of the steps are a month, and no month has two dates.
    """
    if len(days) <= 2:
        return "date"
    steps = [later - earlier for earlier, later in pairwise(days)]
    for grain, lengths in DAYS_IN.items():
        usual_steps = [step for step in steps if step in lengths]
        if len(usual_steps) < len(steps) / 2:
            continue
        if len(usual_steps) == len(steps) or _is_one_date_a_period(days, grain, min(steps)):
            return grain
    return "date"


def _is_one_date_a_period(days: Sequence[int], grain: str, shortest_step: int) -> bool:
    if grain == "week":
        return len(set(map(weekday, days))) == 1
    if shortest_step < DAYS_IN[grain][0]:
        return False
    return len({period_of(day, grain) for day in days}) == len(days)


def closed_weekdays(days: Sequence[int], closed_days: Collection[int] = ()) -> set[int]:
    """Return the weekdays that pass between the first and the last of some sorted days, and never have a row."""
    first_weeks = range(days[0], min(days[-1], days[0] + 7 * (1 + len(closed_days))))
    return {weekday(day) for day in first_weeks if day not in closed_days} - set(map(weekday, days))


def span_of_dates(days: Sequence[int], closed_days: Collection[int]) -> Span:
    """Return the days that sorted dates cover. Dates that name months, quarters or years cover those in full.

    A closed day beyond either end is covered too, since the table says that nothing happens on it. So a table without
    Sundays that ends on Saturday 2027-07-31 also covers 1 August.
    """
    first = days[0]
    last = days[-1]
    grain = apparent_grain(days)
    if grain not in ("date", "week"):
        return period_of(first, grain).days[0], period_of(last, grain).days[-1]
    return with_closed_days((first, last), closed_days, closed_weekdays(days, closed_days))


def with_closed_days(span: Span, days: Collection[int], weekdays: Collection[int] = ()) -> Span:
    """Widen a span by the closed days and weekdays that adjoin it."""
    first, last = span
    while first - 1 in days or weekday(first - 1) in weekdays:
        first -= 1
    while last + 1 in days or weekday(last + 1) in weekdays:
        last += 1
    return first, last


def whole_days(moments: Iterable[Period], span: Span) -> Span:
    """Take from a span a first day that begins later than all the others, and a last day that ends sooner.

    If hourly rows run from 08:00 to 20:00, but begin at 14:00 on 2027-03-01, the whole days begin on 2 March.
    """
    clocks_by_day = defaultdict(list)
    for moment in moments:
        _, _, clock = moment.key.partition(" ")
        clocks_by_day[moment.days[0]].append(clock[:_CLOCK_CHARACTERS])
    days = sorted(clocks_by_day)
    if len(days) < 2:
        return span

    first, last = span
    first_opening, *other_openings = [min(clocks_by_day[day]) for day in days]
    *other_closings, last_closing = [max(clocks_by_day[day]) for day in days]
    if first_opening > max(other_openings) and _keep_regular_hours(other_openings):
        first = days[0] + 1
    if last_closing < min(other_closings) and _keep_regular_hours(other_closings):
        last = days[-1] - 1
    return first, last


def _keep_regular_hours(clocks: Sequence[str]) -> bool:
    """Tell whether the times repeat. Timestamps of single sales do not, and say nothing of a day being cut short."""
    return len(set(clocks)) <= (len(clocks) + 1) // 2
