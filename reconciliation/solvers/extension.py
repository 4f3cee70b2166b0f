"""Further classes for the solver, with columns of their own: for rows that have factors, and for the slack of caps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.arrays.moments import Kept, Moments
from reconciliation.compute.arrays.rows import Rows
from reconciliation.solvers.problem import Dual, Problem

_RANK = 1e-13  # of a diagonal entry: less than this is what rounding has left of it


@dataclass(frozen=True)
class Extension:
    """Rows that are each a class. Row i has the column Σₘ `weights[i, m]` B[:, `columns[i, m]`]."""

    rows: Rows
    columns: Ints
    weights: Floats

    @staticmethod
    def of_rows(kept: Kept, columns: Ints) -> "Extension":
        """`columns` go by class and measure."""
        return Extension(kept.rows, columns[kept.owner], with_own(kept.factors, len(kept.owner)))


def with_own(factors: Floats | None, rows: int) -> Floats:
    """By row and measure, with 1 for the table's own."""
    return np.vstack([np.ones(rows), *(() if factors is None else factors)]).T


def mixing(columns: Ints, weights: Floats, width: int) -> sp.csr_array:
    """Pᵀ: for each row, its weights in B's columns."""
    starts = np.arange(0, columns.size + 1, columns.shape[1], dtype=np.int32 if columns.size < 2**31 else np.int64)
    return sp.csr_array((weights.ravel(), columns.ravel(), starts), (len(columns), width))


def stand_ins(moments: Moments, gram: Floats, columns: Ints) -> list[Extension]:
    """With `gram` = L D Lᵀ, each column of L is a row without bounds, which is zero at the reference."""
    found, gram = [Extension.of_rows(moments.kept, columns)], gram.copy()
    for measure, whole in enumerate(gram.diagonal(axis1=1, axis2=2).T.copy()):
        classes = np.flatnonzero(gram[:, measure, measure] > _RANK * whole)
        variance = gram[classes, measure, measure]
        weights = gram[classes, :, measure] / variance[:, None]
        weights[:, :measure] = 0
        gram[classes] -= variance[:, None, None] * weights[:, :, None] * weights[:, None, :]
        base = variance * (weights * moments.reference[classes]).sum(axis=1)
        found.append(Extension(Rows(base, variance, -np.inf, np.inf), columns[classes], weights))
    return found


class Extended:
    """A problem with extensions, whose rows and classes come last. Variances are given without the importance."""

    def __init__(
        self, problem: Problem, extensions: Sequence[Extension], importance: Floats, offset: Floats | None
    ) -> None:
        self.width, self._extensions, self._mixing = problem.matrix.shape[1], extensions, None
        if extensions:
            self._mixing = sp.vstack([mixing(one.columns, one.weights, self.width) for one in extensions], format="csr")
            problem = Problem(
                Rows.joined([problem.rows, *(one.rows for one in extensions)]),
                np.concatenate([problem.owner, self.width + np.arange(self._mixing.shape[0])], dtype=np.int32),
                sp.hstack([problem.matrix, problem.matrix @ self._mixing.T.tocsr()], format="csr"),
                problem.rhs,
            )
        if offset is not None:
            problem.rows.base[:] += problem.rows.variance * self._prices(offset)[problem.owner]
        np.divide(problem.rows.variance, self.widened(importance)[problem.owner], out=problem.rows.variance)
        self.problem = problem

    def widened(self, by_column: Floats) -> Floats:
        """A figure that goes by table, for all classes."""
        further = [by_column[one.columns[:, 0]] for one in self._extensions]
        return np.concatenate([by_column, *further]) if further else by_column

    def dual(self, own: Dual) -> Dual:
        """From that of B's own columns."""
        return Dual(own.multipliers, self._prices(own.shadow_price[: self.width]))

    def _prices(self, own: Floats) -> Floats:
        return own if self._mixing is None else np.append(own, self._mixing @ own)
