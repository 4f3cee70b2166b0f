"""What a table or a tie means by the labels of one grain."""

from collections import Counter
from dataclasses import dataclass

from reconciliation.data.periods.fiscal import Fiscal
from reconciliation.data.periods.weeks import week_part
from reconciliation.sources.periods.spellings import Period, period_of

OUTSIDE = Period("outside the calendar", 0, 0)


@dataclass(frozen=True)
class Division:
    """How days fall into periods. Two tables are tied on a period only under one division."""

    grain: str
    week_start: int = 0  # Monday is 0
    cuts: frozenset[int] = frozenset()  # the days on which the second part of a week begins
    fiscal: Fiscal | None = None
    by_time_of_day: bool = False

    def meant(self, named: Period) -> Period:
        """The days of a label, given those that it has in the civil calendar."""
        if self.fiscal is None:
            return named
        return self.fiscal.periods.get(named.key) or self.fiscal.beyond.get(named.key) or Period(named.key)

    def period_of(self, day: int) -> Period | None:
        """None for a day that a fiscal calendar passes over."""
        if self.fiscal is None:
            period = period_of(day, self.grain, self.week_start)
            return week_part(period, day, self.cuts) if self.cuts else period
        if day in self.fiscal.label_of:
            return self.fiscal.periods[self.fiscal.label_of[day]]
        return None if self.fiscal.span[0] < day < self.fiscal.span[1] else OUTSIDE

    def shares(self, finer: Period) -> dict[Period, float]:
        """The periods that a finer one falls in, each with its share of the days."""
        found = Counter(filter(None, map(self.period_of, finer.days)))
        return {period: days / found.total() for period, days in found.items()}
