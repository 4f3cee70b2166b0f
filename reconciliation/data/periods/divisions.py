"""Says what a table or a tie means by the labels of one grain."""

from collections import Counter
from dataclasses import dataclass

from reconciliation.data.periods.columns import OF_THE_YEAR
from reconciliation.data.periods.fiscal import Fiscal
from reconciliation.data.periods.intervals import Intervals
from reconciliation.data.periods.weeks import week_part
from reconciliation.plan import Time
from reconciliation.sources.periods.civil import Period, period_of

OUTSIDE = Period("outside the calendar", 0, 0)


@dataclass(frozen=True)
class Division:
    """A way in which days fall into periods. Two tables are tied on a period only under one division.

    2027-04-02 lies in April under the civil division of months, and may lie in March under a fiscal one.
    """

    grain: str
    week_start: int = 0  # Monday is 0
    cuts: frozenset[int] = frozenset()  # the days on which the second part of a week begins
    fiscal: Fiscal | None = None
    year_start: int = 1  # the month in which quarters and years begin
    by_time_of_day: bool = False
    intervals: Intervals | None = None  # to which the times of day are summed, if they are regular

    @staticmethod
    def named(grain: str, time: Time) -> "Division":
        """Give the division by which labels mean just what they name, under a table's settings."""
        return Division(grain, year_start=time.year_start if grain in OF_THE_YEAR else 1)

    def meant(self, named: Period) -> Period:
        """Return the period that a label means here, from the one that it names in the civil calendar."""
        if self.fiscal is None:
            return named
        if named.key in self.fiscal.periods:
            return self.fiscal.periods[named.key]
        if named.key in self.fiscal.beyond:
            return self.fiscal.beyond[named.key]
        return Period(named.key)

    def period_of(self, day: int) -> Period | None:
        """Return a day's period. A fiscal calendar gives None for a day that it skips, and OUTSIDE past its ends."""
        if self.fiscal is None:
            period = period_of(day, self.grain, self.week_start, self.year_start)
            return week_part(period, day, self.cuts) if self.cuts else period
        if day in self.fiscal.label_of:
            return self.fiscal.periods[self.fiscal.label_of[day]]
        first, last = self.fiscal.span
        return None if first < day < last else OUTSIDE

    def shares(self, finer: Period) -> dict[Period, float]:
        """Return the periods that a finer one falls in, each with its share of the days.

        The week from 2027-03-29 gives 3/7 to March and 4/7 to April. Days without a period do not count.
        """
        day_counts = Counter(map(self.period_of, finer.days))
        del day_counts[None]
        total = day_counts.total()
        return {period: count / total for period, count in day_counts.items() if period is not None}
