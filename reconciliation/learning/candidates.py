"""Ways to use the past errors, and the class totals that each would give if no row had a bound.

Each is MinT with the covariance W = D + LLᵀ. Only B D Bᵀ is factored, and conjugate gradients take in the few factors.
"""

from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats
from reconciliation.learning.errors import Expected
from reconciliation.learning.outline import Outline
from reconciliation.solvers.factoring import is_quick_to_factor
from reconciliation.solvers.normal import Normal

MOST_CLASSES = 500_000
_WORTH_THREADS = 20_000  # classes
_SHIFT = 1e-10
_TOLERANCE, _MOST_STEPS = 1e-2, 40  # the exact solve that follows makes the forecasts add up


class Covariance(NamedTuple):
    power: float  # of the series' variances: 0 trusts all alike, 1 takes them as they are, and 2 is nearly bottom-up
    shared: float  # how much of the factors' variance is believed


class Bias(NamedTuple):
    """How much of each kind is taken out."""

    own: float = 0
    common: float = 0
    recent: float = 0


COVARIANCES = [Covariance(*one) for one in ((0, 0), (0.5, 0), (0.5, 0.4), (1, 0), (1, 0.4), (1, 0.8), (2, 0))]
BIASES = [Bias(), Bias(own=1), Bias(own=1, common=1), Bias(own=1, recent=0.6)]
CANDIDATES = len(COVARIANCES) * len(BIASES)


def only(covariance: Covariance, bias: Bias) -> Floats:
    """The blend of one candidate."""
    blend = np.zeros((len(COVARIANCES), len(BIASES)))
    blend[COVARIANCES.index(covariance), BIASES.index(bias)] = 1
    return blend


def can_be_replayed(outline: Outline) -> bool:
    return len(outline.base) <= MOST_CLASSES and is_quick_to_factor(outline.matrix)


class Candidates:
    def __init__(self, outline: Outline, errors: Expected, threads: int = 1) -> None:
        self._outline, self._errors, self._by_class = outline, errors, outline.matrix.T.tocsr()
        classes, rank = errors.loadings.shape
        self._threads, self._idle = threads if classes > _WORTH_THREADS else 1, SimpleQueue[Normal]()
        for _ in range(min(self._threads, len(COVARIANCES))):
            self._idle.put(Normal(outline.matrix))
        columns = (outline.periods[:, None] * rank + np.arange(rank)).ravel()
        self._loadings = sp.csr_array(
            (errors.loadings.ravel(), columns, np.arange(classes + 1) * rank),
            (classes, (outline.periods.max() + 1) * rank),
        )
        self._explained = (errors.loadings**2).sum(axis=1)

    def all(self) -> Floats:
        """By candidate and class."""
        bases = unbiased(self._outline, self._errors)
        return np.concatenate([one.T for one in self._each(COVARIANCES, [bases] * len(COVARIANCES))], dtype=np.float32)

    def blended(self, blend: Floats) -> Floats:
        """A candidate is linear in its base, so the biases of one covariance take one solve."""
        bases, shares = unbiased(self._outline, self._errors), blend.sum(axis=1)
        used = np.flatnonzero(shares)
        found = self._each([COVARIANCES[at] for at in used], [bases @ blend[at, :, None] / shares[at] for at in used])
        return np.hstack(found) @ shares[used]

    def _each(self, covariances: list[Covariance], bases: list[Floats]) -> list[Floats]:
        with ThreadPoolExecutor(self._threads) as pool:
            return list((pool.map if self._threads > 1 else map)(self.totals, covariances, bases))

    def totals(self, covariance: Covariance, bases: Floats) -> Floats:
        """By class, for each column of `bases`."""
        normal = self._idle.get()
        try:
            return self._projected(normal, covariance, bases) if self._outline.matrix.shape[0] else bases
        finally:
            self._idle.put(normal)

    def _projected(self, normal: Normal, covariance: Covariance, bases: Floats) -> Floats:
        matrix, variance = self._outline.matrix, self._errors.scale * self._errors.variance**covariance.power
        own = variance * (1 - covariance.shared * self._explained)
        deviation = np.sqrt(covariance.shared * variance * self._outline.share)[:, None]
        normal.factor(own, np.ones(matrix.shape[0]), _SHIFT)

        def moves(multipliers: Floats) -> Floats:
            prices = self._by_class @ multipliers
            if not covariance.shared:
                return own[:, None] * prices
            return own[:, None] * prices + deviation * (self._loadings @ (self._loadings.T @ (deviation * prices)))

        def solved(residuals: Floats) -> Floats:
            return np.column_stack([normal.solve(np.ascontiguousarray(one)) for one in residuals.T])

        totals, residual = bases.copy(), matrix @ bases - self._outline.rhs[:, None]
        direction = solved(residual)
        size = first = (residual * direction).sum(axis=0)
        for _ in range(_MOST_STEPS):
            change = matrix @ (move := moves(direction))
            step = _ratio(size, (direction * change).sum(axis=0))
            totals, residual = totals - step * move, residual - step * change
            if not covariance.shared:
                break
            before, size = size, (residual * (further := solved(residual))).sum(axis=0)
            if (size <= _TOLERANCE**2 * first).all():
                break
            direction = further + _ratio(size, before) * direction
        return totals


def unbiased(outline: Outline, errors: Expected) -> Floats:
    """By class, for each of BIASES."""
    scaled = (outline.base * errors.own_bias**bias.own * errors.common_bias**bias.common for bias in BIASES)
    return np.column_stack([base - bias.recent * errors.recent for bias, base in zip(BIASES, scaled)])


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 0)
