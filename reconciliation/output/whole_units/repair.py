"""Mends the exact constraints that rounding the network has missed, by changing as few classes as it can.

Every effort is bounded by a count and never by the clock, so the same input gives the same answer.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.output.whole_units.problem import Classes, Sums
from reconciliation.solvers.subsystems import Subsystem, split

_SEARCH_CLASSES = 3000  # among which an integer program searches
_LINEAR_CLASSES = 200_000  # for a linear program, at the most
_MISSED_PER_SEARCH = 8  # constraints
_CONSTRAINTS_PER_SEARCH = 30  # at the least: no constraint gives a search more than its share of the classes
_MOST_MISSED = 400  # constraints, for searching to be of use
_MOST_FAILURES = 3  # in a row
_MOST_RELAXATIONS = 6
_MOST_NODES = 50
_MOST_ITERATIONS = 100_000
_INTEGER_GAP = 0.3
_MISS_COST = 1000.0  # of a unit by which a constraint is missed, where changing a class costs about 1
_PACK_MISS_SHARE = 0.02  # of that, in a constraint with packs: it comes after the others
_LEAST_MOVE_COST = 0.05


class _Program(NamedTuple):
    """Minimise costs × x, subject to matrix × x = 0 and the bounds. The first variables move classes up, then down."""

    costs: Floats
    matrix: sp.csc_array
    lower: Floats
    upper: Floats
    moves: int  # how many variables do that

    def solve_in_integers(self) -> Floats | None:
        from scipy.optimize import Bounds, LinearConstraint, milp

        return milp(
            self.costs,
            integrality=np.arange(len(self.costs)) < self.moves,
            bounds=Bounds(self.lower, self.upper),
            constraints=LinearConstraint(self.matrix, 0, 0),
            options={"node_limit": _MOST_NODES, "mip_rel_gap": _INTEGER_GAP},
        ).x

    def solve_relaxed(self) -> Floats | None:
        from scipy.optimize import linprog

        return linprog(
            self.costs,
            A_eq=self.matrix,
            b_eq=np.zeros(self.matrix.shape[0]),
            bounds=np.column_stack([self.lower, self.upper]),
            method="highs-ds",
            options={"maxiter": _MOST_ITERATIONS},
        ).x


class Repair:
    """Improves a copy of the rounded totals, step by step."""

    def __init__(self, sums: Sums, classes: Classes, totals: Floats, search_classes: int = _SEARCH_CLASSES) -> None:
        self._classes = classes
        self._totals = totals.copy()
        self._search_classes = search_classes
        exact = np.flatnonzero(sums.is_exact)
        self._matrix = sums.matrix[exact]
        self._by_class = self._matrix.tocsc()
        self._least = sums.least[exact]
        self._most = sums.most[exact]
        self._miss_costs = np.where(self._least < self._most, 2 * _MISS_COST, _MISS_COST)  # a cap comes before a tie
        has_packs = abs(self._matrix).max(axis=1).toarray() > 1
        self._miss_costs[has_packs] *= _PACK_MISS_SHARE
        self._series_errors = classes.series_errors(totals)
        self._random = np.random.default_rng(0)

    def run(self) -> Floats:
        """Return the totals, with as many constraints mended as the effort allows."""
        failures = 0
        for subsystem in split(self._matrix, self._search_classes // 2):
            if self._are_met(subsystem.constraints):
                continue
            # Where whole numbers do not exist, they seldom do in the next period.
            self._mend(subsystem, is_patient=failures < _MOST_FAILURES)
            failures = 0 if self._are_met(subsystem.constraints) else failures + 1
        return self._totals

    def _mend(self, subsystem: Subsystem, is_patient: bool) -> None:
        """Try the programs that suit a subsystem's size, the cheapest first."""
        constraints = subsystem.constraints
        classes = subsystem.classes
        if len(classes) <= self._search_classes:
            self._improve(classes, is_integer=False)
            if not self._are_met(constraints):
                self._improve(classes, is_integer=True)
            return
        if len(self._missed(constraints)) <= _MISSED_PER_SEARCH and len(classes) > _LINEAR_CLASSES // 4:
            self._search(constraints)
        if len(classes) <= _LINEAR_CLASSES:
            # A linear program's vertex is mostly whole. Other costs lead to another, where the rest may be.
            relaxations = _MOST_RELAXATIONS if is_patient else 1
            for _ in range(relaxations):
                if self._are_met(constraints):
                    break
                self._improve(classes, is_integer=False)
        if is_patient:
            self._search(constraints)

    def _are_met(self, constraints: Ints) -> bool:
        return len(self._missed(constraints)) == 0

    def _missed(self, constraints: Ints) -> Ints:
        values = self._matrix[constraints] @ self._totals
        return constraints[self._misses(constraints, values) > 0]

    def _misses(self, constraints: Ints, values: Floats) -> Floats:
        """Return how far the constraints' values lie outside their ends."""
        return abs(values - np.clip(values, self._least[constraints], self._most[constraints]))

    def _search(self, constraints: Ints) -> None:
        """Run integer programs on the classes around a few missed constraints at a time."""
        failures = 0
        while failures < _MOST_FAILURES:
            missed = self._missed(constraints)
            if not 0 < len(missed) <= _MOST_MISSED:
                return
            seeds = np.roll(missed, -failures * _MISSED_PER_SEARCH)[:_MISSED_PER_SEARCH]  # others after each failure
            has_improved = self._improve(self._classes_around(seeds), is_integer=True)
            failures = 0 if has_improved else failures + 1

    def _classes_around(self, seeds: Ints) -> Ints:
        """Return the classes nearest to some constraints, breadth first. Of a long constraint, a sample will do."""
        per_constraint = self._search_classes // _CONSTRAINTS_PER_SEARCH
        classes = np.zeros(0, int)
        frontier = seen = seeds
        while len(frontier) and len(classes) < self._search_classes:
            matrix = self._matrix[frontier]
            lengths = np.diff(matrix.indptr)
            is_sampled = self._random.random(matrix.nnz) * np.repeat(lengths, lengths) < per_constraint
            new_classes = np.setdiff1d(matrix.indices[is_sampled], classes)
            room = self._search_classes - len(classes)
            classes = np.append(classes, self._random.permutation(new_classes)[:room])
            frontier = np.setdiff1d(self._by_class[:, new_classes].indices, seen)
            seen = np.append(seen, frontier)
        return classes

    def _improve(self, free: Ints, is_integer: bool) -> bool:
        """Move the `free` classes up or down, keep the result if it misses by less, and tell whether it does."""
        if (self._classes.lowest[free] == self._classes.highest[free]).all():
            return False
        columns = self._by_class[:, free]
        constraints = np.unique(columns.indices)
        matrix = columns.tocsr()[constraints]
        values = self._matrix[constraints] @ self._totals
        program = self._program(free, constraints, matrix, values)
        solution = program.solve_in_integers() if is_integer else program.solve_relaxed()
        if solution is None:
            return False

        ups, downs = np.split(solution[: program.moves], 2)
        totals = self._totals[free]
        moved = np.clip(totals + (ups - downs).round(), self._classes.lowest[free], self._classes.highest[free])
        change = moved - totals
        added_misses = self._misses(constraints, values + matrix @ change) - self._misses(constraints, values)
        if (self._miss_costs[constraints] * added_misses).sum() >= 0:
            return False
        self._totals[free] += change
        np.add.at(self._series_errors, self._classes.series[free], change)
        return True

    def _program(self, free: Ints, constraints: Ints, matrix: sp.csr_array, values: Floats) -> _Program:
        """Set up the cheapest moves of the free classes. `matrix` has their entries in the constraints.

        A class is cheaper to move toward its optimum, and toward that of its series. Noise tells equal choices apart.
        """
        classes = self._classes
        totals = self._totals[free]
        surplus = 2 * (totals - classes.totals[free]) + self._series_errors[classes.series[free]]
        surplus += self._random.uniform(-0.5, 0.5, len(free))
        up_costs = np.maximum(1 + surplus, _LEAST_MOVE_COST)
        down_costs = np.maximum(1 - surplus, _LEAST_MOVE_COST)
        miss_costs = self._miss_costs[constraints]

        # The variables are each class's move up and its move down; what each constraint is then over and under its
        # ends; and how far it moves within them.
        identity = sp.eye_array(len(constraints))
        zeros = np.zeros(len(constraints))
        unbounded = np.full(len(constraints), np.inf)
        room_up = classes.highest[free] - totals
        room_down = totals - classes.lowest[free]
        return _Program(
            costs=np.concatenate([up_costs, down_costs, miss_costs, miss_costs, zeros]),
            matrix=sp.hstack([matrix, -matrix, -identity, identity, -identity], format="csc"),
            lower=np.concatenate([np.zeros(2 * len(free)), zeros, zeros, self._least[constraints] - values]),
            upper=np.concatenate([room_up, room_down, unbounded, unbounded, self._most[constraints] - values]),
            moves=2 * len(free),
        )
