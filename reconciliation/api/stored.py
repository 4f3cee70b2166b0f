"""`load_constraints()`: the matrix A of a release."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from reconciliation.arrays import Floats
from reconciliation.constraints.model import TIE_COLUMN
from reconciliation.release.reading import Opened


class StoredConstraints:
    """The constraints A y = b of a release, where y is its tables end to end, in the order of `tables`."""

    def __init__(self, opened: Opened) -> None:
        self._opened = opened
        self.tables: list[str] = list(opened.plan.tables)
        self.b: Floats = opened.constraints.rhs

    @cached_property
    def keys(self) -> Any:
        """A DataFrame with the tie and the key of each row of A."""
        keys = self._opened.constraints.keys
        return (keys if "tie" in keys.column_names else keys.rename_columns({TIE_COLUMN: "tie"})).to_pandas()

    @property
    def multipliers(self) -> Floats:
        return self._opened.dual.multipliers

    def matrix(self) -> sp.csr_array:
        """A, as a scipy.sparse array. This reads every row, and takes about 30 bytes for each."""
        constraints = self._opened.constraints
        owner = [
            classes + constraints.slices[table].start
            for table in self.tables
            for _, classes in self._opened.rows(table)
        ]
        return sp.csc_array(constraints.matrix)[:, np.concatenate(owner)].tocsr()


def load_constraints(path: str | Path) -> StoredConstraints:
    """`path` is a release's folder, or an output folder for its current release."""
    return StoredConstraints(Opened(path))
