"""The ties as validation sees them: derived again from the plan and the classes' labels. The stored B has no part."""

import datetime as dt
from functools import cached_property
from typing import NamedTuple

import numpy as np

from reconciliation.arrays import Floats, Ints
from reconciliation.arrays._components import Components
from reconciliation.arrays._sparse import add_products
from reconciliation.constraints.derivation import derive
from reconciliation.constraints.model import Constraints
from reconciliation.constraints.ties import Term
from reconciliation.errors import Refusals


class _Placed(NamedTuple):
    term: Term
    constraints: slice  # of its tie
    classes: slice  # of its table
    moves: bool


class Recomputed:
    def __init__(self, constraints: Constraints, snapshot: dt.date | None) -> None:
        self._constraints, self._classes = constraints, len(constraints.totals)
        totals, refusals = constraints.by_table(constraints.totals), Refusals()
        self.derivation = derive(constraints.plan, snapshot, constraints.coverages, totals, refusals)
        self._terms: list[_Placed] = []
        targets, stored = [np.zeros(0)], constraints.blocks
        for number, (terms, some) in enumerate(self.derivation.blocks()):
            start, block = sum(map(len, targets)), stored[number] if number < len(stored) else None
            for term in (term for term in terms if len(term.classes)):
                moves = not block or not block.moves or (block.moves == block.tables[0]) == (term.coefficients[0] > 0)
                self._terms.append(
                    _Placed(term, slice(start, start + len(some)), constraints.slices[term.table], bool(moves))
                )
            targets.append(some)
        self.targets = np.concatenate(targets)
        sizes = [len(some) for some in targets[1:]]
        self.is_as_stored = not refusals.messages and sizes == [block.stop - block.start for block in stored]

    def sums(self, by_class: Floats, signed: bool = True) -> Floats:
        """For each constraint: the sum over its first side, and minus or plus that over its second."""
        result = np.zeros(len(self.targets))
        for term, rows, classes, _ in self._terms:
            weights = term.coefficients if signed else abs(term.coefficients)
            side = np.zeros(rows.stop - rows.start)
            add_products(side, term.numbers, by_class[classes], term.classes, weights)
            result[rows] += side
        return result

    def shadow_prices(self, multipliers: Floats) -> Floats:
        result = np.zeros(self._classes)
        for term, rows, classes, _ in (placed for placed in self._terms if placed.moves):
            add_products(result[classes], term.classes, multipliers[rows], term.numbers, term.coefficients)
        return result

    @cached_property
    def components(self) -> tuple[Ints, Ints]:
        """The component of each class, and of each constraint."""
        found = Components(len(self.targets), self._classes)
        for term, rows, classes, _ in self._terms:
            found.add(term.numbers, term.classes, rows.start, classes.start)
        of_constraint, of_class = found.numbers()
        # A class without constraints is a problem of its own.
        alone = np.flatnonzero(of_class > (last := of_constraint.max(initial=-1)))
        of_class[alone] = last + 1 + np.arange(len(alone))
        return of_class, of_constraint

    def stored_rows_that_differ(self) -> Ints:
        """Of B and b, by their products with random totals. B is part of the release, so it must be right too."""
        constraints, totals = self._constraints, np.random.default_rng(0).uniform(1, 2, self._classes)
        differs = abs(constraints.matrix @ totals - self.sums(totals)) > 1e-11 * self.sums(totals, signed=False)
        return np.flatnonzero(differs | (constraints.rhs != self.targets))
