"""The ties as validation sees them: derived again from the plan and the classes' labels. The stored B has no part."""

import datetime as dt
from functools import cached_property

import numpy as np

from reconciliation.arrays import Floats, Ints, sums
from reconciliation.arrays._components import components
from reconciliation.arrays.keys import narrow
from reconciliation.constraints.derivation import derive
from reconciliation.constraints.model import Constraints
from reconciliation.constraints.ties import Term
from reconciliation.errors import Refusals


class Recomputed:
    def __init__(self, constraints: Constraints, snapshot: dt.date | None) -> None:
        self._constraints, self._classes = constraints, len(constraints.totals)
        totals, refusals = constraints.by_table(constraints.totals), Refusals()
        self.derivation = derive(constraints.plan, snapshot, constraints.coverages, totals, refusals)
        self._terms: list[tuple[Term, bool]] = []  # over all tables' classes and all constraints; and whether it moves
        targets, stored = [np.zeros(0)], constraints.blocks
        for number, (terms, some) in enumerate(self.derivation.blocks()):
            start, block = sum(map(len, targets)), stored[number] if number < len(stored) else None
            for table, classes, numbers, coefficients in (term for term in terms if len(term.classes)):
                term = Term(table, classes + constraints.slices[table].start, numbers + start, coefficients)
                moves = not block or not block.moves or (block.moves == block.tables[0]) == (coefficients[0] > 0)
                self._terms.append((term, bool(moves)))
            targets.append(some)
        self.targets = np.concatenate(targets)
        sizes = [len(some) for some in targets[1:]]
        self.is_as_stored = not refusals.messages and sizes == [block.stop - block.start for block in stored]

    def sums(self, by_class: Floats, signed: bool = True) -> Floats:
        """For each constraint: the sum over its first side, and minus or plus that over its second."""
        result = np.zeros(len(self.targets))
        for term, _ in self._terms:
            weights = term.coefficients if signed else abs(term.coefficients)
            result += sums(term.numbers, by_class[term.classes] * weights, len(result))
        return result

    def shadow_prices(self, multipliers: Floats) -> Floats:
        result = np.zeros(self._classes)
        for term in (term for term, moves in self._terms if moves):
            result += sums(term.classes, multipliers[term.numbers] * term.coefficients, self._classes)
        return result

    @cached_property
    def components(self) -> tuple[Ints, Ints]:
        """The component of each class, and of each constraint."""
        classes = np.concatenate([np.zeros(0, int), *(term.classes for term, _ in self._terms)])
        numbers = np.concatenate([np.zeros(0, int), *(term.numbers for term, _ in self._terms)])
        found = components(self._classes + len(self.targets), narrow(classes), narrow(numbers + self._classes))
        return found[: self._classes], found[self._classes :]

    def stored_rows_that_differ(self) -> Ints:
        """Of B and b, by their products with random totals. B is part of the release, so it must be right too."""
        constraints, totals = self._constraints, np.random.default_rng(0).uniform(1, 2, self._classes)
        differs = abs(constraints.matrix @ totals - self.sums(totals)) > 1e-11 * self.sums(totals, signed=False)
        return np.flatnonzero(differs | (constraints.rhs != self.targets))
