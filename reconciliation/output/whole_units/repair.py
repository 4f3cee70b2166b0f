"""Mends the exact constraints that rounding the network has missed, by changing as few classes as it can.

Every effort is bounded by a count and never by the clock, so the same input gives the same answer.
"""

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.arrays import sums as sums_by
from reconciliation.output.whole_units.problem import Classes, Sums
from reconciliation.solvers.subsystems import Subsystem, split

_SMALL = 3000  # classes, among which an integer program searches
_LARGEST = 200_000  # classes, for a linear program
_FEW = 8  # missed constraints, which one search takes on
_MOST_SEARCHED = 400
_MOST_FAILURES = 3  # searches in a row
_MOST_RELAXATIONS = 6
_MOST_NODES, _MOST_ITERATIONS = 50, 100_000
_MISS = 1000.0  # what a unit costs by which a constraint is missed, where changing a class costs about 1


class Repair:
    def __init__(self, sums: Sums, classes: Classes, totals: Floats) -> None:
        """`totals` are changed in place."""
        self._classes, self._totals = classes, totals
        exact = np.flatnonzero(sums.is_exact)
        self._matrix, self._least, self._most = sums.matrix[exact], sums.least[exact], sums.most[exact]
        self._random = np.random.default_rng(0)
        self._by_class = self._matrix.tocsc()
        self._series_errors = sums_by(classes.series, totals - classes.totals, int(classes.series.max()) + 1)
        self._costs = np.where(self._least < self._most, 2 * _MISS, _MISS)  # a cap comes before a tie

    def run(self) -> None:
        failures = 0
        for subsystem in split(self._matrix, _SMALL // 2):
            if len(self._missed(subsystem.constraints)):
                # Where whole numbers do not exist, they seldom do in the next period.
                failures = 0 if self._mended(subsystem, is_patient=failures < _MOST_FAILURES) else failures + 1

    def _mended(self, subsystem: Subsystem, is_patient: bool) -> bool:
        rows, classes = subsystem.constraints, subsystem.classes
        if len(classes) <= _SMALL:
            self._solve(classes, is_integer=False)
            if len(self._missed(rows)):
                self._solve(classes, is_integer=True)
            return not len(self._missed(rows))
        if len(self._missed(rows)) <= _FEW and len(classes) > _LARGEST // 4:
            self._search(rows)
        # A linear program's vertex is mostly whole. Other costs lead to another, where the rest may be.
        for _ in range((_MOST_RELAXATIONS if is_patient else 1) if len(classes) <= _LARGEST else 0):
            if len(self._missed(rows)):
                self._solve(classes, is_integer=False)
        if is_patient:
            self._search(rows)
        return not len(self._missed(rows))

    def _missed(self, rows: Ints) -> Ints:
        return rows[self._misses(rows, self._matrix[rows] @ self._totals) > 0]

    def _misses(self, rows: Ints, found: Floats) -> Floats:
        return abs(found - np.clip(found, self._least[rows], self._most[rows]))

    def _search(self, rows: Ints) -> None:
        """Among the classes around a few missed constraints at a time."""
        failures = 0
        while 0 < len(missed := self._missed(rows)) <= _MOST_SEARCHED and failures < _MOST_FAILURES:
            seeds = np.roll(missed, -failures * _FEW)[:_FEW]
            failures = 0 if self._solve(self._around(seeds), is_integer=True) else failures + 1

    def _around(self, rows: Ints) -> Ints:
        """The classes nearest to some constraints. Of a long constraint a few will do."""
        random, classes, seen = self._random, np.zeros(0, int), rows
        while len(rows) and len(classes) < _SMALL:
            own = self._matrix[rows]
            lengths = np.repeat(np.diff(own.indptr), np.diff(own.indptr))
            new = np.setdiff1d(own.indices[random.random(own.nnz) * lengths < _SMALL // 30], classes)
            classes = np.append(classes, random.permutation(new)[: _SMALL - len(classes)])
            rows = np.setdiff1d(self._by_class[:, new].indices, seen)
            seen = np.append(seen, rows)
        return classes

    def _solve(self, free: Ints, is_integer: bool) -> bool:
        """Move these classes up or down, and keep the result if it misses by less."""
        from scipy.optimize import Bounds, LinearConstraint, linprog, milp

        classes, now = self._classes, self._totals[free]
        rows = np.unique(self._by_class[:, free].indices)
        own, found = self._by_class[:, free].tocsr()[rows], self._matrix[rows] @ self._totals
        off = 2 * (now - classes.totals[free]) + self._series_errors[classes.series[free]]
        off += self._random.uniform(-0.5, 0.5, len(free))
        unit, none = sp.eye_array(len(rows)), np.zeros(len(rows))
        # Up, down, over, under, and where each sum ends within its own range.
        matrix = sp.hstack([own, -own, -unit, unit, -unit], format="csc")
        costs = np.concatenate(
            [np.maximum(1 + off, 0.05), np.maximum(1 - off, 0.05), self._costs[rows], self._costs[rows], none]
        )
        lower = np.concatenate([np.zeros(2 * len(free)), none, none, self._least[rows] - found])
        upper = np.concatenate(
            [
                classes.highest[free] - now,
                now - classes.lowest[free],
                none + np.inf,
                none + np.inf,
                self._most[rows] - found,
            ]
        )
        if is_integer:
            integrality, options = (
                np.arange(len(costs)) < 2 * len(free),
                {"node_limit": _MOST_NODES, "mip_rel_gap": 0.3},
            )
            result = milp(
                costs,
                integrality=integrality,
                bounds=Bounds(lower, upper),
                constraints=LinearConstraint(matrix, 0, 0),
                options=options,
            )
        else:
            bounds = np.column_stack([lower, upper])
            result = linprog(
                costs, A_eq=matrix, b_eq=none, bounds=bounds, method="highs-ds", options={"maxiter": _MOST_ITERATIONS}
            )
        if result.x is None:
            return False
        change = (
            np.clip(
                now + (result.x[: len(free)] - result.x[len(free) : 2 * len(free)]).round(),
                classes.lowest[free],
                classes.highest[free],
            )
            - now
        )
        if (self._costs[rows] * (self._misses(rows, found + own @ change) - self._misses(rows, found))).sum() >= 0:
            return False
        self._totals[free] += change
        np.add.at(self._series_errors, classes.series[free], change)
        return True
