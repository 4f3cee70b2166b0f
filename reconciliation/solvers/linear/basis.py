"""Solves with B diag(variance) Bᵀ when the variances span more digits than a float has.

Formed as it stands, that matrix loses the stiff classes beside the soft ones. So the constraints are first rewritten on
a basis of the softest classes. Each then has one class that outweighs its others, whatever the variances are.

For example, let a have the variance 1e20, and b and c the variance 1. The constraints a − b and a − c give a matrix
whose four entries all round to 1e20. Rewritten as a − b and b − c, they lose nothing that matters.
"""

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats
from reconciliation.solvers.problem import Dual

_OUTWEIGHS = 10  # the ratio by which a class must beat one of the basis to take its place
_CANCELLED = 1e-9  # a smaller entry is what rounding has left of a zero


class BasisNormal:
    """Solves densely, and so for small components only. The matrix must end in an identity, the first basis."""

    MOST_ENTRIES = 1_000_000

    def __init__(self, matrix: sp.csr_array) -> None:
        self._height, width = matrix.shape
        self._rewritten = matrix.toarray()
        self._basis = np.arange(width - self._height, width)  # a class for each constraint

    def factorise(self, variance: Floats) -> None:
        """Bring the softest classes into the basis, and invert the matrix on it."""
        deviation = np.sqrt(variance)
        while True:
            scaled = self._rewritten * deviation / deviation[self._basis, None]
            softer = np.flatnonzero(abs(scaled).max(axis=0) > _OUTWEIGHS)
            if not len(softer) or not np.isfinite(scaled).all():
                break
            for entering in softer[np.argsort(-variance[softer])]:
                gains = abs(self._rewritten[:, entering]) * deviation[entering] / deviation[self._basis]
                if gains.max() > _OUTWEIGHS:
                    self._pivot(int(gains.argmax()), entering)
        self._scale = 1 / deviation[self._basis]
        self._inverse = np.linalg.inv(scaled @ scaled.T)

    def _pivot(self, constraint: int, entering: int) -> None:
        """Make a class the basis of one constraint, and eliminate it from the others."""
        matrix = self._rewritten
        self._basis[constraint] = entering
        matrix[constraint] /= matrix[constraint, entering]
        others = np.setdiff1d(np.flatnonzero(matrix[:, entering]), [constraint])
        changed = matrix[others] - np.outer(matrix[others, entering], matrix[constraint])
        matrix[others] = np.where(abs(changed) < _CANCELLED, 0, changed)

    def step(self, rhs: Floats) -> Dual:
        """Return the multipliers that solve the system, with their shadow prices."""
        rewritten_rhs = self._rewritten[:, -self._height :] @ rhs
        return self._from_basis(self._scale * (self._inverse @ (self._scale * rewritten_rhs)))

    def without_drift(self, dual: Dual) -> Dual:
        """Derive the dual again from the softest classes' shadow prices. Those are the smallest, so nothing is lost."""
        return self._from_basis(dual.shadow_price[self._basis])

    def _from_basis(self, basis_prices: Floats) -> Dual:
        shadow_price = self._rewritten.T @ basis_prices
        multipliers = shadow_price[-self._height :]  # the shadow prices of an identity's columns
        return Dual(multipliers, shadow_price)
