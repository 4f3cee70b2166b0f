"""Finds the blend of candidates that would have done best in the past, and turns it into weights for one solve.

For example, if one candidate ran 3 high on a class and another 1 low, then a quarter of the first and three quarters of
the second would have been right. The best blend has the least squared error over all classes and snapshots, and is
drawn toward equal parts while the snapshots are few.
"""

from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.learning.candidates import BIASES, CANDIDATES, COVARIANCES, Candidates, Covariance, unbiased
from reconciliation.learning.errors import Expected
from reconciliation.learning.outline import Outline

_CAUTION = 2.0  # toward equal parts, over the number of snapshots
_MOST_ROUNDS = 300
_EQUAL_SLOPES = 1e-6


class Record:
    """Adds up the products of the candidates' errors on past snapshots, by table."""

    def __init__(self, tables: int) -> None:
        self._products = np.zeros((tables, CANDIDATES, CANDIDATES))
        self._snapshots = 0

    def add(self, errors: Floats, table: Ints) -> None:
        """Add a snapshot. `errors` go by candidate and class, and a table's classes follow each other."""
        starts = np.flatnonzero(np.diff(table, prepend=-1))
        for number, table_errors in zip(table[starts], np.split(errors, starts[1:], axis=1)):
            self._products[number] += table_errors @ table_errors.T
        self._snapshots += 1

    def best_blend(self) -> Floats:
        """Return the shares by covariance and bias. Each table's squared error counts relative to its usual one."""
        usual = np.median(self._products.diagonal(axis1=1, axis2=2), axis=1)
        has_errors = usual > 0
        relative = self._products[has_errors] / usual[has_errors, None, None]
        products = relative.sum(axis=0) / max(has_errors.sum(), 1)
        products += _CAUTION / max(self._snapshots, 1) * np.eye(CANDIDATES)
        return _least_on_simplex(products).reshape(len(COVARIANCES), len(BIASES))


def _least_on_simplex(products: Floats) -> Floats:
    """Return the shares w that make wᵀ P w least. Each round moves some between the two whose slopes differ most."""
    shares = np.full(len(products), 1 / len(products))
    for _ in range(_MOST_ROUNDS):
        slopes = products @ shares
        best = np.argmin(slopes)
        worst = np.argmax(np.where(shares > 0, slopes, -np.inf))
        gain = slopes[worst] - slopes[best]
        if gain < _EQUAL_SLOPES:
            break
        curvature = products[best, best] + products[worst, worst] - 2 * products[best, worst]
        moved = min(gain / curvature, shares[worst])
        shares[best] += moved
        shares[worst] -= moved
    return shares


def mean_covariance(blend: Floats) -> Covariance:
    """Return the mean of the covariances' settings, weighted by their shares in a blend."""
    power, shared = (blend.sum(axis=1) @ np.array(COVARIANCES)).tolist()
    return Covariance(power, shared)


class Weights(NamedTuple):
    """Figures by class. Without bounds, the closest totals to base + correction at this variance are the blend's."""

    variance: Floats
    correction: Floats
    bias: Floats  # the part of the correction that takes out its table's bias


def weights_for(outline: Outline, errors: Expected, blend: Floats, threads: int = 1) -> Weights:
    """Turn a blend into one diagonal problem: the variances at its mean power, and a correction for the rest."""
    diagonal = Covariance(mean_covariance(blend).power, shared=0)
    variance = errors.typical * errors.scale * errors.variance**diagonal.power
    base = unbiased(outline, errors) @ blend.sum(axis=0)
    bias = base - outline.base
    used = [covariance for covariance, shares in zip(COVARIANCES, blend) if shares.any()]
    if all(covariance == diagonal for covariance in used):
        return Weights(variance, bias, bias)
    candidates = Candidates(outline, errors, threads)
    blend_totals = candidates.blended(blend)
    diagonal_totals = candidates.totals(diagonal, base[:, None])[:, 0]
    return Weights(variance, bias + blend_totals - diagonal_totals, bias)
