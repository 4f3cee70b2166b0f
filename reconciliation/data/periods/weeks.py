"""Weeks that a planning system cuts at a month's end."""

from collections import defaultdict
from collections.abc import Collection, Sequence

from reconciliation.sources.periods.spellings import Period, iso, period_of


def weekday(day: int) -> int:
    """Monday is 0."""
    return (day - 1) % 7


def whole_weeks(named: Sequence[Period], named_by: str) -> dict[str, Period] | None:
    """The week that each label lies in. None if labels are on different weekdays for another reason than a cut."""
    end = 0 if named_by == "first" else -1
    at_month_end = {week.key for week in named if week.days[end] == period_of(week.days[end], "month").days[end]}
    starts = {weekday(week.days[0]) for week in named if week.key not in at_month_end}
    starts = starts or {weekday(week.days[0]) for week in named}
    if len(starts) > 1:
        return None
    [start] = starts
    return {week.key: period_of(week.days[end], "week", start) for week in named}


def _month_start_within(week: Period) -> int | None:
    start = period_of(week.days[-1], "month").days[0]
    return start if start > week.days[0] else None


def month_cuts(parts: Sequence[tuple[Period, int]], dated_apart: Collection[Period]) -> frozenset[int]:
    """The days on which a second part begins, given a day of each part, and the weeks with a part dated on its own."""
    sides = defaultdict(set)
    for week, day in parts:
        if start := _month_start_within(week):
            sides[week, start].add(day >= start)
    cut = {start for (week, start), found in sides.items() if len(found) == 2 or week in dated_apart}
    # The first and last week show one part at most. They are cut if all the others are.
    ends = min(week for week, _ in parts), max(week for week, _ in parts)
    if cut and all(start in cut or week in ends for week, start in sides):
        cut = {start for _, start in sides}
    return frozenset(cut)


def week_part(week: Period, day: int, cuts: Collection[int]) -> Period:
    """The part of a week that holds the day."""
    first, last = week.days[0], week.days[-1]
    for cut in (one for one in week.days[1:] if one in cuts):
        first, last = (cut, last) if day >= cut else (first, cut - 1)
    return Period(iso(first), first, last)
