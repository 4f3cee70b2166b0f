"""Solves with B diag(variance) Bᵀ by conjugate gradients, which need only its products with a vector.

Constraints that share no class, such as all those of one tie, are eliminated exactly within each product. For two
crossed dimensions that halves the iterations, and it leaves short vectors. The preconditioner is the diagonal.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats, inverse
from reconciliation.compute.arrays.keys import narrow
from reconciliation.compute.arrays.rows import dot
from reconciliation.solvers._crossed import Schur, disjoint_rows
from reconciliation.solvers.normal import SHIFT, short_rows_first
from reconciliation.solvers.problem import Dual

_EXACT_SHARE = 1e-12  # of the residual
_MOST_SHARE = 0.03  # that a step of Newton's method may leave; the next one removes that too
_PIECE_ENTRIES = 2**18  # pieces go by size and not by threads, so that any number of threads gives the same bits
_MOST_PIECES = 8
_LOOSE_GROUP = 1024  # classes that are in no pivot


def _one_over(diagonal: Floats) -> Floats:
    return np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)


class MatrixFree:
    """Takes the place of a `Normal`, for one component."""

    def __init__(self, matrix: sp.csr_array, threads: int = 1, most_iterations: int = 300) -> None:
        self._matrix, self._threads, self._most_iterations = matrix, threads, most_iterations
        width = matrix.shape[1]
        is_pivot = disjoint_rows(narrow(matrix.indptr), narrow(matrix.indices), width, short_rows_first(matrix))
        self._pivots, self._others = np.flatnonzero(is_pivot), np.flatnonzero(~is_pivot)
        pivots, is_loose = matrix[self._pivots], np.ones(width, bool)
        is_loose[pivots.indices] = False
        self._order = narrow(np.concatenate([pivots.indices, np.flatnonzero(is_loose).astype(np.int32)]))
        groups = narrow(np.concatenate([pivots.indptr[:-1], np.arange(pivots.nnz, width, _LOOSE_GROUP), [width]]))
        own = np.pad(pivots.data, (0, width - pivots.nnz))
        del pivots
        others = matrix[self._others]
        others = sp.csr_array((others.data, inverse(self._order)[others.indices], others.indptr), others.shape).tocsc()
        self._schur = Schur(len(self._others), groups, own, narrow(others.indptr), narrow(others.indices), others.data)
        pieces = min(max(matrix.nnz // max(_PIECE_ENTRIES, 8 * len(self._others)), 1), _MOST_PIECES)
        self._cuts = np.searchsorted(groups, np.linspace(0, width, pieces + 1)).tolist()
        self._groups = len(groups) - 1

    def factor(self, variance: Floats, empty: Floats | None = None, shift: Floats | float = SHIFT) -> None:
        """`empty` stands in for the diagonal of constraints in which no row is free."""
        shift = np.broadcast_to(shift, self._matrix.shape[0])
        empty = np.zeros(len(shift)) if empty is None else empty
        self._variance = variance.take(self._order)
        own = self._schur.pivot_diagonal(self._variance)[: len(self._pivots)]
        own = np.where(own > 0, own, empty[self._pivots]) * (1 + shift[self._pivots])
        self._inverse = self._by_group(_one_over(own))
        before, after = self._schur.diagonals(self._variance, self._inverse)
        self._added = np.where(before > 0, shift[self._others] * before, empty[self._others])
        self._preconditioner = _one_over(np.maximum(after, 0) + self._added)

    def _by_group(self, by_pivot: Floats) -> Floats:
        return np.pad(by_pivot, (0, self._groups - len(by_pivot)))

    def _sweep(self, vector: Floats, given: Floats, pivots: Floats, pool: ThreadPoolExecutor) -> Floats:
        def piece(first: int, stop: int) -> Floats:
            return self._schur.sweep(self._variance, self._inverse, given, vector, first, stop, pivots)

        is_shared = len(self._cuts) > 2 and self._threads > 1
        return sum((pool.map if is_shared else map)(piece, self._cuts[:-1], self._cuts[1:]), self._added * vector)

    def solve(self, rhs: Floats, sizes: Floats | None = None, aim: float = 0.0) -> Floats:
        """Given the constraints' `sizes`, only as exactly as a step of Newton's method toward that `aim` needs."""
        given, (pivots, none) = self._by_group(rhs[self._pivots]), np.zeros((2, self._groups))
        solution, result = np.zeros(len(self._others)), np.zeros(len(rhs))
        per_size = _one_over(abs(rhs).max() * np.ones(len(rhs)) if sizes is None else sizes)
        worst, per_size = abs(rhs * per_size).max(), per_size[self._others] * (self._preconditioner > 0)
        share = _EXACT_SHARE if sizes is None else min(_MOST_SHARE, worst**0.5)
        with ThreadPoolExecutor(self._threads) as pool:
            residual = rhs[self._others] - self._sweep(solution, given, pivots, pool)
            direction = self._preconditioner * residual
            norm = first_norm = dot(residual, direction)
            for _ in range(self._most_iterations if len(solution) else 0):
                product = self._sweep(direction, none, pivots, pool)
                if not (curvature := dot(direction, product)) > 0:
                    break
                solution += norm / curvature * direction
                residual -= norm / curvature * product
                scaled, left = self._preconditioner * residual, abs(residual * per_size).max()
                before, norm = norm, dot(residual, scaled)
                if (norm <= share**2 * first_norm and left <= share * worst) or left <= aim / 2:
                    break
                direction = scaled + norm / before * direction
            self._sweep(solution, given, pivots, pool)
        result[self._pivots], result[self._others] = pivots[: len(self._pivots)], solution
        return result

    def step(self, rhs: Floats) -> Dual:
        multipliers = self.solve(rhs)
        return Dual(multipliers, self._matrix.T @ multipliers)
