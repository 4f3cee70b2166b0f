"""Days that the actuals lack. An absent row counts as no sales only where days without a sale are to be expected."""

import datetime as dt
from collections.abc import Collection, Sequence

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, Ints, sums
from reconciliation.data.periods.weeks import weekday
from reconciliation.sources.periods.civil import iso
from reconciliation.text import listed

_HOLIDAYS = {(1, 1), (12, 25), (12, 26)}  # by month and day: shops close on these in most of the world
_WEEKEND = (5, 6)
FEW_UNITS = 5  # a day's count that is this small on average can well be zero
_LEAST_PERIODS = 3  # with rows, to tell what a series usually sells
_MOSTLY_FULL = 0.7


def missing_days(first: Ints, last: Ints, closed_days: Collection[int]) -> Ints:
    """List the days between the first of some periods and the last that none covers, other than closed days."""
    if not len(first):
        return np.zeros(0, int)
    start = first.min()
    length = last.max() - start + 1
    opened = np.bincount(first - start, minlength=length + 1) - np.bincount(last - start + 1, minlength=length + 1)
    has_rows = np.cumsum(opened)[:length] > 0
    days = start + np.arange(length)
    return days[~has_rows & ~_is_closed(days, has_rows) & ~np.isin(days, list(closed_days))]


def are_sales_rare(first: Ints, last: Ints, totals: Floats, missing: Ints) -> bool:
    """Say whether the missing days are just days without a sale. The other arguments go by class.

    That is so if a day sells only a few units, or if sales are lumpy and gaps come every few days.
    """
    if not len(missing) or (first < last).any():
        return False
    days, day = np.unique(first, return_inverse=True)
    by_day = sums(day, totals, len(days))
    if (by_day % 1 == 0).all() and abs(by_day).mean() < FEW_UNITS:
        return True
    gaps = len(np.unique(np.searchsorted(days, missing[(days[0] < missing) & (missing < days[-1])])))
    return bool(gaps > max(len(days) / 10, 1) and by_day.std() > abs(by_day.mean()) / 2)


def _is_closed(days: Ints, has_rows: Flags) -> Flags:
    """Flag the holidays, and the weekdays that mostly have no rows. A week without any row says nothing of those."""
    weekdays = np.array([weekday(day) for day in days.tolist()])
    week = (days - weekdays - days[0] + weekdays[0]) // 7
    is_telling = (np.bincount(week, has_rows) > 0)[week]
    absent = np.bincount(weekdays, is_telling & ~has_rows, 7)
    present = np.bincount(weekdays, has_rows, 7)
    is_closed = (absent > present) & (absent > 1)
    is_closed[list(_WEEKEND)] |= present[list(_WEEKEND)] == 0
    dates = map(dt.date.fromordinal, days.tolist())
    return is_closed[weekdays] | np.array([(date.month, date.day) in _HOLIDAYS for date in dates])


def missing_by_series(series: Ints, first: Ints, totals: Floats, count: int) -> Floats:
    """Estimate what each of `count` series has sold in the periods that others have rows for, and that it lacks.

    The arguments go by class. A series that sells 9, 11 and 10 on three days and has no row for the fourth lacks 10.
    It lacks nothing before its first row, or on a weekday that it never has, or if its sales come and go.
    """
    periods, period = np.unique(first, return_inverse=True)
    if not len(periods) or count * len(periods) > len(series) / _MOSTLY_FULL**2:
        return np.zeros(count)  # the file leaves out the rows without sales
    cells, shape = series * len(periods) + period, (count, len(periods))
    sold = sums(cells, totals, count * len(periods)).reshape(shape)
    has_rows = np.bincount(cells, minlength=sold.size).reshape(shape) > 0
    is_absent = ~has_rows & (np.cumsum(has_rows, axis=1) > 0)
    weekdays = np.array([weekday(day) for day in periods.tolist()])
    for day in set(weekdays):
        alike = weekdays == day
        if alike.sum() > 1 or day in _WEEKEND:
            is_absent[:, alike] &= has_rows[:, alike].any(axis=1, keepdims=True)
    present = np.maximum(has_rows.sum(axis=1), 1)
    mean = sold.sum(axis=1) / present
    variance = (sold**2).sum(axis=1) / present - mean**2
    is_steady = (present >= _LEAST_PERIODS) & (mean > 0) & (variance < (mean / 2) ** 2)
    is_steady &= (mean >= FEW_UNITS) | (sold % 1 != 0).any(axis=1)
    return np.where(is_steady, mean * is_absent.sum(axis=1), 0)


def days_in_words(days: Sequence[int]) -> str:
    """Name some days in order, as in `2027-02-01, 2027-02-05 to 2027-02-10`."""
    runs = np.split(np.array(days), np.flatnonzero(np.diff(days) > 1) + 1)
    return listed((iso(run[0]) if len(run) == 1 else f"{iso(run[0])} to {iso(run[-1])}" for run in runs), 3, len(runs))
