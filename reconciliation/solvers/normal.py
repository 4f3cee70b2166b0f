"""Solves with B diag(variance) Bᵀ, the one matrix that every method needs, by factoring it."""

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.arrays._sparse import sort_by_group
from reconciliation.compute.arrays.keys import narrow
from reconciliation.solvers._factor import Factors
from reconciliation.solvers.problem import Dual

SHIFT = 1e-13  # of the diagonal, and added to it, since redundant ties make the matrix singular


def short_rows_first(matrix: sp.csr_array) -> Ints:
    """A hierarchy's leaves come before its totals, so the factor hardly fills in."""
    lengths = narrow(np.diff(matrix.indptr))
    return sort_by_group(lengths, lengths.max(initial=0) + 1)[0]


class Normal:
    """The factor's pattern is found once."""

    def __init__(self, matrix: sp.csr_array) -> None:
        self._matrix, order = matrix, short_rows_first(matrix)
        self._factors = Factors(narrow(matrix.indptr), narrow(matrix.indices), matrix.data, matrix.shape[1], order)

    def factor(self, variance: Floats, empty: Floats | None = None, shift: Floats | float = SHIFT) -> None:
        """`empty` stands in for the diagonal of constraints in which no row is free."""
        size = self._matrix.shape[0]
        self._factors.factor(variance, np.zeros(size) if empty is None else empty, np.broadcast_to(shift, size))

    def solve(self, rhs: Floats, sizes: Floats | None = None, aim: float = 0.0) -> Floats:
        """Exact, whatever the constraints' `sizes` and the caller's `aim`."""
        return self._factors.solve(rhs)

    def step(self, rhs: Floats) -> Dual:
        multipliers = self.solve(rhs)
        return Dual(multipliers, self._matrix.T @ multipliers)
