"""Solves with B diag(variance) Bᵀ by conjugate gradients, which need only its products with a vector.

Constraints that share no class, such as all those of one tie, are the pivots. They are eliminated exactly within each
product. For two crossed dimensions that halves the iterations, and it leaves short vectors: with totals for 100 stores
and 5,000 SKUs, the SKUs' are the pivots, and the iteration has 100 unknowns. The preconditioner is the diagonal,
plus an exact solve among the few directions that would be slow, which `links.py` finds.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats, Ints, inverse
from reconciliation.compute.arrays.keys import narrow
from reconciliation.compute.arrays.rows import dot
from reconciliation.solvers._crossed import Schur, disjoint_rows
from reconciliation.solvers.linear.links import Links
from reconciliation.solvers.linear.normal import SHIFT
from reconciliation.solvers.linear.ordering import short_rows_first
from reconciliation.solvers.problem import Dual

_EXACT_SHARE = 1e-12  # of the residual
_MOST_SHARE = 0.03  # that a step of Newton's method may leave; the next one removes that too
_PIECE_ENTRIES = 2**18  # pieces go by size and not by threads, so that any number of threads gives the same bits
_PIECE_ENTRIES_PER_UNKNOWN = 8  # at the least, since each piece returns a whole vector
_MOST_PIECES = 8
_LOOSE_GROUP = 1024  # classes that are in no pivot


def _one_over(diagonal: Floats) -> Floats:
    return np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)


def _grouped_by_pivot(pivots: sp.csr_array) -> tuple[Ints, Ints, Floats]:
    """Return an order of the classes, where each group begins in it, and each class's coefficient in its pivot.

    Each pivot's classes are a group. The classes that are in no pivot follow, in groups of a fixed size.
    """
    width = pivots.shape[1]
    is_loose = np.ones(width, bool)
    is_loose[pivots.indices] = False
    order = narrow(np.concatenate([pivots.indices, np.flatnonzero(is_loose).astype(np.int32)]))
    loose_starts = np.arange(pivots.nnz, width, _LOOSE_GROUP)
    group_starts = narrow(np.concatenate([pivots.indptr[:-1], loose_starts, [width]]))
    return order, group_starts, np.pad(pivots.data, (0, width - pivots.nnz))


class MatrixFree:
    """Takes the place of a `Normal`, for one component."""

    def __init__(self, matrix: sp.csr_array, threads: int = 1, most_iterations: int = 300) -> None:
        self._matrix = matrix
        self._threads = threads
        self._most_iterations = most_iterations
        width = matrix.shape[1]

        is_pivot = disjoint_rows(narrow(matrix.indptr), narrow(matrix.indices), width, short_rows_first(matrix))
        self._pivots = np.flatnonzero(is_pivot)
        self._others = np.flatnonzero(~is_pivot)
        self._order, group_starts, in_pivot = _grouped_by_pivot(matrix[self._pivots])
        self._groups = len(group_starts) - 1

        self._links = Links.of(matrix, is_pivot)

        others = matrix[self._others]
        others = sp.csr_array((others.data, inverse(self._order)[others.indices], others.indptr), others.shape).tocsc()
        self._schur = Schur(
            len(self._others), group_starts, in_pivot, narrow(others.indptr), narrow(others.indices), others.data
        )

        piece_entries = max(_PIECE_ENTRIES, _PIECE_ENTRIES_PER_UNKNOWN * len(self._others))
        self._pieces = min(max(matrix.nnz // piece_entries, 1), _MOST_PIECES)
        self._piece_starts = np.searchsorted(group_starts, np.linspace(0, width, self._pieces + 1)).tolist()

    def factorise(self, variance: Floats, empty: Floats | None = None, shift: Floats | float = SHIFT) -> None:
        """Prepare to solve with these variances. `empty` is the diagonal for constraints in which no row is free."""
        shift = np.broadcast_to(shift, self._matrix.shape[0])
        if empty is None:
            empty = np.zeros(len(shift))
        self._variance = variance.take(self._order)

        free_diagonal = self._schur.pivot_diagonal(self._variance)[: len(self._pivots)]
        diagonal = np.where(free_diagonal > 0, free_diagonal, empty[self._pivots]) * (1 + shift[self._pivots])
        self._inverse = self._by_group(_one_over(diagonal))

        before, after = self._schur.diagonals(self._variance, self._inverse)
        self._added_diagonal = np.where(before > 0, shift[self._others] * before, empty[self._others])
        self._preconditioner = _one_over(np.maximum(after, 0) + self._added_diagonal)
        if self._links:
            all_diagonal, added = np.zeros((2, len(shift)))
            all_diagonal[self._pivots], all_diagonal[self._others] = diagonal, before
            added[self._pivots], added[self._others] = diagonal - free_diagonal, self._added_diagonal
            self._links.factorise(variance, all_diagonal, added)

    def _preconditioned(self, residual: Floats) -> Floats:
        preconditioned = self._preconditioner * residual
        if self._links:
            of_all, can_move = np.zeros(self._matrix.shape[0]), self._preconditioner > 0
            of_all[self._others] = residual * can_move
            preconditioned += self._links.solve(of_all)[self._others] * can_move
        return preconditioned

    def _by_group(self, by_pivot: Floats) -> Floats:
        return np.pad(by_pivot, (0, self._groups - len(by_pivot)))

    def _product(self, vector: Floats, targets: Floats, pivot_solution: Floats, pool: ThreadPoolExecutor) -> Floats:
        """Return the other constraints' product with a vector, while that of the pivots equals `targets`.

        The pivots' multipliers that make it so are written to the buffer `pivot_solution`.
        """

        def piece(first: int, stop: int) -> Floats:
            return self._schur.sweep(self._variance, self._inverse, targets, vector, first, stop, pivot_solution)

        mapper = pool.map if self._pieces > 1 and self._threads > 1 else map
        products = mapper(piece, self._piece_starts[:-1], self._piece_starts[1:])
        return sum(products, self._added_diagonal * vector)

    def solve(self, rhs: Floats, sizes: Floats | None = None, target: float = 0.0) -> Floats:
        """Return the multipliers that solve the system.

        With the constraints' `sizes`, they are only as exact as a Newton step toward the error `target` needs.
        """
        per_size = _one_over(abs(rhs).max() * np.ones(len(rhs)) if sizes is None else sizes)
        first_error = abs(rhs * per_size).max()
        share = _EXACT_SHARE if sizes is None else min(_MOST_SHARE, first_error**0.5)
        per_size = per_size[self._others]
        per_size[~(self._preconditioner > 0)] *= 0  # the iteration cannot move these

        pivot_rhs = self._by_group(rhs[self._pivots])
        zero_rhs = np.zeros(self._groups)
        pivot_solution = np.zeros(self._groups)
        solution = np.zeros(len(self._others))
        iterations = self._most_iterations if len(solution) else 0
        with ThreadPoolExecutor(self._threads) as pool:
            residual = rhs[self._others] - self._product(solution, pivot_rhs, pivot_solution, pool)
            direction = self._preconditioned(residual)
            norm = first_norm = dot(residual, direction)
            for _ in range(iterations):
                product = self._product(direction, zero_rhs, pivot_solution, pool)
                curvature = dot(direction, product)
                if not (curvature > 0 and norm > 0):
                    break
                length = norm / curvature
                solution += length * direction
                residual -= length * product
                preconditioned = self._preconditioned(residual)
                previous_norm = norm
                norm = dot(residual, preconditioned)
                error = abs(residual * per_size).max()
                has_gained_enough = norm <= share**2 * first_norm and error <= share * first_error
                if has_gained_enough or error <= target / 2:
                    break
                direction = preconditioned + norm / previous_norm * direction
            self._product(solution, pivot_rhs, pivot_solution, pool)  # for the pivots' part of the solution

        multipliers = np.zeros(len(rhs))
        multipliers[self._pivots] = pivot_solution[: len(self._pivots)]
        multipliers[self._others] = solution
        return multipliers

    def step(self, rhs: Floats) -> Dual:
        """Return the multipliers that solve the system, with their shadow prices."""
        multipliers = self.solve(rhs)
        return Dual(multipliers, self._matrix.T @ multipliers)
