"""The ties as validation sees them: derived again from the plan and the classes' labels. The stored B has no part."""

import datetime as dt
from functools import cached_property
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.arrays._components import Components
from reconciliation.compute.arrays._sparse import add_products
from reconciliation.compute.arrays.caps import Caps
from reconciliation.errors import Refusals
from reconciliation.model.constraints.derivation import derive
from reconciliation.model.constraints.ties.matching import Term
from reconciliation.model.model import Constraints


class _Placed(NamedTuple):
    term: Term
    constraints: slice  # of its tie
    classes: slice  # of its measure
    moves: bool


class Recomputed:
    def __init__(self, constraints: Constraints, snapshot: dt.date | None) -> None:
        self._constraints, self._classes = constraints, len(constraints.totals)
        totals, refusals = constraints.by_measure(constraints.totals), Refusals()
        self.derivation = derive(constraints.plan, snapshot, constraints.coverages, totals, constraints.sold, refusals)
        self._terms: list[_Placed] = []
        targets, stored = [np.zeros(0)], constraints.blocks
        for number, (terms, some) in enumerate(self.derivation.blocks()):
            start, block = sum(map(len, targets)), stored[number] if number < len(stored) else None
            for term in (term for term in terms if len(term.classes)):
                moves = not block or not block.moves or (block.moves == block.tables[0]) == (term.coefficients[0] > 0)
                self._terms.append(
                    _Placed(term, slice(start, start + len(some)), constraints.measures[term.measure], bool(moves))
                )
            targets.append(some)
        self.targets = np.concatenate(targets)
        sizes = [len(some) for some in targets[1:]]
        self.is_as_stored = not refusals.messages and sizes == [block.stop - block.start for block in stored]
        aims = enumerate(self.derivation.overrides, len(self.targets) - len(self.derivation.overrides))
        self.caps = Caps.of([(row, aim.least, aim.most) for row, aim in aims if aim.override.is_cap])

    def misses(self, totals: Floats) -> Floats:
        """How far each constraint's sum lies from its target, or beyond the ends of its cap."""
        found = self.sums(totals)
        return found - np.clip(found, *self.caps.ends(self.targets))

    def priced_misses(self, totals: Floats, multipliers: Floats) -> Floats:
        """As the dual bound needs them: a cap counts from the end that its multiplier's sign stands for."""
        found, (least, most) = self.sums(totals), self.caps.ends(self.targets)
        return multipliers * np.where(multipliers == 0, 0, found - np.where(multipliers > 0, most, least))

    def sums(self, by_class: Floats, signed: bool = True) -> Floats:
        """For each constraint: the sum over its first side, and minus or plus that over its second."""
        result = np.zeros(len(self.targets))
        for term, rows, classes, _ in self._terms:
            weights = term.entries if signed else abs(term.entries)
            side = np.zeros(rows.stop - rows.start)
            add_products(side, term.numbers, by_class[classes], term.classes, weights)
            result[rows] += side
        return result

    def shadow_prices(self, multipliers: Floats) -> Floats:
        result = np.zeros(self._classes)
        for term, rows, classes, _ in (placed for placed in self._terms if placed.moves):
            add_products(result[classes], term.classes, multipliers[rows], term.numbers, term.entries)
        return result

    @cached_property
    def components(self) -> tuple[Ints, Ints]:
        """The component of each class, and of each constraint."""
        found = Components(len(self.targets), self._classes)
        for term, rows, _, _ in self._terms:  # the same rows make up all measures of a class
            found.add(term.numbers, term.classes, rows.start, self._constraints.slices[term.table].start)
        of_constraint, of_class = found.numbers()
        # A class without constraints is a problem of its own.
        alone = np.flatnonzero(of_class > (last := of_constraint.max(initial=-1)))
        of_class[alone] = last + 1 + np.arange(len(alone))
        return of_class, of_constraint

    def stored_rows_that_differ(self) -> Ints:
        """Of B and b, by their products with random totals. B is part of the release, so it must be right too."""
        constraints, totals = self._constraints, np.random.default_rng(0).uniform(1, 2, self._classes)
        differs = abs(constraints.matrix @ totals - self.sums(totals)) > 1e-11 * self.sums(totals, signed=False)
        stored, own = constraints.caps.ends(constraints.rhs), self.caps.ends(self.targets)
        return np.flatnonzero(differs | (stored[0] != own[0]) | (stored[1] != own[1]))
