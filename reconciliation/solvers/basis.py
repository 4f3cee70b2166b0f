"""Solves with B diag(variance) Bᵀ when the variances span more digits than a float has.

Formed as it stands, that matrix loses the stiff classes beside the soft ones. So the constraints are first rewritten on
a basis of the softest classes. Each then has one class that outweighs its others, whatever the variances are.
"""

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats
from reconciliation.solvers.problem import Dual

_OUTWEIGHS = 10  # the factor by which a class must beat one of the basis to take its place
_CANCELLED = 1e-9


class BasisNormal:
    """Dense, so for small components only. The matrix must end in an identity, which is the first basis."""

    MOST_ENTRIES = 1_000_000

    def __init__(self, matrix: sp.csr_array) -> None:
        self._size, width = matrix.shape
        self._rewritten, self._basis = matrix.toarray(), np.arange(width - self._size, width)

    def factor(self, variance: Floats) -> None:
        root = np.sqrt(variance)
        while True:
            scaled = self._rewritten * root / root[self._basis, None]
            softer = np.flatnonzero(abs(scaled).max(axis=0) > _OUTWEIGHS)
            if not len(softer) or not np.isfinite(scaled).all():
                break
            for entering in softer[np.argsort(-variance[softer])]:
                gains = abs(self._rewritten[:, entering]) * root[entering] / root[self._basis]
                if gains.max() > _OUTWEIGHS:
                    self._pivot(int(gains.argmax()), entering)
        self._scale, self._inverse = 1 / root[self._basis], np.linalg.inv(scaled @ scaled.T)

    def _pivot(self, constraint: int, entering: int) -> None:
        matrix, self._basis[constraint] = self._rewritten, entering
        matrix[constraint] /= matrix[constraint, entering]
        others = np.setdiff1d(np.flatnonzero(matrix[:, entering]), [constraint])
        changed = matrix[others] - np.outer(matrix[others, entering], matrix[constraint])
        matrix[others] = np.where(abs(changed) < _CANCELLED, 0, changed)

    def step(self, rhs: Floats) -> Dual:
        rewritten_rhs = self._rewritten[:, -self._size :] @ rhs
        return self._from_basis(self._scale * (self._inverse @ (self._scale * rewritten_rhs)))

    def without_drift(self, dual: Dual) -> Dual:
        """The softest classes' shadow prices are the smallest, so the others follow from them with no loss."""
        return self._from_basis(dual.shadow_price[self._basis])

    def _from_basis(self, own: Floats) -> Dual:
        shadow_price = self._rewritten.T @ own
        return Dual(shadow_price[-self._size :], shadow_price)
