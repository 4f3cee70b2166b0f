"""`over_time`: how much each of a table's periods counts toward a longer one, if they do not simply add up.

The week of 29 March has three days in March, and four in April. It counts so much toward each:

    over_time   March   April
    sum         3/7     4/7
    mean        3/31    4/30
    last        1       0
    first       0       1

The last period is the table's, and not each series' own. A series that has ended before it counts as zero.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from reconciliation.compute.arrays import Floats, Ints, inverse, sums
from reconciliation.data.coverage import Coverage
from reconciliation.data.entries import Entries
from reconciliation.data.periods.calendars import how_to_date
from reconciliation.data.periods.spans import Span, reaches_out
from reconciliation.errors import Refused
from reconciliation.plan import GRAINS
from reconciliation.sources.periods.spellings import Period


def is_summed(coverage: Coverage) -> bool:
    return coverage.layout.over_time == "sum" or coverage.grain is None


def needed_days(over_time: str, period: Period) -> Sequence[int]:
    """List the days that a period's figure needs. A closing stock needs only the last."""
    return {"first": period.days[:1], "last": period.days[-1:]}.get(over_time, period.days)


def lacks_days(over_time: str, period: Period, span: Span | None) -> bool:
    """Say whether the period's figure needs a day outside the span."""
    if span and period.days and over_time in ("first", "last"):
        return not span[0] <= needed_days(over_time, period)[0] <= span[1]
    return reaches_out(period, span)


def absent_days(coverage: Coverage) -> set[int]:
    """Find the days between its periods for which a table has no rows at all, although it is not closed."""
    if is_summed(coverage) or coverage.apparent_grain != coverage.grain:
        return set()
    absent: set[int] = set()
    spans = sorted((period.days[0], period.days[-1]) for period in coverage.own_periods() if period.first)
    for (_, last_day), (next_day, _) in pairwise(spans):
        if coverage.open_days_between(last_day, next_day):
            absent.update(range(last_day + 1, next_day))
    return absent


def uncovered(coverage: Coverage, periods: Iterable[Period], span: Span | None) -> list[Period]:
    """Pick the periods for which a table can give no figure."""
    over_time, absent = coverage.layout.over_time, absent_days(coverage)
    return [
        period
        for period in periods
        if lacks_days(over_time, period, span) or (absent and not absent.isdisjoint(needed_days(over_time, period)))
    ]


def combined(coverage: Coverage, entries: Entries) -> Entries:
    """Give the entries their shares under the table's `over_time`. They must be of all its series."""
    if is_summed(coverage):
        return entries
    longer, _ = entries.keys.select(key for key in entries.keys.columns if key in GRAINS).distinct()
    return replace(entries, shares=combined_shares(coverage, entries.classes, longer, entries.shares))


def combined_shares(coverage: Coverage, classes: Ints, longer: Ints, shares: Floats) -> Floats:
    """Each of the classes lies by a share of its days in a numbered `longer` period. Give how much it counts there."""
    counted = _shares(coverage, classes, longer, shares)
    if not coverage.is_dated and (counted != shares).any():
        grain = coverage.grain or ""
        raise Refused(
            f"{coverage.table} has `over_time: {coverage.layout.over_time}`, but its "
            f"`{coverage.layout.name_of(grain)}` labels name no days, so their order and length are not known. "
            f"{how_to_date(grain)}"
        )
    return counted


def shares_in_horizon(coverage: Coverage) -> Floats:
    """Give how much each class counts toward the one figure that a report shows for all the table's periods."""
    whole = np.broadcast_to(1.0, coverage.size)
    if is_summed(coverage):
        return whole
    return _shares(coverage, np.arange(coverage.size), np.zeros(coverage.size, np.int32), whole)


def own_period_numbers(coverage: Coverage) -> Ints:
    """Number the classes by their period, or by their time of day if they have one."""
    return (coverage.times_of_day or coverage.times[coverage.grain or ""]).keys.codes


def _shares(coverage: Coverage, classes: Ints, longer: Ints, shares: Floats) -> Floats:
    periods = coverage.times_of_day.each() if coverage.times_of_day else coverage.own_periods()
    own, size = own_period_numbers(coverage)[classes], int(longer.max()) + 1
    if coverage.layout.over_time == "mean":
        lengths = np.array([1 if coverage.times_of_day else len(period.days) or 1 for period in periods])
        days = shares * lengths[own]
        _, once = np.unique(longer.astype(np.int64) * len(periods) + own, return_index=True)
        in_all = sums(longer[once], days[once], size)[longer]
        return np.divide(days, in_all, out=np.zeros(len(days)), where=in_all > 0)
    in_order = sorted(range(len(periods)), key=lambda code: (periods[code].first or 0, periods[code].key))
    rank = inverse(np.array(in_order if coverage.layout.over_time == "last" else in_order[::-1]))[own]
    highest = np.zeros(size, rank.dtype)
    np.maximum.at(highest, longer[shares > 0], rank[shares > 0])
    return ((rank == highest[longer]) & (shares > 0)).astype(np.float64)
