"""Proof of a conflict without a linear program, which crossed tables are too large for.

Each constraint may be missed, at a price that rises. Where they cannot all hold, the multipliers then run off in the
direction of a Farkas certificate.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats
from reconciliation.compute.arrays.keys import narrow
from reconciliation.compute.arrays.rows import Rows
from reconciliation.solvers._crossed import close_ranges
from reconciliation.solvers.conflicts import allows_zeros, class_ranges, proven
from reconciliation.solvers.matrix_free import MatrixFree
from reconciliation.solvers.newton import Newton
from reconciliation.solvers.problem import TOLERANCE, Conflict, Dual, Problem
from reconciliation.solvers.subsystems import split

_GIVES = 10.0 ** -np.arange(1, 13)  # a constraint's own variance, over that of its classes
_MOST_SWEEPS, _PATIENCE = 20, 8


def elastic_conflict(problem: Problem) -> Conflict | None:
    """For one component."""
    ranges = class_ranges(problem)
    if allows_zeros(problem, ranges):
        return None
    closed, matrix = _closed(problem, ranges), problem.matrix
    for direction in _directions(problem, ranges):
        direction = direction / abs(direction).max(initial=1e-300)
        # The fewer and the rounder the weights, the better a planner can follow them.
        for weights in (direction.round(), (2 * direction).round() / 2, direction.round(2), direction):
            if conflict := proven(matrix, problem.rhs, closed, weights):
                return proven(matrix, problem.rhs, ranges, weights) or conflict
    return None


def _closed(problem: Problem, ranges: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
    """A direction is never exact, and the least error on a class without a bound would spoil the proof."""
    matrix, (lowest, highest) = problem.matrix, map(np.copy, ranges)
    for _ in range(_MOST_SWEEPS):
        if not close_ranges(narrow(matrix.indptr), narrow(matrix.indices), matrix.data, problem.rhs, lowest, highest):
            break
    return lowest, highest


def _directions(problem: Problem, ranges: tuple[Floats, Floats]) -> Iterator[Floats]:
    """Weights have no bearing on a conflict, so all classes get the same variance, which suits conjugate gradients."""
    (size, classes), unbounded = problem.matrix.shape, np.full(len(problem.rhs), np.inf)
    moves, base = (ranges[0] < ranges[1]).astype(float), np.clip(problem.totals(problem.rows.base), *ranges)
    [component] = split(sp.hstack([problem.matrix, sp.eye_array(size, format="csr")], format="csr"))
    rows = Rows.joined([Rows(base, moves, *ranges), Rows(np.zeros(size), np.ones(size), -unbounded, unbounded)])
    relaxed = Problem(rows, np.arange(classes + size, dtype=np.int32), component.matrix, problem.rhs)
    normal, dual = MatrixFree(component.matrix), Dual.zero(component.matrix)
    typical = np.diff(problem.matrix.indptr).mean()
    for give in _GIVES:
        # The method of multipliers: what a constraint was missed by so far is free of charge.
        rows.variance[classes:] = give * typical
        rows.base[classes:] = rows.variance[classes:] * dual.multipliers
        before, dual = (
            dual,
            Newton(relaxed, component, normal, 10 * TOLERANCE, TOLERANCE).run(dual, [], patience=_PATIENCE)[0],
        )
        missed = rows.under(dual.shadow_price)[classes:]
        if (abs(missed) <= TOLERANCE * component.row_sums(rows.under(dual.shadow_price))[1]).all():
            return
        yield dual.multipliers - before.multipliers
