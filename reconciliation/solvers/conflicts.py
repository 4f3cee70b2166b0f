"""Proof that constraints and bounds cannot all be met. A class's total can be anything between its bounds' totals."""

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats
from reconciliation.solvers.problem import TOLERANCE, Conflict, Problem

_SECONDS = 60
_MOST_ENTRIES = 2_000_000  # of B, for a linear program


def class_ranges(problem: Problem) -> tuple[Floats, Floats]:
    rows = problem.rows
    lowest, highest = (np.where(rows.variance > 0, bound, rows.base) for bound in (rows.lower, rows.upper))
    return problem.totals(lowest), problem.totals(highest)


def allows_zeros(problem: Problem, ranges: tuple[Floats, Floats]) -> bool:
    """Then there is no conflict, as in every plan without holds, bounds and overrides."""
    return not problem.rhs.any() and bool((ranges[0] <= 0).all() and (ranges[1] >= 0).all())


def proven(matrix: sp.csr_array, rhs: Floats, ranges: tuple[Floats, Floats], weights: Floats) -> Conflict | None:
    """The conflict, if even the least that the weighted constraints can sum to exceeds their target."""
    weights = weights / abs(weights).max(initial=1e-300)
    weights = np.where(abs(weights) > 1e-9, weights, 0)
    constraints = np.flatnonzero(weights)
    slopes = matrix.T @ weights
    used = abs(slopes) > 1e-12 * (abs(matrix[constraints]).T @ abs(weights[constraints]))
    terms = np.concatenate([slopes[used] * np.where(slopes > 0, *ranges)[used], -weights * rhs])
    if not terms.sum() > TOLERANCE * abs(terms).sum() / 10:
        return None
    constraints = constraints[np.argsort(-abs(weights[constraints]).round(6), kind="stable")]  # the weightiest first
    return Conflict(constraints, weights[constraints], float(terms.sum()))


def single_conflict(problem: Problem) -> Conflict | None:
    """The worst constraint that cannot be met even by itself."""
    rows = problem.rows
    if (
        not problem.rhs.any()
        and np.max(rows.lower, initial=0) <= 0 <= np.min(rows.upper, initial=0)
        and rows.variance.all()
    ):
        return None  # told without adding the bounds up
    lowest, highest = ranges = class_ranges(problem)
    if allows_zeros(problem, ranges):
        return None
    plus, minus = problem.matrix.maximum(0), problem.matrix.minimum(0)
    excess = np.concatenate(
        [plus @ lowest + minus @ highest - problem.rhs, problem.rhs - plus @ highest - minus @ lowest]
    )
    finite = np.maximum(*(np.where(np.isfinite(ends), abs(ends), 0) for ends in ranges))
    share = excess / np.tile(problem.magnitudes @ finite + abs(problem.rhs) + 1e-300, 2)
    if not len(share) or share.max() <= 0:
        return None
    side, constraint = divmod(int(share.argmax()), len(problem.rhs))
    weights = np.zeros(len(problem.rhs))
    weights[constraint] = 1 - 2 * side
    return proven(problem.matrix, problem.rhs, ranges, weights)


def smallest_conflict(problem: Problem) -> Conflict | None:
    """A conflict from which no constraint can be dropped: a vertex of the Farkas certificates of least weight."""
    from scipy.optimize import linprog

    lowest, highest = ranges = class_ranges(problem)
    if allows_zeros(problem, ranges):
        return None
    if problem.matrix.nnz > _MOST_ENTRIES:
        return None
    below, above = np.flatnonzero(np.isfinite(lowest)), np.flatnonzero(np.isfinite(highest))
    unit, size = sp.eye_array(len(lowest), format="csc"), len(problem.rhs)
    balance = sp.hstack([problem.matrix.T, -problem.matrix.T, -unit[:, below], unit[:, above]], format="csr")
    gain = np.concatenate([-problem.rhs, problem.rhs, lowest[below], -highest[above]])
    cost = np.concatenate([np.ones(2 * size), np.zeros(len(below) + len(above))])
    zeros, options = np.zeros(len(lowest)), {"time_limit": _SECONDS}
    for scale in np.quantile(abs(gain[gain != 0]), [1, 0.5, 0]):  # a small conflict can hide beside large numbers
        scaled = np.clip(gain / scale, -1e12, 1e12)
        found = linprog(-scaled, cost[None], [1], balance, zeros, method="highs-ds", options=options)
        if found.x is not None:
            weights = found.x[:size] - found.x[size : 2 * size]
            if conflict := proven(problem.matrix, problem.rhs, ranges, weights):
                return conflict
    return None
