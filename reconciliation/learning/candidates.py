"""Lists the ways to use the past errors, and finds the class totals that each would give if no row had a bound.

Each candidate is MinT with the covariance W = D + LLᵀ, where L has the errors that series share. Only B D Bᵀ is
factorised, and conjugate gradients take in the few columns of L.
"""

from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats
from reconciliation.compute.arrays.keys import narrow
from reconciliation.learning.errors import Expected
from reconciliation.learning.outline import Outline
from reconciliation.limits import Limits
from reconciliation.solvers.linear.choice import is_quick_to_factorise
from reconciliation.solvers.linear.normal import Normal

_WORTH_THREADS = 20_000  # classes
_SHIFT = 1e-10  # of the diagonal
_TOLERANCE = 1e-2  # is enough, since the exact solve that follows makes the forecasts add up
_MOST_STEPS = 40


class Covariance(NamedTuple):
    """How a candidate builds W from the past errors."""

    power: float  # of the series' variances: 0 trusts all alike, 1 takes them as they are, and 2 is nearly bottom-up
    shared: float  # how much of the shared errors' variance is believed


class Bias(NamedTuple):
    """How much of each kind of bias a candidate takes out."""

    own: float = 0
    common: float = 0
    recent: float = 0


COVARIANCES = [
    Covariance(power=0, shared=0),
    Covariance(power=0.5, shared=0),
    Covariance(power=0.5, shared=0.4),
    Covariance(power=1, shared=0),
    Covariance(power=1, shared=0.4),
    Covariance(power=1, shared=0.8),
    Covariance(power=2, shared=0),
]
BIASES = [Bias(), Bias(own=1), Bias(own=1, common=1), Bias(own=1, recent=0.6)]
CANDIDATES = len(COVARIANCES) * len(BIASES)


def only(covariance: Covariance, bias: Bias) -> Floats:
    """Return the blend that consists of one candidate. A blend has a share for each covariance and bias."""
    blend = np.zeros((len(COVARIANCES), len(BIASES)))
    blend[COVARIANCES.index(covariance), BIASES.index(bias)] = 1
    return blend


def can_be_replayed(outline: Outline, limits: Limits) -> bool:
    """Tell whether a snapshot is cheap enough to solve under every candidate."""
    is_small = len(outline.base) <= limits.replayed_classes and not outline.unlisted
    return is_small and is_quick_to_factorise(outline.matrix)


def unbiased(outline: Outline, errors: Expected) -> Floats:
    """Return each class's base with the bias taken out, in a column for each of BIASES."""
    columns = []
    for bias in BIASES:
        scaled = outline.base * errors.own_bias**bias.own * errors.common_bias**bias.common
        columns.append(scaled - bias.recent * errors.recent)
    return np.column_stack(columns)


class Candidates:
    """Solves one snapshot under the candidates. Up to `worth_threads` classes, it does so on one thread."""

    def __init__(
        self,
        outline: Outline,
        errors: Expected,
        threads: int = 1,
        tolerance: float = _TOLERANCE,
        worth_threads: int = _WORTH_THREADS,
    ) -> None:
        self._outline = outline
        self._errors = errors
        self._tolerance = tolerance
        self._threads = threads if len(errors.loadings) > worth_threads else 1
        self._transposed = outline.matrix.T.tocsr()
        self._loadings = _loadings_by_period(errors.loadings, outline)
        self._shared_share = (errors.loadings**2).sum(axis=1)  # of each class's variance
        self._idle = SimpleQueue[Normal]()
        for _ in range(min(self._threads, len(COVARIANCES))):
            self._idle.put(Normal(outline.matrix))

    def all(self) -> Floats:
        """Return the totals by candidate and class."""
        bases = unbiased(self._outline, self._errors)
        by_covariance = self._totals_of_each(COVARIANCES, [bases] * len(COVARIANCES))
        return np.concatenate([totals.T for totals in by_covariance], dtype=np.float32)

    def blended(self, blend: Floats) -> Floats:
        """Return a blend's totals. A candidate is linear in its base, so one covariance's biases take one solve."""
        bases = unbiased(self._outline, self._errors)
        shares = blend.sum(axis=1)
        used = np.flatnonzero(shares)
        covariances = [COVARIANCES[number] for number in used]
        mixed_bases = [bases @ blend[number, :, None] / shares[number] for number in used]
        return np.hstack(self._totals_of_each(covariances, mixed_bases)) @ shares[used]

    def _totals_of_each(self, covariances: list[Covariance], bases: list[Floats]) -> list[Floats]:
        with ThreadPoolExecutor(self._threads) as pool:
            mapper = pool.map if self._threads > 1 else map
            return list(mapper(self.totals, covariances, bases))

    def totals(self, covariance: Covariance, bases: Floats) -> Floats:
        """Return the coherent totals that are closest to each column of `bases`, under one covariance."""
        if not len(self._outline.rhs):
            return bases
        normal = self._idle.get()
        try:
            return self._projected(normal, covariance, bases)
        finally:
            self._idle.put(normal)

    def _projected(self, normal: Normal, covariance: Covariance, bases: Floats) -> Floats:
        """Run conjugate gradients on B W Bᵀ for all columns at once, with B D Bᵀ as the preconditioner."""
        matrix = self._outline.matrix
        variance = self._errors.scale * self._errors.variance**covariance.power
        diagonal = variance * (1 - covariance.shared * self._shared_share)
        shared_deviation = np.sqrt(covariance.shared * variance * self._outline.share)[:, None]
        normal.factorise(diagonal, np.ones(matrix.shape[0]), _SHIFT)

        def moves_under(multipliers: Floats) -> Floats:
            """Return W Bᵀ times the multipliers."""
            prices = self._transposed @ multipliers
            if not covariance.shared:
                return diagonal[:, None] * prices
            moves = self._loadings @ (self._loadings.T @ (shared_deviation * prices))
            moves *= shared_deviation  # in place, since fresh arrays of this size cost more than the arithmetic
            prices *= diagonal[:, None]
            moves += prices
            return moves

        def precondition(residuals: Floats) -> Floats:
            return np.column_stack([normal.solve(np.ascontiguousarray(column)) for column in residuals.T])

        totals = bases.copy()
        residual = matrix @ bases - self._outline.rhs[:, None]
        direction = precondition(residual)
        norm = first_norm = (residual * direction).sum(axis=0)
        for _ in range(_MOST_STEPS):
            moves = moves_under(direction)
            product = matrix @ moves
            length = _ratio(norm, (direction * product).sum(axis=0))
            moves *= length
            totals -= moves
            if not covariance.shared:  # the preconditioner is exact
                break
            residual = residual - length * product
            preconditioned = precondition(residual)
            previous_norm = norm
            norm = (residual * preconditioned).sum(axis=0)
            if (norm <= self._tolerance**2 * first_norm).all():
                break
            direction = preconditioned + _ratio(norm, previous_norm) * direction
        return totals


def _loadings_by_period(loadings: Floats, outline: Outline) -> sp.csr_array:
    """Return the loadings with a column for each period and component, since only one period's classes err together."""
    classes, rank = loadings.shape
    columns = (narrow(outline.periods)[:, None] * rank + np.arange(rank, dtype=np.int32)).ravel()
    starts = np.arange(classes + 1, dtype=np.int32) * rank
    return sp.csr_array((loadings.ravel(), columns, starts), (classes, (outline.periods.max() + 1) * rank))


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 0)
