"""A tie's keys, and which of them become constraints."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, Ints
from reconciliation.compute.arrays.keys import Keys
from reconciliation.data.coverage import Entries
from reconciliation.data.measures import Factor
from reconciliation.data.periods.spans import Span, lies_outside, reaches_out
from reconciliation.model.constraints.sets import Term
from reconciliation.model.constraints.ties.pairings import Pairing
from reconciliation.remarks import ReviewWarning, WarningKind
from reconciliation.sources.periods.spellings import Period


class Begun(NamedTuple):
    """A period in which one side counts the sales before its first day."""

    side: int
    period: Period
    keys: Flags
    gone: Span
    left_out: float  # sold under other keys
    has_rows: bool  # whether the actuals have any on those days


@dataclass(eq=False)
class Tie:
    pairing: Pairing
    keys: Keys
    sides: tuple[Term, Term]  # each table's own classes, by key
    present: tuple[Flags, Flags]
    periods: list[Period]  # for each label of the tie's period
    beyond: tuple[Flags, Flags]  # the keys whose period reaches outside that table's span
    linked: Flags  # keys of a tie by shares that another table links exactly
    incomplete: Flags  # keys of which one table lacks a part that no other can supply
    supplied: Flags  # keys that one table lacks, and a finer one supplies
    fills: tuple[list[Term], list[Term]] = field(default_factory=lambda: ([], []))  # what a side lacks, from others
    sold: dict[int, Floats] = field(default_factory=dict)  # by side and key, the sales before that table's first day
    begun: list[Begun] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[ReviewWarning] = field(default_factory=list)

    @property
    def outside(self) -> Flags:
        return (self.beyond[0] | self.beyond[1]) & ~self.linked

    @property
    def one_sided(self) -> Flags:
        return (self.present[0] != self.present[1]) & ~(self.outside | self.linked | self.supplied)

    @property
    def lapsed(self) -> Flags:
        """One-sided keys of a period that has begun. They stay untied, since their demand may lie in the days gone."""
        begun = {one.period for one in self.begun}
        return self._by_period([one in begun for one in self.periods]) & self.outside & np.not_equal(*self.present)

    @property
    def tied(self) -> Flags:
        untied = self.outside | self.linked | self.incomplete
        return ~(untied | self.one_sided if self.pairing.unmatched == "skip" else untied)

    def warn(self, kind: WarningKind, text: str) -> None:
        self.warnings.append(ReviewWarning(kind=kind, tables=self.pairing.tables, text=text))

    def outside_of(self, span: Span | None) -> Flags:
        return self._by_period([reaches_out(period, span) for period in self.periods])

    def wholly_outside_of(self, side: int) -> Flags:
        span = self.pairing.coverages[side].span(self.pairing.divisions[0]) if self.periods else None
        return self._by_period([lies_outside(period, span) for period in self.periods])

    def on_any(self, days: set[int]) -> Flags:
        return self._by_period([not days.isdisjoint(period.days) for period in self.periods])

    def _by_period(self, flags: list[bool]) -> Flags:
        grain = self.pairing.grain
        return np.array(flags)[self.keys.columns[grain].codes] if grain else np.zeros(self.keys.size, bool)

    def own_totals(self, side: int, by_table: Mapping[str, Floats]) -> Floats:
        """By key, of the table's own rows and without any factor."""
        return self.sides[side]._replace(factor=Factor()).totals(by_table, self.keys.size)

    def row_totals(self, side: int, by_measure: Mapping[str, Floats]) -> Floats:
        """By key, as the tie counts them, and with what other tables fill in."""
        fills = (fill.totals(by_measure, self.keys.size) for fill in self.fills[side])
        return sum(fills, self.sides[side].totals(by_measure, self.keys.size))

    def totals(self, side: int, by_measure: Mapping[str, Floats]) -> Floats:
        """The same with the sales so far."""
        totals = self.row_totals(side, by_measure)
        return totals + self.sold[side] if side in self.sold else totals

    def keys_reached(self, term: Term, chosen: Flags) -> Flags:
        """The keys that any of the chosen classes counts toward."""
        return np.bincount(term.numbers[chosen[term.classes]], minlength=self.keys.size) > 0

    def named_keys(self, chosen: Ints) -> Keys:
        """With their columns as users spell them."""
        layout, keys = self.pairing.coverages[0].layout, self.keys.take(chosen)
        return Keys({layout.name_of(key): column for key, column in keys.columns.items()}, keys.size)


def match(pairing: Pairing) -> Tie:
    first, second = (pairing.entries(coverage) for coverage in pairing.coverages)
    numbers, keys = Keys.joined([first.keys, second.keys]).distinct()
    position, keys = keys.sorted()
    left, right = np.split(position[numbers], [first.keys.size])
    sides = (
        Term(pairing.tables[0], first.classes, left, first.shares, pairing.factor(0)),
        Term(pairing.tables[1], second.classes, right, second.shares, pairing.factor(1)),
    )
    present = np.bincount(left, minlength=keys.size) > 0, np.bincount(right, minlength=keys.size) > 0
    none = np.zeros(keys.size, bool)
    tie = Tie(pairing, keys, sides, present, _periods(pairing, keys, first, second), (none, none), none, none, none)
    if pairing.divisions:
        division = pairing.divisions[0]
        # Past the days that a fiscal calendar knows, a finer table's rows fall in no period.
        is_summed = [one.grain != division.grain for one in pairing.coverages]
        unknown = tie.outside_of(division.fiscal.span) if division.fiscal and any(is_summed) else none
        one, other = (tie.outside_of(coverage.span(division)) for coverage in pairing.coverages)
        tie.beyond = one | (unknown & is_summed[0]), other | (unknown & is_summed[1])
    return tie


def _periods(pairing: Pairing, keys: Keys, first: Entries, second: Entries) -> list[Period]:
    if pairing.grain is None:
        return []
    known = {key: period for side in (first, second) for key, period in side.periods.items() if period.days}
    return [known.get(key, Period(key)) for key in keys.columns[pairing.grain].labels.to_pylist()]
