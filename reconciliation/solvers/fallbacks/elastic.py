"""Proves a conflict without a linear program, which crossed tables are too large for.

Each constraint may be missed, at a price that rises. Where they cannot all hold, the multipliers then run off in the
direction of a Farkas certificate.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats
from reconciliation.compute.arrays.keys import narrow
from reconciliation.compute.arrays.rows import Rows
from reconciliation.limits import Limits
from reconciliation.solvers._crossed import close_ranges
from reconciliation.solvers.conflicts import Ranges, allows_zeros, class_ranges, proven
from reconciliation.solvers.linear.matrix_free import MatrixFree
from reconciliation.solvers.newton import Newton
from reconciliation.solvers.problem import TINY, TOLERANCE, Conflict, Dual, Problem
from reconciliation.solvers.subsystems import split

_ELASTICITIES = 10.0 ** -np.arange(1, 13)  # the variance of a constraint's miss, over that of its classes
_MOST_SWEEPS = 20
_PATIENCE = 8  # Newton steps


def elastic_conflict(problem: Problem, limits: Limits) -> Conflict | None:
    """Look for a conflict in a problem that is one component."""
    ranges = class_ranges(problem)
    if allows_zeros(problem, ranges):
        return None
    implied_ranges = _with_implied_ends(problem, ranges)
    for direction in _directions(problem, ranges, limits):
        direction = direction / abs(direction).max(initial=TINY)
        # The fewer and the rounder the weights, the better a planner can follow them.
        for weights in (direction.round(), (2 * direction).round() / 2, direction.round(2), direction):
            conflict = proven(problem.matrix, problem.rhs, implied_ranges, weights)
            if conflict:
                return proven(problem.matrix, problem.rhs, ranges, weights) or conflict
    return None


def _with_implied_ends(problem: Problem, ranges: Ranges) -> Ranges:
    """Replace infinite ends by those that the constraints imply: with a + b = 10 and b ≥ 0, a is at most 10.

    A direction is never exact, and the least error on a class without a bound would spoil the proof.
    """
    matrix = problem.matrix
    lowest = ranges.lowest.copy()
    highest = ranges.highest.copy()
    for _ in range(_MOST_SWEEPS):
        closed = close_ranges(narrow(matrix.indptr), narrow(matrix.indices), matrix.data, problem.rhs, lowest, highest)
        if not closed:
            break
    return Ranges(lowest, highest)


def _elastic_rows(problem: Problem, ranges: Ranges) -> Rows:
    """Return a row for each class, and then an unbounded one for what each constraint is missed by.

    Weights have no bearing on a conflict, so all classes get the same variance, which suits conjugate gradients.
    """
    height = len(problem.rhs)
    base = np.clip(problem.totals(problem.rows.base), ranges.lowest, ranges.highest)
    variance = (ranges.lowest < ranges.highest).astype(float)
    classes = Rows(base, variance, ranges.lowest, ranges.highest)
    misses = Rows(np.zeros(height), np.ones(height), np.full(height, -np.inf), np.full(height, np.inf))
    return Rows.joined([classes, misses])


def _directions(problem: Problem, ranges: Ranges, limits: Limits) -> Iterator[Floats]:
    """Yield the change of the multipliers at each rise of the price, until no constraint is missed."""
    height, width = problem.matrix.shape
    [component] = split(sp.hstack([problem.matrix, sp.eye_array(height, format="csr")], format="csr"))
    rows = _elastic_rows(problem, ranges)
    misses = slice(width, None)
    relaxed = Problem(rows, np.arange(width + height, dtype=np.int32), component.matrix, problem.rhs)
    linear = MatrixFree(component.matrix)
    dual = Dual.zero(component.matrix)
    classes_per_constraint = np.diff(problem.matrix.indptr).mean()
    for elasticity in _ELASTICITIES:
        # The method of multipliers: what a constraint was missed by so far is free of charge.
        rows.variance[misses] = elasticity * classes_per_constraint
        rows.base[misses] = rows.variance[misses] * dual.multipliers
        previous = dual
        newton = Newton(relaxed, component, linear, 10 * TOLERANCE, limits.newton_steps, target=TOLERANCE)
        dual = newton.run(previous, patience=_PATIENCE).dual
        values = rows.values_at(dual.shadow_price)
        _, sizes = component.row_sums(values)
        if (abs(values[misses]) <= TOLERANCE * sizes).all():
            return
        yield dual.multipliers - previous.multipliers
