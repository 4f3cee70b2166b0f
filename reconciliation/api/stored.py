"""`load_constraints()`: the matrix A of a release."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats
from reconciliation.model.constraints.assembly import SET_COLUMN
from reconciliation.release.reading import Opened
from reconciliation.release.row_ties import RowTies
from reconciliation.solvers.extension import mixing


class StoredConstraints:
    """The constraints A y = b of a release, where y is its tables end to end, in the order of `tables`.

    For a cap, `b` has the total that was reached. `at_least` and `at_most` have its ends, and are `b` for all others.
    """

    def __init__(self, opened: Opened) -> None:
        self._opened = opened
        self.tables: list[str] = list(opened.plan.tables)
        constraints, b = opened.constraints, opened.constraints.rhs.copy()
        ranges = constraints.ranges.constraints
        if len(ranges):
            b[ranges] = constraints.matrix[ranges] @ opened.totals
        # The ties of merged tables are stored by class. Here they are given row by row, and come first.
        self._is_kept = np.ones(len(b), bool)
        for block in constraints.blocks:
            self._is_kept[block.rows] = not block.is_merged
        merging = None if self._is_kept.all() else opened.model.merging
        self._row_ties = merging and RowTies(opened, merging)
        added = self._row_ties.size if self._row_ties else 0
        self.at_least, self.at_most, self.b = (
            np.pad(ends[self._is_kept], (added, 0)) for ends in (*constraints.ranges.ends(constraints.rhs), b)
        )

    @cached_property
    def keys(self) -> Any:
        """A DataFrame with the tie and the key of each row of A."""
        keys = self._opened.constraints.keys
        if self._row_ties:
            keys = pa.concat_tables([self._row_ties.keys(), keys.filter(self._is_kept)], promote_options="default")
            keys = keys.select([name for name in keys.column_names if keys[name].null_count < len(keys)])
        return (keys if "tie" in keys.column_names else keys.rename_columns({SET_COLUMN: "tie"})).to_pandas()

    @property
    def multipliers(self) -> Floats:
        stored = self._opened.dual.multipliers[self._is_kept]
        if not self._row_ties:
            return stored
        return np.append(self._row_ties.multipliers(stored @ self._stored_matrix()), stored)

    def matrix(self) -> sp.csr_array:
        """Build A as a scipy.sparse array. This reads every row, and takes about 30 bytes for each."""
        matrix = self._stored_matrix()
        if self._row_ties:
            matrix = sp.vstack([self._row_ties.matrix(), matrix], format="csr")
        matrix.sort_indices()
        return matrix

    def _stored_matrix(self) -> sp.csr_array:
        model, pieces = self._opened.model, []
        for table in self.tables:
            for batch, classes in self._opened.rows(table, with_partners=True):
                pieces.append(mixing(*model.entries_of_rows(table, batch, classes), model.columns.width))
        return (sp.vstack(pieces, format="csr") @ model.constraints.matrix[self._is_kept].T.tocsr()).T.tocsr()


def load_constraints(path: str | Path) -> StoredConstraints:
    """Open the constraints of a release's folder, or of an output folder's current release."""
    return StoredConstraints(Opened(path))
