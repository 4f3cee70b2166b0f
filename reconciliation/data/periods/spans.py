"""The days that a column of dates stands for."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from reconciliation.data.periods.weeks import weekday
from reconciliation.sources.periods.spellings import Period, period_of

Span = tuple[int, int]  # the first and last day
_STEPS = {"week": range(7, 8), "month": range(28, 32), "quarter": range(89, 93), "year": range(365, 367)}


def span_of(periods: Iterable[Period]) -> Span | None:
    days = [day for period in periods for day in period[1:] if day is not None]
    return (min(days), max(days)) if days else None


def reaches_out(period: Period, span: Span | None) -> bool:
    """A period that names no days never does."""
    return bool(span and period.days and (period.days[0] < span[0] or period.days[-1] > span[1]))


def lies_outside(period: Period, span: Span | None) -> bool:
    return bool(span and period.days and (period.days[-1] < span[0] or period.days[0] > span[1]))


def apparent_grain(days: Sequence[int]) -> str:
    """Dates, in order, can really name weeks or months, even if some of those are absent."""
    steps = [later - earlier for earlier, later in zip(days, days[1:])]
    for grain, usual in _STEPS.items() if len(days) > 2 else ():
        is_one_each = (
            len(set(map(weekday, days))) == 1
            if grain == "week"
            else min(steps) >= usual[0] and len({period_of(day, grain) for day in days}) == len(days)
        )
        if sum(step in usual for step in steps) >= len(steps) / 2 and (is_one_each or set(steps) <= set(usual)):
            return grain
    return "date"


def closed_weekdays(days: Sequence[int]) -> set[int]:
    """Those that pass between the first day and the last, and never have a row."""
    return set(map(weekday, range(days[0], min(days[-1], days[0] + 7)))) - set(map(weekday, days))


def span_of_dates(days: Sequence[int]) -> Span:
    """A closed day beyond either end is covered too: the table says that nothing happens on it."""
    first, last, closed = days[0], days[-1], closed_weekdays(days)
    if (grain := apparent_grain(days)) not in ("date", "week"):
        return period_of(first, grain).days[0], period_of(last, grain).days[-1]
    while weekday(first - 1) in closed:
        first -= 1
    while weekday(last + 1) in closed:
        last += 1
    return first, last


def whole_days(moments: Iterable[Period], span: Span) -> Span:
    """The span without a first day that begins later, or a last that ends sooner, than all the others."""
    clocks = defaultdict(list)
    for moment in moments:
        clocks[moment.days[0]].append(moment.key.partition(" ")[2][:8])
    days = sorted(clocks)
    opening, closing = [min(clocks[day]) for day in days], [max(clocks[day]) for day in days]
    # Timestamps of single sales keep to no hours, and say nothing of the kind.
    begins_late = len(days) > 1 and opening[0] > max(opening[1:]) and _is_regular(opening[1:])
    ends_early = len(days) > 1 and closing[-1] < min(closing[:-1]) and _is_regular(closing[:-1])
    return days[0] + 1 if begins_late else span[0], days[-1] - 1 if ends_early else span[1]


def _is_regular(clocks: Sequence[str]) -> bool:
    return len(set(clocks)) <= (len(clocks) + 1) // 2
