"""Finds the blend of candidates that would have done best in the past, and turns it into weights for one solve.

For example, if one candidate ran 3 high on a class and another 1 low, then a quarter of the first and three quarters of
the second would have been right. The best blend has the least squared error over all classes and snapshots, and is
drawn toward equal parts while the snapshots are few.
"""

from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.learning.candidates import BIASES, CANDIDATES, COVARIANCES, Bias, Candidates, Covariance, unbiased
from reconciliation.learning.chance import share_beyond_chance
from reconciliation.learning.errors import Expected
from reconciliation.learning.outline import Outline

_CAUTION = 2.0  # toward equal parts, over the number of snapshots
# A gain's variance is multiplied by these. Whom to trust only chooses among the teams' numbers, and can do little harm.
# A correction can lead beyond them all, and often learns a phase that then reverses.
_DOUBT_OF_TRUST = 0.25
_DOUBT_OF_BIAS = 2.0
_MOST_ROUNDS = 300
_EQUAL_SLOPES = 1e-6
_FAR_WORSE = 5.0  # times the median snapshot's relative error


class Record:
    """Keeps the products of the errors that the candidates and `square_root` would have made, by snapshot and table."""

    def __init__(self, tables: int) -> None:
        self._tables = tables
        self._products: list[Floats] = []
        self._relative_errors: list[float] = []

    def add(self, totals: Floats, actual: Floats, table: Ints) -> None:
        """Add a snapshot. `totals` go by candidate, with `square_root` last, and by class, table after table."""
        products = np.zeros((self._tables, CANDIDATES + 1, CANDIDATES + 1))
        starts = np.flatnonzero(np.diff(table, prepend=-1))
        for number, errors in zip(table[starts], np.split(totals - actual, starts[1:], axis=1)):
            products[number] = errors @ errors.T
        self._products.append(products)
        self._relative_errors.append(np.sqrt(products[:, -1, -1].sum() / ((actual**2).sum() or 1)))

    def best_blend(self, overlap: float) -> tuple[Floats, float]:
        """Return the shares by covariance and bias, and how much of that blend to believe.

        It starts from `square_root`, and goes toward the best blend that corrects no bias, and from there toward the
        best of all. Each step goes as far as its gain, snapshot by snapshot, is more than chance.
        """
        by_snapshot = self._relative_products()
        shares = np.append(np.zeros(CANDIDATES), 1)
        is_uncorrected = np.tile([bias == Bias() for bias in BIASES], len(COVARIANCES))
        for is_allowed, doubt in ((is_uncorrected, _DOUBT_OF_TRUST), (np.ones(CANDIDATES, bool), _DOUBT_OF_BIAS)):
            best = _best_among(by_snapshot, np.flatnonzero(is_allowed))
            gains = by_snapshot @ shares @ shares - by_snapshot @ best @ best
            if gains.sum() > 0:
                shares += share_beyond_chance(gains, doubt * overlap) * (best - shares)
        belief = float(shares[:-1].sum())
        blend = shares[:-1] / belief if belief else best[:-1]
        return blend.reshape(len(COVARIANCES), len(BIASES)), belief

    def _relative_products(self) -> Floats:
        """Add up each snapshot's tables, each relative to its usual squared error.

        One wild forecast spoils all that is tied to it, so a snapshot that is far worse than most is left out.
        """
        if not self._products:
            return np.zeros((0, CANDIDATES + 1, CANDIDATES + 1))
        relative_errors = np.array(self._relative_errors)
        products = np.array(self._products)[relative_errors <= _FAR_WORSE * np.median(relative_errors)]
        usual = np.median(products.sum(axis=0).diagonal(axis1=1, axis2=2), axis=1)
        has_errors = usual > 0
        return (products[:, has_errors] / usual[has_errors, None, None]).sum(axis=1) / max(has_errors.sum(), 1)


def _best_among(by_snapshot: Floats, candidates: Ints) -> Floats:
    """Return the shares of the best blend of some candidates, with 0 for the others and for `square_root`."""
    products = by_snapshot.sum(axis=0)[np.ix_(candidates, candidates)]
    shares = np.zeros(CANDIDATES + 1)
    shares[candidates] = _least_on_simplex(products + _CAUTION / max(len(by_snapshot), 1) * np.eye(len(candidates)))
    return shares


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

    def toward(self, other: "Weights", share: float) -> "Weights":
        """Go a share of the way to other weights. Halfway between the variances 1 and 9 lies 3."""
        return Weights(
            self.variance ** (1 - share) * other.variance**share,
            self.correction + share * (other.correction - self.correction),
            self.bias + share * (other.bias - self.bias),
        )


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
