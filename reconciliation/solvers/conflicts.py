"""Proves that constraints and bounds cannot all be met, by a Farkas certificate.

A class's total can be anything between its bounds' totals. A certificate is a weight for each constraint, such that
the weighted sum exceeds its target even with every class at the end of its range that makes the sum least.

For example, take a + b = 10, with a held at 7 and b at least 5. With the weight 1, the sum is at least 12, so the
conflict's shortfall is 2.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats
from reconciliation.solvers.problem import TINY, TOLERANCE, Conflict, Problem

SLOPE_NOISE = 1e-12  # of the magnitude of a slope's terms: a smaller slope is zero but for rounding
_NEGLIGIBLE_WEIGHT = 1e-9  # of the largest
_SECONDS = 60  # for a linear program
_MOST_ENTRIES = 2_000_000  # of B, for a linear program
_MOST_GAIN = 1e12  # that a scaled linear program is given


class Ranges(NamedTuple):
    """The lowest and highest total that each class can take."""

    lowest: Floats
    highest: Floats

    def minimising(self, slopes: Floats) -> Floats:
        """Return the totals that make Σ slope × total least."""
        return np.where(slopes > 0, self.lowest, self.highest)


def class_ranges(problem: Problem) -> Ranges:
    """Add up the rows' bounds by class. A held row counts as its base."""
    rows = problem.rows
    lowest = problem.totals(np.where(rows.variance > 0, rows.lower, rows.base))
    highest = problem.totals(np.where(rows.variance > 0, rows.upper, rows.base))
    return Ranges(lowest, highest)


def allows_zeros(problem: Problem, ranges: Ranges) -> bool:
    """Tell whether all zeros are a solution, as in every plan without holds, bounds and overrides."""
    return not problem.rhs.any() and bool((ranges.lowest <= 0).all() and (ranges.highest >= 0).all())


def exceeds_rounding(shortfall: float, magnitude: float) -> bool:
    """Tell whether a shortfall is real, given the magnitude of the terms that it is the sum of."""
    return shortfall > TOLERANCE * magnitude / 10


def proven(matrix: sp.csr_array, rhs: Floats, ranges: Ranges, weights: Floats) -> Conflict | None:
    """Return the conflict, if even the least that the weighted constraints can sum to exceeds their target."""
    weights = weights / abs(weights).max(initial=TINY)
    weights = np.where(abs(weights) > _NEGLIGIBLE_WEIGHT, weights, 0)
    constraints = np.flatnonzero(weights)
    slopes = matrix.T @ weights
    noise = SLOPE_NOISE * (abs(matrix[constraints]).T @ abs(weights[constraints]))
    used = abs(slopes) > noise
    terms = np.concatenate([slopes[used] * ranges.minimising(slopes)[used], -weights * rhs])
    if not exceeds_rounding(terms.sum(), abs(terms).sum()):
        return None
    weightiest_first = np.argsort(-abs(weights[constraints]).round(6), kind="stable")
    constraints = constraints[weightiest_first]
    return Conflict(constraints, weights[constraints], float(terms.sum()))


def _every_row_can_be_zero(problem: Problem) -> bool:
    rows = problem.rows
    return bool(np.max(rows.lower, initial=0) <= 0 <= np.min(rows.upper, initial=0) and rows.variance.all())


def _finite_magnitudes(ends: Floats) -> Floats:
    return np.where(np.isfinite(ends), abs(ends), 0)


def single_conflict(problem: Problem) -> Conflict | None:
    """Find the worst constraint that cannot be met even by itself."""
    if not problem.rhs.any() and _every_row_can_be_zero(problem):
        return None  # told without adding the bounds up
    ranges = class_ranges(problem)
    if allows_zeros(problem, ranges):
        return None

    lowest, highest = ranges
    positive = problem.matrix.maximum(0)
    negative = problem.matrix.minimum(0)
    too_high = positive @ lowest + negative @ highest - problem.rhs
    too_low = problem.rhs - positive @ highest - negative @ lowest
    magnitudes = np.maximum(_finite_magnitudes(lowest), _finite_magnitudes(highest))
    sizes = problem.magnitudes @ magnitudes + abs(problem.rhs) + TINY
    misses = np.concatenate([too_high / sizes, too_low / sizes])
    if not len(misses) or misses.max() <= 0:
        return None

    is_too_low, constraint = divmod(int(misses.argmax()), len(problem.rhs))
    weights = np.zeros(len(problem.rhs))
    weights[constraint] = -1 if is_too_low else 1
    return proven(problem.matrix, problem.rhs, ranges, weights)


def smallest_conflict(problem: Problem) -> Conflict | None:
    """Find a conflict from which no constraint can be dropped: a vertex of the Farkas certificates of least weight."""
    from scipy.optimize import linprog

    ranges = class_ranges(problem)
    if allows_zeros(problem, ranges) or problem.matrix.nnz > _MOST_ENTRIES:
        return None

    # The variables are the weights' positive and negative parts, and a price for each finite end of a range. The prices
    # must balance each class's slope, the weights' magnitudes sum to 1 at most, and the shortfall is maximised.
    height, width = problem.matrix.shape
    has_lowest = np.flatnonzero(np.isfinite(ranges.lowest))
    has_highest = np.flatnonzero(np.isfinite(ranges.highest))
    identity = sp.eye_array(width, format="csc")
    balance = sp.hstack(
        [problem.matrix.T, -problem.matrix.T, -identity[:, has_lowest], identity[:, has_highest]], format="csr"
    )
    gain = np.concatenate([-problem.rhs, problem.rhs, ranges.lowest[has_lowest], -ranges.highest[has_highest]])
    is_weight = np.concatenate([np.ones(2 * height), np.zeros(len(has_lowest) + len(has_highest))])

    for scale in np.quantile(abs(gain[gain != 0]), [1, 0.5, 0]):  # a small conflict can hide beside large numbers
        result = linprog(
            -np.clip(gain / scale, -_MOST_GAIN, _MOST_GAIN),
            A_ub=is_weight[None],
            b_ub=[1],
            A_eq=balance,
            b_eq=np.zeros(width),
            method="highs-ds",
            options={"time_limit": _SECONDS},
        )
        if result.x is None:
            continue
        weights = result.x[:height] - result.x[height : 2 * height]
        conflict = proven(problem.matrix, problem.rhs, ranges, weights)
        if conflict:
            return conflict
    return None
