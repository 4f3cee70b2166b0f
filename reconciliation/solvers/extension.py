"""Adds further classes to a problem, each with a column of its own, for the summaries of rows that have factors.

B has a column for each class and measure. A row with the price 3 counts once in its class's units and three times in
its revenue, so its column is the first of those plus three times the second.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.arrays.moments import Kept, Moments
from reconciliation.compute.arrays.rows import Rows
from reconciliation.solvers.problem import Dual, Problem

_RANK_TOLERANCE = 1e-13  # of a diagonal entry: less than this is what rounding has left of it


@dataclass(frozen=True, eq=False)
class Extension:
    """Rows that are each a class. Row i has the column Σₘ `weights[i, m]` B[:, `columns[i, m]`]."""

    rows: Rows
    columns: Ints
    weights: Floats

    @staticmethod
    def of_rows(kept: Kept, columns: Ints) -> "Extension":
        """Make each kept row a class. `columns` has B's column for each class and measure."""
        return Extension(kept.rows, columns[kept.owner], factors_by_row(kept.factors, len(kept.owner)))


def factors_by_row(factors: Floats | None, rows: int) -> Floats:
    """Return the factors by row and measure, with 1 for the table's own measure, which comes first."""
    by_measure = [np.ones(rows)]
    if factors is not None:
        by_measure.extend(factors)
    return np.vstack(by_measure).T


def mixing(columns: Ints, weights: Floats, width: int) -> sp.csr_array:
    """Return Pᵀ, which has each row's weights in B's columns."""
    index_type = np.int32 if columns.size < 2**31 else np.int64
    starts = np.arange(0, columns.size + 1, columns.shape[1], dtype=index_type)
    return sp.csr_array((weights.ravel(), columns.ravel(), starts), (len(columns), width))


def equivalent_rows(moments: Moments, gram: Floats, columns: Ints) -> list[Extension]:
    """Return a few rows for each class that answer a change of prices as all its rows do.

    The kept rows come as they are. For the others, `gram` = L D Lᵀ, and each column of L is a row without bounds, which
    is zero at the reference. Two rows of variance 1 with the prices 1 and 3 have the gram [[2, 4], [4, 10]]. They act
    as a row of variance 2 with the weights (1, 2), and one of variance 2 with the weights (0, 1).
    """
    extensions = [Extension.of_rows(moments.kept, columns)]
    remainder = gram.copy()
    for measure in range(gram.shape[1]):
        classes = np.flatnonzero(remainder[:, measure, measure] > _RANK_TOLERANCE * gram[:, measure, measure])
        variance = remainder[classes, measure, measure]
        weights = remainder[classes, :, measure] / variance[:, None]
        weights[:, :measure] = 0
        remainder[classes] -= variance[:, None, None] * weights[:, :, None] * weights[:, None, :]
        base = variance * (weights * moments.reference[classes]).sum(axis=1)
        extensions.append(Extension(Rows(base, variance, -np.inf, np.inf), columns[classes], weights))
    return extensions


class Extended:
    """A problem with extensions, whose rows and classes come last, and with importances and offsets applied.

    The variances are passed without the importance. The rows of `problem` are taken over, to spare a copy of them.
    """

    def __init__(
        self, problem: Problem, extensions: Sequence[Extension], importance: Floats, offset: Floats | None
    ) -> None:
        self.width = problem.matrix.shape[1]
        self._extensions = extensions
        self._mixing = None
        if extensions:
            self._mixing = sp.vstack(
                [mixing(extension.columns, extension.weights, self.width) for extension in extensions], format="csr"
            )
            further_classes = self.width + np.arange(self._mixing.shape[0])
            problem = Problem(
                Rows.joined([problem.rows, *(extension.rows for extension in extensions)]),
                np.concatenate([problem.owner, further_classes], dtype=np.int32),
                sp.hstack([problem.matrix, problem.matrix @ self._mixing.T.tocsr()], format="csr"),
                problem.rhs,
            )
        rows = problem.rows
        if offset is not None:
            rows.base[:] += rows.variance * self._all_prices(offset)[problem.owner]
        np.divide(rows.variance, self.widened(importance)[problem.owner], out=rows.variance)
        self.problem = problem

    def widened(self, by_column: NDArray[Any]) -> NDArray[Any]:
        """Extend a figure of B's columns to all classes. A further class takes that of its first column."""
        if not self._extensions:
            return by_column
        further = [by_column[extension.columns[:, 0]] for extension in self._extensions]
        return np.concatenate([by_column, *further])

    def dual(self, dual: Dual) -> Dual:
        """Return the dual for all classes that follows from the shadow prices of B's columns."""
        return Dual(dual.multipliers, self._all_prices(dual.shadow_price[: self.width]))

    def _all_prices(self, by_column: Floats) -> Floats:
        if self._mixing is None:
            return by_column
        return np.append(by_column, self._mixing @ by_column)
