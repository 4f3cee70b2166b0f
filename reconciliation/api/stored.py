"""`load_constraints()`: the matrix A of a release."""

from functools import cached_property
from pathlib import Path
from typing import Any

import scipy.sparse as sp

from reconciliation.compute.arrays import Floats
from reconciliation.model.constraints.assembly import SET_COLUMN
from reconciliation.release.reading import Opened
from reconciliation.solvers.extension import mixing


class StoredConstraints:
    """The constraints A y = b of a release, where y is its tables end to end, in the order of `tables`.

    For a cap, `b` has the total that was reached. `at_least` and `at_most` have its ends, and are `b` for all others.
    """

    def __init__(self, opened: Opened) -> None:
        self._opened = opened
        self.tables: list[str] = list(opened.plan.tables)
        constraints = opened.constraints
        self.at_least, self.at_most = constraints.ranges.ends(constraints.rhs)
        self.b: Floats = constraints.rhs.copy()
        ranges = constraints.ranges.constraints
        if len(ranges):
            self.b[ranges] = constraints.matrix[ranges] @ opened.totals

    @cached_property
    def keys(self) -> Any:
        """A DataFrame with the tie and the key of each row of A."""
        keys = self._opened.constraints.keys
        return (keys if "tie" in keys.column_names else keys.rename_columns({SET_COLUMN: "tie"})).to_pandas()

    @property
    def multipliers(self) -> Floats:
        return self._opened.dual.multipliers

    def matrix(self) -> sp.csr_array:
        """Build A as a scipy.sparse array. This reads every row, and takes about 30 bytes for each."""
        model, pieces = self._opened.model, []
        for table in self.tables:
            for batch, classes in self._opened.rows(table):
                pieces.append(mixing(*model.entries_of_rows(table, batch, classes), model.columns.width))
        matrix = (sp.vstack(pieces, format="csr") @ model.constraints.matrix.T.tocsr()).T.tocsr()
        matrix.sort_indices()
        return matrix


def load_constraints(path: str | Path) -> StoredConstraints:
    """Open the constraints of a release's folder, or of an output folder's current release."""
    return StoredConstraints(Opened(path))
