"""Which tables are tied, on which columns, and by which periods."""

import calendar
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations

from reconciliation.compute.arrays.keys import Keys
from reconciliation.data.coverage import Coverage, Entries
from reconciliation.data.measures import Factor
from reconciliation.data.periods.divisions import Division
from reconciliation.data.periods.fiscal import Fiscal, merged
from reconciliation.errors import Refused
from reconciliation.plan import GRAINS, Plan


@dataclass(frozen=True)
class Pair:
    """Two tables that the plan wants tied."""

    coverages: tuple[Coverage, Coverage]
    by: tuple[str, ...] | None = None
    unmatched: str = "skip"
    factors: tuple[Factor, Factor] = (Factor(), Factor())

    @property
    def tables(self) -> list[str]:
        return [coverage.table for coverage in self.coverages]

    @property
    def labels(self) -> list[str]:
        if self.by is not None:
            return [key for key in self.by if key not in GRAINS]
        return [key for key in self.coverages[0].layout.labels if key in self.coverages[1].layout.labels]

    @property
    def period(self) -> str | None:
        """The grain by which they are tied: by default the coarser table's."""
        if self.by is not None:
            return next((grain for grain in GRAINS if grain in self.by), None)
        first, second = (coverage.grain for coverage in self.coverages)
        return max(first, second, key=GRAINS.index) if first and second else None


@dataclass(frozen=True, eq=False)
class Pairing:
    """What a tie is on."""

    coverages: tuple[Coverage, Coverage]
    labels: list[str]
    divisions: list[Division]  # the first gives the tie's period
    unmatched: str
    names_columns: bool = False  # the plan has `by` for it
    is_by_shares: bool = False  # it shares weeks out by their days, which is an estimate
    factors: tuple[Factor, Factor] = (Factor(), Factor())  # of this tie alone

    @property
    def tables(self) -> list[str]:
        return [coverage.table for coverage in self.coverages]

    @property
    def grain(self) -> str | None:
        return self.divisions[0].grain if self.divisions else None

    def factor(self, side: int) -> Factor:
        """With the table's own."""
        return self.coverages[side].layout.measures.own_factor.times(self.factors[side])

    def entries(self, coverage: Coverage) -> Entries:
        return coverage.entries(self.labels, self.divisions)


def asked_pairs(plan: Plan, coverages: Mapping[str, Coverage]) -> list[Pair]:
    """The plan's ties; or else every pair, with the most detailed first so that those can imply the others."""
    if plan.agree is None:
        return sorted((Pair(both, None, plan.unmatched) for both in combinations(coverages.values(), 2)), key=_detail)
    return [
        Pair(
            (coverages[tie.tables[0]], coverages[tie.tables[1]]),
            None if tie.by is None else tuple(dict.fromkeys(map(plan.column_key, tie.by))),
            tie.unmatched or plan.unmatched,
            (Factor.of(tie.factor.get(tie.tables[0], 1.0), plan), Factor.of(tie.factor.get(tie.tables[1], 1.0), plan)),
        )
        for tie in plan.agree
    ]


def _detail(pair: Pair) -> tuple[int, ...]:
    """Of equal ties, the one between the coarsest tables goes first, so that a tree is tied from level to level."""
    ranks = {grain: len(GRAINS) - place for place, grain in enumerate(GRAINS)}
    return (
        -len(pair.labels),
        -ranks.get(pair.period or "", 0),
        sum(len(one.layout.labels) + ranks.get(one.grain or "", 0) for one in pair.coverages),
        sum(one.size for one in pair.coverages),
    )


def weeks_differ(pair: Pair) -> str | None:
    starts = [coverage.week_start() for coverage in pair.coverages] if pair.period == "week" else [None]
    if None in starts or starts[0] == starts[1]:
        return None
    first, second = (f"{calendar.day_name[start or 0]} in {table}" for table, start in zip(pair.tables, starts))
    return f"Weeks begin on {first} and on {second}."


def pairing_of(pair: Pair) -> Pairing:
    if pair.by is None:
        _refuse_dates_that_are_periods(pair)
    if difference := weeks_differ(pair):
        raise Refused(
            f"{difference} They cannot be tied by week. If one names its weeks by their last day, set "
            "`week_named_by: last` for it. Otherwise tie them by month under `agree`."
        )
    grains = _shared_grains(pair) if pair.by is None else [grain for grain in GRAINS if grain in pair.by]
    divisions = [_division(pair, grain) for grain in grains]
    shared = [one.is_shared_by(division) for one in pair.coverages for division in divisions[:1]]
    return Pairing(
        pair.coverages, pair.labels, divisions, pair.unmatched, pair.by is not None, any(shared), pair.factors
    )


def _refuse_dates_that_are_periods(pair: Pair) -> None:
    for coverage, other in (pair.coverages, pair.coverages[::-1]):
        if (grain := coverage.apparent_grain) != coverage.grain and other.apparent_grain not in (grain, None):
            name = coverage.layout.name_of("date")
            raise Refused(
                f"{coverage.table} has one `{name}` a {grain}, and would be tied to {other.table} as single days. "
                f"If they name {grain}s, set `rename: {{{name}: {grain}}}` for the table. "
                "If not, give `by` under `agree`."
            )


def _shared_grains(pair: Pair) -> list[str]:
    """The pair's period, and any coarser column of both that it does not decide."""
    if (period := pair.period) is None:
        return []

    def undecided(coverage: Coverage, grain: str) -> bool:
        if period not in coverage.times or grain not in coverage.times or period == "date":
            return False
        _, combined = Keys({key: coverage.times[key].keys for key in (period, grain)}, coverage.size).distinct()
        return combined.size > len(coverage.times[period].keys.labels)

    coarser = GRAINS[GRAINS.index(period) + 1 :]
    return [period, *(grain for grain in coarser if all(undecided(one, grain) for one in pair.coverages))]


def _division(pair: Pair, grain: str) -> Division:
    """The one meaning under which both tables are summed."""
    finer, coarser = sorted(pair.coverages, key=lambda coverage: GRAINS.index(coverage.grain or "date"))
    if grain == "date":
        clocks = [{key[11:] for key in one.times_of_day.periods} for one in pair.coverages if one.times_of_day]
        return Division(grain, by_time_of_day=pair.by is None and len(clocks) == 2 and clocks[0] == clocks[1])
    if coarser.grain != grain:
        division = _common_division(pair, grain)
    elif finer.grain != grain and (finer.fiscal and finer.has_civil_names or finer.is_counted_by(grain)):
        division = finer.division(grain)  # its months make up a quarter by their names, however far they go
        if division.fiscal:
            division.fiscal.place_beyond(coarser.times[grain].periods)
    else:
        division = coarser.division()
    if grain != "week" or division.fiscal:
        return division
    # Parts of weeks are tied only if each table knows them.
    cuts = [one.times[grain].cuts for one in pair.coverages if one.grain == grain]
    wants_parts = cuts and (pair.by is None or "month" in pair.by)
    return replace(division, cuts=cuts[0] & cuts[-1] if wants_parts else frozenset())


def _common_division(pair: Pair, grain: str) -> Division:
    """For a grain that is coarser than both tables. One that spells it out decides for one that does not."""
    spelling = [one for one in pair.coverages if grain in one.times] or [pair.coverages[0]]
    divisions = [one.division(grain) for one in spelling]
    if len(spelling) == 1 or not any(division.fiscal for division in divisions):
        return divisions[0]
    several = [one.times[grain].seen for one in spelling if one.times[grain].seen]
    if (seen := merged(grain, several)) is None:
        raise Refused(
            f"{' and '.join(pair.tables)} put the same days in different {grain}s, so they cannot be tied by {grain}. "
            f"List `{spelling[0].layout.name_of(grain)}` under `ignore` for the table whose {grain}s are not meant."
        )
    return Division(grain, fiscal=Fiscal(grain, seen, frozenset(pair.tables)))
