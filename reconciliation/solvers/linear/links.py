"""The directions in which conjugate gradients are slow, and an exact solve among them.

In one week, the constraints of all stores cover the same cells as those of all SKUs. Raising the multipliers of the one
kind and lowering the others' moves no cell, but only the few totals. Each such *link* would take iterations of its own.
"""

from itertools import combinations

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Flags, Floats, Ints
from reconciliation.compute.arrays.keys import narrow
from reconciliation.solvers._crossed import disjoint_rows
from reconciliation.solvers.linear.normal import Normal, takes_at_most
from reconciliation.solvers.linear.ordering import short_rows_first
from reconciliation.solvers.subsystems import component_numbers

_MOST_KINDS = 4  # of constraints, of which each two can have links
_WORK_PER_ENTRY = 20  # of B, in multiplications, that factorising the links may take
_SHIFT = 1e-8  # since the links of three kinds depend on each other
_LEAST_SHARE = 1e-8  # of its constraints' variance that a link must move. Between held totals it is only rounding


class Links:
    def __init__(self, directions: sp.csr_array, moved: sp.csr_array) -> None:
        """`directions` has a row of multipliers for each link, and `moved` its shadow prices."""
        self._directions, self._back = directions, directions.T.tocsr()
        with_shift = sp.hstack([moved, directions], format="csr")
        self._squares = with_shift.power(2)  # which sorts the entries, so it must come first
        self._normal = Normal(with_shift)

    @staticmethod
    def of(matrix: sp.csr_array, is_pivot: Flags) -> "Links | None":
        """Find the links of B, or give None if there are none, or too many to be worth it."""
        signs = np.sign(matrix.sum(axis=1))  # that the rows have for most classes
        by_pair = [_links_between(matrix, *pair, signs) for pair in combinations(_kinds(matrix, is_pivot), 2)]
        if not by_pair:
            return None
        directions = sp.vstack(by_pair, format="csr")
        moved = directions @ matrix
        is_quick = moved.shape[0] and takes_at_most(moved, _WORK_PER_ENTRY * matrix.nnz)
        return Links(directions, moved) if is_quick else None

    def factorise(self, variance: Floats, diagonal: Floats, added_diagonal: Floats) -> None:
        variance, in_all = np.append(variance, added_diagonal), abs(self._directions) @ diagonal
        own = self._squares @ variance
        self._is_used = own > _LEAST_SHARE * in_all
        self._normal.factorise(variance, shift=np.where(self._is_used, _SHIFT, 1 / _SHIFT))

    def solve(self, residual: Floats) -> Floats:
        return self._back @ (self._is_used * self._normal.solve(self._is_used * (self._directions @ residual)))


def _kinds(matrix: sp.csr_array, is_pivot: Flags) -> list[Ints]:
    """Sort the rows into sets that share no class, such as those of one tie. The pivots are the first."""
    kinds, order = [np.flatnonzero(is_pivot)], short_rows_first(matrix)
    left = order[~is_pivot[order]]
    while len(left) and len(kinds) < _MOST_KINDS:
        is_chosen = disjoint_rows(narrow(matrix.indptr), narrow(matrix.indices), matrix.shape[1], left)[left]
        kinds.append(left[is_chosen])
        left = left[~is_chosen]
    return kinds


def _links_between(matrix: sp.csr_array, first: Ints, second: Ints, signs: Floats) -> sp.csr_array:
    """Give a link for each connected set that has several rows of both kinds."""
    rows = np.append(first, second)
    link, is_first = component_numbers(matrix[rows])[0], np.arange(len(rows)) < len(first)
    counts = [np.bincount(link[of_kind], minlength=link.max() + 1) for of_kind in (is_first, ~is_first)]
    entries = np.where(is_first, 1, -1) * signs[rows]
    places = narrow(link), narrow(rows)
    return sp.csr_array((entries, places), (link.max() + 1, len(signs)))[np.minimum(*counts) > 1]
