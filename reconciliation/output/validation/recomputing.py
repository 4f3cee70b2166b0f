"""The constraints as validation sees them: derived again from the plan and the classes, without the stored B."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Floats, Ints, sums
from reconciliation.compute.arrays._components import Components
from reconciliation.compute.arrays._sparse import add_products
from reconciliation.compute.arrays.keys import narrow
from reconciliation.limits import Limits
from reconciliation.model.constraints.assembly import ranges_of, right_hand_side
from reconciliation.model.constraints.kinds import derive
from reconciliation.model.constraints.sets import Term
from reconciliation.model.constraints.ties.sets import ties_among
from reconciliation.model.links import Link, links_of
from reconciliation.model.merged.classes import MergedClasses
from reconciliation.model.model import Model
from reconciliation.remarks import Refusal


class ConstraintsDiffer(Exception):
    """The plan and the tables do not give as many sets and constraints as are stored."""


class _PlacedTerm(NamedTuple):
    term: Term
    rows: slice  # of its set
    columns: slice  # of its measure
    may_move: bool


class Recomputed:
    def __init__(self, model: Model, limits: Limits) -> None:
        derivation, blocks = derive(model.scope(limits)), model.constraints.blocks
        self.sets = derivation.sets
        sizes = [len(constraint_set.constant()) for constraint_set in self.sets]
        is_refused = any(isinstance(remark, Refusal) for remark in derivation.remarks)
        if is_refused or sizes != [block.size for block in blocks]:
            raise ConstraintsDiffer
        if model.merging and not model.merging.classes.equals(MergedClasses.of(ties_among(self.sets), model.columns)):
            raise ConstraintsDiffer
        self._model, self._terms = model, list[_PlacedTerm]()
        ends, height = [], 0
        for constraint_set, block in zip(self.sets, blocks):
            rows = slice(height, height + block.size)
            height = rows.stop
            ends.append((rows, constraint_set.ends))
            for term in constraint_set.terms():
                if len(term.classes):
                    may_move = block.may_move(term.factor.number)
                    self._terms.append(_PlacedTerm(term, rows, model.columns[term.measure], may_move))
        equal_to = right_hand_side(self.sets)
        self.lower, self.upper = ranges_of(ends, equal_to).ends(equal_to)
        self.stored_rows_that_differ = self._stored_rows_that_differ()

    def sums(self, by_column: Floats) -> Floats:
        """Give each constraint's sum, without its constant."""
        return self._summed(by_column, is_signed=True)

    def sizes(self, by_column: Floats) -> Floats:
        """Sum as `sums` does, but with every term counted plus."""
        return self._summed(by_column, is_signed=False)

    def _summed(self, by_column: Floats, is_signed: bool) -> Floats:
        total = np.zeros(len(self.lower))
        for term, rows, columns, _ in self._terms:
            of_term = np.zeros(rows.stop - rows.start)
            entries = term.entries if is_signed else abs(term.entries)
            add_products(of_term, term.numbers, by_column[columns], term.classes, entries)
            total[rows] += of_term
        return total

    def misses(self, totals: Floats) -> Floats:
        """Give how far each constraint's sum lies beyond its ends."""
        sums = self.sums(totals)
        return sums - np.clip(sums, self.lower, self.upper)

    def priced_misses(self, totals: Floats, multipliers: Floats) -> Floats:
        """Give each constraint's part in the dual bound. Its multiplier's sign says from which end it counts."""
        end = np.where(multipliers > 0, self.upper, self.lower)
        return multipliers * np.where(multipliers == 0, 0, self.sums(totals) - end)

    def shadow_prices(self, multipliers: Floats, is_signed: bool = True) -> Floats:
        prices = np.zeros(self._model.columns.width)
        for term, rows, columns, may_move in self._terms:
            if may_move:
                entries = term.entries if is_signed else abs(term.entries)
                add_products(prices[columns], term.classes, multipliers[rows], term.numbers, entries)
        return prices

    @cached_property
    def components(self) -> tuple[Ints, Ints]:
        """The component of each class, and of each constraint."""
        columns, height = self._model.columns, len(self.lower)
        links = [link for table in self._model.tables.values() for link in links_of(table)]
        for table in self._model.plan.smoothed_tables:  # its series hang together as well
            series = self._model.tables[table].series
            links.append(Link((table,), (narrow(series.numbers),), series.keys.size))
        components = Components(height + sum(link.size for link in links), columns.width)
        for term, rows, _, _ in self._terms:  # the same rows make up all measures of a class
            components.add(term.numbers, term.classes, rows.start, columns[term.margin_name].start)
        for link in links:
            for margin, numbers in zip(link.margins, link.numbers):
                components.add(numbers, np.arange(len(numbers), dtype=np.int32), height, columns[margin].start)
            height += link.size
        of_constraint, of_class = components.numbers()
        # A class without constraints is a problem of its own.
        last = of_constraint.max(initial=-1)
        alone = np.flatnonzero(of_class > last)
        of_class[alone] = last + 1 + np.arange(len(alone))
        return of_class, of_constraint[: len(self.lower)]

    @property
    def component_count(self) -> int:
        of_class, of_constraint = self.components
        return max(of_class.max(), of_constraint.max(initial=0)) + 1

    def by_component(self, by_constraint: Floats) -> Floats:
        return sums(self.components[1], by_constraint, self.component_count)

    def _stored_rows_that_differ(self) -> Ints:
        """Compare B and its ends, by their products with random totals. They are part of the release too."""
        stored = self._model.constraints
        totals = np.random.default_rng(0).uniform(1, 2, self._model.columns.width)
        differs = abs(stored.matrix @ totals - self.sums(totals)) > 1e-11 * self.sizes(totals)
        lower, upper = stored.ranges.ends(stored.rhs)
        return np.flatnonzero(differs | (lower != self.lower) | (upper != self.upper))
