"""Actuals that are stock counts. A day without sales has none, but a day without a count still has its stock."""

from collections.abc import Iterable

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, Ints, sums
from reconciliation.data.coverage import Coverage
from reconciliation.data.entries import Entries
from reconciliation.data.over_time import combined, own_period_numbers
from reconciliation.data.periods.divisions import Division
from reconciliation.data.periods.weeks import weekday

_WEEKEND = (5, 6)
_LEAST_COUNTED = 0.95  # of a period's working days, for its mean
_LEAST_ROWS = 0.95  # of those that a key has on a usual day of its period


def are_counted(counts: Coverage, first: Ints, last: Ints) -> Flags:
    """Flag the periods that have the counts which their `over_time` needs. Weekends and closed days need none."""
    counted = {day for period in counts.own_periods() for day in period.days}

    def is_needed(day: int) -> bool:
        return day in counted or not (weekday(day) in _WEEKEND or day in counts.time.closed_days)

    def is_counted(days: Iterable[int]) -> bool:
        has_count = [day in counted for day in days if is_needed(day)]
        if not has_count or counts.layout.over_time == "mean":
            return bool(has_count) and sum(has_count) >= _LEAST_COUNTED * len(has_count)
        return has_count[0 if counts.layout.over_time == "first" else -1]

    periods, numbers = np.unique(np.column_stack([first, last]), axis=0, return_inverse=True)
    return np.array([is_counted(range(start, end + 1)) for start, end in periods.tolist()], bool)[numbers]


def entries_of_counts(counts: Coverage, labels: list[str], division: Division) -> Entries:
    """Give the counts their keys and shares. Of a week in two months, a closing stock counts for the earlier alone."""
    entries, over_time = combined(counts, counts.entries(labels, [division])), counts.layout.over_time
    is_kept = np.ones(len(entries.classes), bool)
    if over_time != "mean":
        is_kept[slice(1, None) if over_time == "last" else slice(-1)] = np.diff(entries.classes) > 0
    codes, periods = entries.keys.columns[division.grain]
    days = [entries.periods[key].days or [0] for key in periods.to_pylist()]
    is_known = are_counted(counts, np.array([span[0] for span in days]), np.array([span[-1] for span in days]))
    kept, shares = np.flatnonzero(is_kept), entries.shares * is_known[codes]
    return Entries(entries.classes[kept], entries.keys.take(kept), shares[kept], entries.periods)


def share_of_each_day(counts: Coverage, longer: Ints) -> Floats:
    """Give each class one over the number of days with counts in its `longer` period."""
    own = own_period_numbers(counts)
    _, once = np.unique(longer.astype(np.int64) * (own.max() + 1) + own, return_index=True)
    return 1 / sums(longer[once], np.ones(len(once)), longer.max() + 1)[longer]


def lack_of_rows(usual: Floats, shares: Floats) -> Floats:
    """Weigh each row so that a key's sum is above zero if its decisive day has fewer rows than its usual one."""
    return _LEAST_ROWS * usual - shares
