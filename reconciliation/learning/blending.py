"""The blend of candidates that would have done best on past snapshots, as weights and corrections for one solve."""

from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.learning.candidates import BIASES, CANDIDATES, COVARIANCES, Candidates, Covariance, unbiased
from reconciliation.learning.errors import Expected
from reconciliation.learning.outline import Outline

_CAUTION = 2.0  # toward equal parts, over the number of snapshots
_ROUNDS = 300


class Record:
    """The products of the candidates' errors on past snapshots, by table."""

    def __init__(self, tables: int) -> None:
        self._products, self._snapshots = np.zeros((tables, CANDIDATES, CANDIDATES)), 0

    def add(self, errors: Floats, table: Ints) -> None:
        """`errors` go by candidate and class, and a table's classes follow each other."""
        starts = np.flatnonzero(np.diff(table, prepend=-1))
        for number, own in zip(table[starts], np.split(errors, starts[1:], axis=1)):
            self._products[number] += own @ own.T
        self._snapshots += 1

    def best_blend(self) -> Floats:
        """By covariance and bias. Each table's squared error counts relative to its usual one."""
        usual = np.median(self._products.diagonal(axis1=1, axis2=2), axis=1)
        products = (self._products[usual > 0] / usual[usual > 0, None, None]).sum(axis=0) / max((usual > 0).sum(), 1)
        products += _CAUTION / max(self._snapshots, 1) * np.eye(CANDIDATES)
        return _least_on_simplex(products).reshape(len(COVARIANCES), len(BIASES))


def _least_on_simplex(products: Floats) -> Floats:
    """Of wᵀ P w, by moving weight between the two candidates whose slopes differ most."""
    weights = np.full(len(products), 1 / len(products))
    for _ in range(_ROUNDS):
        slopes = products @ weights
        better, worse = np.argmin(slopes), np.argmax(np.where(weights > 0, slopes, -np.inf))
        if (gain := slopes[worse] - slopes[better]) < 1e-6:
            break
        moved = min(
            gain / (products[better, better] + products[worse, worse] - 2 * products[better, worse]), weights[worse]
        )
        weights[better], weights[worse] = weights[better] + moved, weights[worse] - moved
    return weights


def mean_covariance(blend: Floats) -> Covariance:
    return Covariance(*(blend.sum(axis=1) @ np.array(COVARIANCES)).tolist())


class Weights(NamedTuple):
    """By class. Without bounds, the closest totals to base + correction under this variance are the blend's."""

    variance: Floats
    correction: Floats
    bias: Floats  # the part of the correction that takes out its table's bias


def weights_for(outline: Outline, errors: Expected, blend: Floats, threads: int = 1) -> Weights:
    diagonal, base = Covariance(mean_covariance(blend).power, 0), unbiased(outline, errors) @ blend.sum(axis=0)
    variance, bias = errors.typical * errors.scale * errors.variance**diagonal.power, base - outline.base
    if not any(own.any() for covariance, own in zip(COVARIANCES, blend) if covariance != diagonal):
        return Weights(variance, bias, bias)
    candidates = Candidates(outline, errors, threads)
    return Weights(variance, bias + candidates.blended(blend) - candidates.totals(diagonal, base[:, None])[:, 0], bias)
