"""Solves with B diag(variance) Bᵀ, the one matrix that every method needs, by factoring it."""

from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp

from reconciliation.arrays import Floats, Ints, inverse
from reconciliation.arrays.grouping import group
from reconciliation.solvers.problem import Dual

SHIFT = 1e-13  # added to the unit diagonal, since redundant ties make the matrix singular


def _numbered(places: Ints) -> tuple[Ints, Ints]:
    """Each place's rank among the distinct ones, and those in order. They come in runs, which suits a merge sort."""
    numbers, firsts = group([places], len(places))
    distinct = places[firsts]
    order = np.argsort(distinct, kind="stable")
    return inverse(order).take(numbers), distinct[order]


class Normal:
    """The matrix's pattern is ordered once, and its entries come from a fixed linear map of the classes' variance."""

    def __init__(self, matrix: sp.csr_array) -> None:
        self._matrix, by_class = matrix, sp.csc_array(matrix)
        by_class.sort_indices()
        size, counts = by_class.shape[0], np.diff(by_class.indptr).astype(np.int64)
        pairs = counts * (counts + 1) // 2
        # Each stored entry of a column pairs with itself and with the entries above it.
        partners = np.arange(by_class.nnz) - np.repeat(by_class.indptr[:-1], counts) + 1
        lower = np.repeat(np.arange(by_class.nnz), partners)
        upper = lower - (np.repeat(np.cumsum(partners), partners) - 1 - np.arange(len(lower)))
        places = by_class.indices[lower].astype(np.int64) * size + by_class.indices[upper]
        entry, pattern = _numbered(np.concatenate([places, np.arange(size) * (size + 1)]))
        self._columns, self._rows = np.divmod(pattern, max(size, 1))
        self._diagonal = entry[len(places) :]
        products, starts = by_class.data[lower] * by_class.data[upper], np.append(0, np.cumsum(pairs))
        self._assemble = sp.csc_array((products, entry[: len(places)], starts), (len(pattern), len(counts))).tocsr()
        starts = np.searchsorted(self._columns, np.arange(size + 1))
        self._upper = sp.csc_matrix((np.zeros(len(pattern)), self._rows, starts), (size, size))
        self._scale = np.ones(size)
        self._factors: Any = None

    def factor(self, variance: Floats, empty: Floats | None = None, shift: Floats | float = SHIFT) -> None:
        """`empty` stands in for the diagonal of constraints in which no row is free."""
        entries = self._assemble @ variance
        self._scale = _unit_scale(entries[self._diagonal], empty)
        entries *= self._scale.take(self._rows)
        entries *= self._scale.take(self._columns)
        entries[self._diagonal] = 1 + shift
        self._upper.data = entries
        if self._factors is None:
            self._factors = qdldl.Solver(self._upper, upper=True)
        else:
            self._factors.update(self._upper, upper=True)

    def solve(self, rhs: Floats, sizes: Floats | None = None, aim: float = 0.0) -> Floats:
        """Exact, whatever the constraints' `sizes` and the caller's `aim`."""
        return self._scale * self._factors.solve(self._scale * rhs)

    def step(self, rhs: Floats) -> Dual:
        multipliers = self.solve(rhs)
        return Dual(multipliers, self._matrix.T @ multipliers)


def _unit_scale(diagonal: Floats, empty: Floats | None) -> Floats:
    diagonal = np.where(diagonal > 0, diagonal, 0 if empty is None else empty)
    return np.divide(1, np.sqrt(diagonal), out=np.zeros(len(diagonal)), where=diagonal > 0)
