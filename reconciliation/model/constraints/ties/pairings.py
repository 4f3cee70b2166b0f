"""Settles what a pair of tables is tied on, or refuses the pair if their periods cannot be compared."""

import calendar
from dataclasses import dataclass
from typing import NamedTuple

from reconciliation.data.coverage import Coverage
from reconciliation.data.entries import Entries
from reconciliation.data.measures import Factor
from reconciliation.data.periods.divisions import Division
from reconciliation.errors import Refused
from reconciliation.model.constraints.ties.divisions import divisions_of
from reconciliation.model.constraints.ties.pairs import Pair, coarseness
from reconciliation.sources.periods.spellings import WEEK_NUMBERS_ADVICE


@dataclass(frozen=True, eq=False)
class Pairing:
    """What a tie is on. Its two tables are the sides 0 and 1."""

    coverages: tuple[Coverage, Coverage]
    labels: list[str]
    divisions: list[Division]  # the first gives the tie's period
    unmatched: str
    names_columns: bool = False  # the plan has `by` for it
    is_by_shares: bool = False  # it shares weeks out by their days, which is an estimate
    factors: tuple[Factor, Factor] = (Factor(), Factor())  # of this tie alone
    is_merged: bool = False  # as in `Pair`

    @property
    def tables(self) -> list[str]:
        return [coverage.table for coverage in self.coverages]

    @property
    def name(self) -> str:
        return " = ".join(self.tables)

    @property
    def grain(self) -> str | None:
        return self.divisions[0].grain if self.divisions else None

    @property
    def over_time(self) -> str:
        """How the finer table's periods make the tie's."""
        return min(self.coverages, key=lambda coverage: coarseness(coverage.grain)).layout.over_time

    @property
    def goes_by_names(self) -> bool:
        """Whether fiscal periods are summed by their names, as a fiscal January is into the first quarter."""
        has_fiscal_table = any(coverage.fiscal for coverage in self.coverages)
        return has_fiscal_table and not any(division.fiscal for division in self.divisions)

    def factor(self, side: int) -> Factor:
        """Give all that multiplies a side: the table's own factor, and that of this tie."""
        return self.coverages[side].layout.measures.own_factor.times(self.factors[side])

    def entries(self, coverage: Coverage) -> Entries:
        """Give a table's classes their keys in this tie. The table need not be one of its sides."""
        return coverage.entries(self.labels, self.divisions)


class WeekMismatch(NamedTuple):
    """Two tables whose weeks begin on different weekdays."""

    tables: list[str]
    weekdays: tuple[int, int]

    def in_words(self) -> str:
        first, second = (f"{calendar.day_name[day]} in {table}" for table, day in zip(self.tables, self.weekdays))
        return f"Weeks begin on {first} and on {second}."


def find_week_mismatch(pair: Pair) -> WeekMismatch | None:
    if pair.grain != "week":
        return None
    first, second = (coverage.week_start() for coverage in pair.coverages)
    if first is None or second is None or first == second:
        return None
    return WeekMismatch(pair.tables, (first, second))


def pairing_of(pair: Pair) -> Pairing:
    if pair.by is None:
        _refuse_dates_that_are_periods(pair)
    if mismatch := find_week_mismatch(pair):
        raise Refused(
            f"{mismatch.in_words()} They cannot be tied by week. If one names its weeks by their last day, set "
            f"`week_named_by: last` for it. {WEEK_NUMBERS_ADVICE} Otherwise tie them by month under `agree`."
        )
    divisions = divisions_of(pair)
    # Both tables are asked, since either may refuse to be summed by that period.
    is_shared = [coverage.is_shared_by(divisions[0]) for coverage in pair.coverages] if divisions else []
    return Pairing(
        coverages=pair.coverages,
        labels=pair.labels,
        divisions=divisions,
        unmatched=pair.unmatched,
        names_columns=pair.by is not None,
        is_by_shares=any(is_shared),
        factors=pair.factors,
        is_merged=pair.is_merged,
    )


def _refuse_dates_that_are_periods(pair: Pair) -> None:
    """Refuse a table with one date a week, say, unless the other table is by week too, or has no time."""
    for coverage, other in (pair.coverages, pair.coverages[::-1]):
        grain = coverage.apparent_grain
        if grain == coverage.grain or other.apparent_grain in (grain, None):
            continue
        name = coverage.layout.name_of("date")
        raise Refused(
            f"{coverage.table} has one `{name}` a {grain}, and would be tied to {other.table} as single days. "
            f"If they name {grain}s, set `rename: {{{name}: {grain}}}` for the table. "
            "If not, give `by` under `agree`."
        )
