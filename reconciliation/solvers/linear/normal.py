"""Solves with B diag(variance) Bᵀ by factorising it."""

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats
from reconciliation.compute.arrays.keys import narrow
from reconciliation.solvers._factor import Factorisation
from reconciliation.solvers.linear.ordering import elimination_order, work_in_order
from reconciliation.solvers.problem import Dual

SHIFT = 1e-13  # of the diagonal, and added to it, since redundant ties make the matrix singular


def takes_at_most(matrix: sp.csr_array, work: float) -> bool:
    """Tell whether factorising takes no more than so many multiplications."""
    return work_in_order(matrix, elimination_order(matrix), work) <= work


class Normal:
    """Solves the normal equations of one B exactly. The pattern is found once, and serves any variances."""

    def __init__(self, matrix: sp.csr_array) -> None:
        self._matrix = matrix
        self._factorisation = Factorisation(
            narrow(matrix.indptr), narrow(matrix.indices), matrix.data, matrix.shape[1], elimination_order(matrix)
        )

    def factorise(self, variance: Floats, empty: Floats | None = None, shift: Floats | float = SHIFT) -> None:
        """Prepare to solve with these variances. `empty` is the diagonal for constraints in which no row is free."""
        height = self._matrix.shape[0]
        if empty is None:
            empty = np.zeros(height)
        self._factorisation.factorise(variance, empty, np.broadcast_to(shift, height))

    def solve(self, rhs: Floats, sizes: Floats | None = None, target: float = 0.0) -> Floats:
        """Return the exact multipliers. `sizes` and `target` matter only to `MatrixFree`."""
        return self._factorisation.solve(rhs)

    def step(self, rhs: Floats) -> Dual:
        """Return the multipliers that solve the system, with their shadow prices."""
        multipliers = self.solve(rhs)
        return Dual(multipliers, self._matrix.T @ multipliers)
