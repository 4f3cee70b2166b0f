"""Recognises weeks that a planning system cuts at a month's end.

The week from Monday 2027-03-29 then has two parts: 29 to 31 March, and 1 to 4 April. A table shows that in one of two
ways. Either the second part has a date of its own, 2027-04-01, or the week stands once beside each month. The day on
which a second part begins is a cut.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

from reconciliation.sources.periods.civil import Period, iso, period_of


class WeekPart(NamedTuple):
    """A part of a week, known by the whole week and by any one day of the part."""

    week: Period
    day: int


def weekday(day: int) -> int:
    """Return a day's place in the week, where Monday is 0."""
    return (day - 1) % 7


def naming_day(days: Sequence[int], named_by: str) -> int:
    """Return the first or the last of some days, as the plan's `week_named_by` says."""
    return days[0] if named_by == "first" else days[-1]


def whole_weeks(named: Sequence[Period], named_by: str) -> dict[str, Period] | None:
    """Return the whole week that each label lies in: among Mondays, 2027-04-01 lies in the week from 2027-03-29.

    Return None if the labels are on different weekdays for another reason than a cut.
    """
    uncut = [week for week in named if not _is_named_by_edge_of_month(week, named_by)]
    week_starts = {weekday(week.days[0]) for week in uncut or named}
    if len(week_starts) > 1:
        return None
    [week_start] = week_starts
    return {week.key: period_of(naming_day(week.days, named_by), "week", week_start) for week in named}


def _is_named_by_edge_of_month(week: Period, named_by: str) -> bool:
    day = naming_day(week.days, named_by)
    return day == naming_day(period_of(day, "month").days, named_by)


def month_cuts(parts: Sequence[WeekPart], dated_apart: Collection[Period]) -> frozenset[int]:
    """Return the days on which a second part begins. `dated_apart` are the weeks with a part that has its own date."""
    month_starts = {}  # of the weeks that lie in two months
    sides_seen = defaultdict(set)
    for week, day in parts:
        month_start = period_of(week.days[-1], "month").days[0]
        if month_start > week.days[0]:
            month_starts[week] = month_start
            sides_seen[week].add("second" if day >= month_start else "first")
    cuts = {start for week, start in month_starts.items() if len(sides_seen[week]) == 2 or week in dated_apart}

    # The first and last week show one part at most. They are cut if all the others are.
    weeks = [part.week for part in parts]
    outer_weeks = (min(weeks), max(weeks))
    if cuts and all(start in cuts or week in outer_weeks for week, start in month_starts.items()):
        return frozenset(month_starts.values())
    return frozenset(cuts)


def week_part(week: Period, day: int, cuts: Collection[int]) -> Period:
    """Return the part of a week that holds the day, which is the whole week if no cut lies within it."""
    first = week.days[0]
    last = week.days[-1]
    for cut in week.days[1:]:
        if cut not in cuts:
            continue
        if day >= cut:
            first = cut
        else:
            last = cut - 1
    return Period(iso(first), first, last)
