"""Other days that a table's periods may stand for than those that its settings give them, and how well each fits.

Weeks dated 7, 14 and 21 March are read from 7 to 27 March. If each date is a week's last day, they run from 1 to 21
March. Beside days from 1 to 21 March whose weekly sums follow these weeks closely, the second reading is the true one.
"""

import datetime as dt
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.data.periods.spans import Span
from reconciliation.sources.periods.civil import Period, month_start, period_of
from reconciliation.sources.periods.labels import WEEK_STARTS, read_label, read_serial
from reconciliation.text import words_of

_END = re.compile(r"(?<!week)end(?:ing|ed|e)?\b|\bw/?e\b|\bfin\b|\bbis\b")
_LEAST_MISFIT = 0.002  # rounding alone gives so much


class Timeline(NamedTuple):
    """A table's total in each of its periods."""

    first: Ints
    last: Ints
    totals: Floats

    @staticmethod
    def of(periods: Sequence[Period], totals: Floats) -> "Timeline":
        first, last = np.array([(period.days[0], period.days[-1]) for period in periods]).T
        return Timeline(first, last, totals)

    @property
    def span(self) -> Span:
        return int(self.first.min()), int(self.last.max())

    def summed_by(self, coarser: "Timeline") -> Floats:
        """Sum it by another's periods, with each total spread over its days. One that it covers in part gets NaN."""
        start, end = self.span
        by_day = self.totals / (self.last - self.first + 1)
        changes = np.zeros(end - start + 2)
        np.add.at(changes, self.first - start, by_day)
        np.add.at(changes, self.last - start + 1, -by_day)
        so_far = np.append(0, np.cumsum(np.cumsum(changes)))
        sums = so_far.take(coarser.last - start + 1, mode="clip") - so_far.take(coarser.first - start, mode="clip")
        return np.where((start <= coarser.first) & (coarser.last <= end), sums, np.nan)


class Reading(NamedTuple):
    """The days that a table's periods would have under one more setting."""

    timeline: Timeline
    setting: str
    value: str | int
    is_by_first_year: bool = False  # a fiscal year is named for the one in which it begins, which no setting reads


class Fit(NamedTuple):
    """How well two tables' totals follow each other."""

    misfit: float  # as a share of the totals
    periods: int  # that both cover
    has_same_span: bool

    def odds_against(self, other: "Fit") -> float:
        """Estimate how unlikely it is that chance makes this fit so much closer than the other. Below 1, it is not."""
        periods = min(self.periods, other.periods)
        return float(np.float64(other.misfit / self.misfit) ** min(max(periods - 1, 1), 12)) if periods else 1.0


def fit(finer: Timeline, coarser: Timeline) -> Fit:
    """Compare two tables. With three periods or more only the shape counts, since a team may just run high."""
    summed = finer.summed_by(coarser)
    is_covered = ~np.isnan(summed)
    summed, stated = summed[is_covered], coarser.totals[is_covered]
    if len(stated) > 2 and summed.sum():
        summed = summed * stated.sum() / summed.sum()
    misfit = abs(summed - stated).sum() / (abs(stated).sum() or 1)
    return Fit(max(float(misfit), _LEAST_MISFIT), len(stated), finer.span == coarser.span)


def is_named_by_end(column: str) -> bool:
    """Say whether a column's name is such as `Week Ending`, `W/E` or `Interval End`."""
    return bool(_END.search(words_of(column)))


def is_a_day(label: str) -> bool:
    """Say whether a label is a date, and not a number or a name such as `2027-W09`."""
    return bool(read_label(label, "date") or read_serial(label))


def readings_of_dated_weeks(weeks: Timeline, named_by: str) -> Iterator[Reading]:
    days, other_end = (-6, "last") if named_by == "first" else (6, "first")
    yield Reading(weeks._replace(first=weeks.first + days, last=weeks.last + days), "week_named_by", other_end)


def readings_of_iso_weeks(weeks: Timeline) -> Iterator[Reading]:
    numbers = [dt.date.fromordinal(day).isocalendar() for day in weeks.first.tolist()]
    for numbering in ("sunday", "monday"):
        starts = []
        for year, week, _ in numbers:
            first_week = period_of(month_start(year, 1), "week", WEEK_STARTS[numbering])
            starts.append(first_week.days[0] + 7 * (week - 1))
        first = np.array(starts)
        if not np.array_equal(first, weeks.first):
            yield Reading(weeks._replace(first=first, last=first + 6), "week_numbers", numbering)


def readings_of_civil_periods(periods: Timeline, grain: str) -> Iterator[Reading]:
    """Read months, quarters or years as those of fiscal years that begin in any month."""
    months = np.array([dt.date.fromordinal(day).month for day in periods.first.tolist()])
    for start in range(2, 13):
        yield Reading(_moved(periods, np.full(len(months), start - 13)), "fiscal_year_starts", start)
        if grain == "month":  # the year is fiscal, and the month beside it is civil
            yield Reading(_moved(periods, np.where(months >= start, -12, 0)), "fiscal_year_starts", start)
    for start in range(2, 13):
        moved = _moved(periods, np.full(len(months), start - 1))
        yield Reading(moved, "fiscal_year_starts", start, is_by_first_year=True)


def _moved(periods: Timeline, months: Ints) -> Timeline:
    def starts(days: Ints, later: int) -> Ints:
        dates = map(dt.date.fromordinal, days.tolist())
        return np.array(
            [month_start(date.year, date.month + step + later) for date, step in zip(dates, months.tolist())]
        )

    return periods._replace(first=starts(periods.first, 0), last=starts(periods.last, 1) - 1)
