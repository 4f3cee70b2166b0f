"""Lines up the keys of two tables, and says which of them become constraints.

Take a daily table of Rugs and Lamps from 1 March to 10 April, and a monthly one of Rugs alone. There are four keys:

    key            present       state
    Lamps, March   daily only    one-sided: `unmatched` decides
    Lamps, April   daily only    outside, since April reaches beyond the daily table
    Rugs, March    both          tied
    Rugs, April    both          outside
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, Ints
from reconciliation.compute.arrays.keys import Keys
from reconciliation.data.entries import Entries
from reconciliation.data.measures import Factor
from reconciliation.data.over_time import lacks_days
from reconciliation.data.periods.intervals import wall_time
from reconciliation.data.periods.spans import Span, lies_outside
from reconciliation.data.scanner import OTHER
from reconciliation.data.spellings import respelt
from reconciliation.model.constraints.sets import Term
from reconciliation.model.constraints.ties.pairings import Pairing
from reconciliation.sources.periods.spellings import Period


class PeriodSales(NamedTuple):
    """The sales that one side counts in a period which began before that table's first day."""

    side: int
    period: Period
    keys: Flags  # that count them
    days_gone: range
    left_out: float  # what was sold on those days under other keys
    has_actuals: bool  # whether the actuals have any row on those days


@dataclass(frozen=True, eq=False)
class Tie:
    """Every key that either table has. For each tied key, both sides must come to the same total.

    A side's total is its own classes, plus its fills, plus its constant. Flags go by key, and pairs by side.
    """

    pairing: Pairing
    keys: Keys  # in order of their labels
    periods: list[Period]  # for each label of the tie's period
    sides: tuple[Term, Term]  # each table's own classes
    present: tuple[Flags, Flags]  # the table has the key
    beyond: tuple[Flags, Flags]  # the key's period reaches outside the table's span
    constants: tuple[Floats, Floats]  # what counts on a side and cannot move
    linked: Flags  # the key would be tied by shares, and a third table links it exactly; or no row counts in it
    incomplete: Flags  # one table lacks a part of the key, and no other can fill that in
    supplied: Flags  # one table lacks all of the key, and a finer one fills it in
    closed: Flags  # one table lacks the key, and is closed on all of its days, which means no demand
    fills: tuple[tuple[Term, ...], tuple[Term, ...]] = ((), ())  # other tables' classes, for rows that a side lacks
    sales: tuple[PeriodSales, ...] = ()  # where the constants come from

    @property
    def outside(self) -> Flags:
        """The keys whose period one of the tables does not cover in full."""
        return (self.beyond[0] | self.beyond[1]) & ~self.linked

    @property
    def one_sided(self) -> Flags:
        """The keys that only one table has, although both cover their period."""
        return (self.present[0] != self.present[1]) & ~(self.outside | self.linked | self.supplied | self.closed)

    @property
    def lapsed(self) -> Flags:
        """One-sided keys of a period that has begun. They stay untied, since their demand may lie in the days gone."""
        begun = {sales.period for sales in self.sales}
        in_begun_period = self._by_period([period in begun for period in self.periods])
        return in_begun_period & self.outside & (self.present[0] != self.present[1])

    @property
    def tied(self) -> Flags:
        """The keys that become constraints."""
        untied = self.outside | self.linked | self.incomplete
        if self.pairing.unmatched == "skip":
            untied |= self.one_sided
        return ~untied

    @cached_property
    def is_whole(self) -> bool:
        """Whether all of its keys are tied."""
        return bool(self.tied.all())

    @property
    def counted_tables(self) -> list[str]:
        """The tables of its sides and of its fills."""
        return [term.table for term in (*self.sides, *self.fills[0], *self.fills[1])]

    @property
    def has_only_own_rows(self) -> bool:
        """Whether neither side counts a fill or a constant."""
        return not any(self.fills) and not any(constant.any() for constant in self.constants)

    def outside_of(self, span: Span | None) -> Flags:
        """Flag the keys whose period needs some day outside the span."""
        over_time = self.pairing.over_time
        return self._by_period([lacks_days(over_time, period, span) for period in self.periods])

    def wholly_outside_of(self, side: int) -> Flags:
        """Flag the keys of whose period a side's table covers no day."""
        span = self.pairing.coverages[side].span(self.pairing.divisions[0]) if self.periods else None
        return self._by_period([lies_outside(period, span) for period in self.periods])

    def on_any(self, days: Collection[int]) -> Flags:
        """Flag the keys whose period has one of these days."""
        day_set = frozenset(days)
        return self._by_period([not day_set.isdisjoint(period.days) for period in self.periods])

    def closed_in(self, side: int) -> Flags:
        """Flag the keys that a side's table lacks, and on all of whose days the plan has it `closed`."""
        days = self.pairing.coverages[side].time.closed_days
        if not days:
            return self.closed
        return ~self.present[side] & self._by_period(
            [bool(period.days) and days >= set(period.days) for period in self.periods]
        )

    def cut_short_in(self, side: int) -> Flags:
        """Flag the intervals that a table of one day covers in part. With more days, its others show its hours."""
        coverage, intervals = self.pairing.coverages[side], self.pairing.divisions[0].intervals
        if not (intervals and coverage.intervals and coverage.times_of_day) or len(coverage.dates) > 1:
            return self._by_period([False] * len(self.periods))
        moments = list(map(wall_time, coverage.times_of_day.periods))
        earliest, latest = min(moments), max(moments) + coverage.intervals.length - intervals.length
        return self._by_period([not earliest <= wall_time(period.key) <= latest for period in self.periods])

    def _by_period(self, flags: list[bool]) -> Flags:
        """Give each key the flag of its period. In a tie without time, no key is flagged."""
        grain = self.pairing.grain
        if grain is None:
            return np.zeros(self.keys.size, bool)
        return np.array(flags)[self.keys.columns[grain].codes]

    def own_totals(self, side: int, by_table: Mapping[str, Floats]) -> Floats:
        """Sum a table's own rows by key, without any factor."""
        return self.sides[side]._replace(factor=Factor()).totals(by_table, self.keys.size)

    def row_totals(self, side: int, by_measure: Mapping[str, Floats]) -> Floats:
        """Sum all rows that count on a side by key: its own and its fills, with their factors."""
        totals = self.sides[side].totals(by_measure, self.keys.size)
        for fill in self.fills[side]:
            totals += fill.totals(by_measure, self.keys.size)
        return totals

    def totals(self, side: int, by_measure: Mapping[str, Floats]) -> Floats:
        """Give all that a side comes to by key: its rows and its constant."""
        totals = self.row_totals(side, by_measure)
        totals += self.constants[side]
        return totals

    def keys_reached(self, term: Term, chosen: Flags) -> Flags:
        """Flag the keys that any of the chosen classes of the term's table counts toward."""
        return np.bincount(term.numbers[chosen[term.classes]], minlength=self.keys.size) > 0

    def named_keys(self, chosen: Ints) -> Keys:
        """Give some keys, with their columns as users spell them."""
        layout = self.pairing.coverages[0].layout
        keys = self.keys.take(chosen)
        columns = dict(keys.columns)
        for key in columns.keys() & layout.named_labels.keys():  # only merged tables are tied on such
            columns[key] = respelt({OTHER: "any other"}, columns[key])
        return Keys({layout.name_of(key): column for key, column in columns.items()}, keys.size)


def match(pairing: Pairing) -> Tie:
    """Make the plain tie of two tables, which the later steps refine."""
    first, second = (pairing.entries(coverage) for coverage in pairing.coverages)
    numbers, keys = Keys.joined([first.keys, second.keys]).distinct()
    places, keys = keys.sorted()
    first_numbers, second_numbers = np.split(places[numbers], [first.keys.size])
    no_key = np.zeros(keys.size, bool)
    no_constant = np.broadcast_to(0.0, keys.size)
    tie = Tie(
        pairing=pairing,
        keys=keys,
        periods=_periods(pairing, keys, first, second),
        sides=(
            Term.of(pairing.coverages[0].layout, first.classes, first_numbers, first.shares, pairing.factor(0)),
            Term.of(pairing.coverages[1].layout, second.classes, second_numbers, second.shares, pairing.factor(1)),
        ),
        present=(
            np.bincount(first_numbers, minlength=keys.size) > 0,
            np.bincount(second_numbers, minlength=keys.size) > 0,
        ),
        beyond=(no_key, no_key),
        constants=(no_constant, no_constant),
        linked=no_key,
        incomplete=no_key,
        supplied=no_key,
        closed=no_key,
    )
    if not pairing.divisions:
        return tie
    closed = tie.closed_in(0) | tie.closed_in(1)
    return replace(tie, beyond=(_beyond_horizon(tie, 0), _beyond_horizon(tie, 1)), closed=closed)


def _periods(pairing: Pairing, keys: Keys, first: Entries, second: Entries) -> list[Period]:
    """Give each label of the tie's period its days, from whichever side knows them."""
    if pairing.grain is None:
        return []
    dated = {period.key: period for period in (*first.periods.values(), *second.periods.values()) if period.days}
    if pairing.divisions[0].intervals:  # the finer table knows which of them go on past midnight
        dated |= {key: period for key, period in first.periods.items() if len(period.days) > 1}
    return [dated.get(label, Period(label)) for label in keys.columns[pairing.grain].labels.to_pylist()]


def _beyond_horizon(tie: Tie, side: int) -> Flags:
    coverage = tie.pairing.coverages[side]
    division = tie.pairing.divisions[0]
    beyond = tie.outside_of(coverage.span(division))
    if division.fiscal and coverage.grain != division.grain:
        # Past the days that a fiscal calendar knows, a finer table's rows fall in no period.
        beyond |= tie.outside_of(division.fiscal.span)
    return beyond | tie.cut_short_in(side)
