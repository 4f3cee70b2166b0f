"""Finds the classes of a matrix that the caller gives, so that A = B P."""

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Ints
from reconciliation.compute.arrays._sparse import submatrix
from reconciliation.compute.arrays.keys import narrow
from reconciliation.solvers._columns import equal_columns


def classes_of(matrix: sp.csr_array) -> tuple[Ints, sp.csr_array]:
    """Return each column's class among the distinct columns, and those columns.

    [[1, 1, -1]] has the classes [0, 0, 1] and the distinct columns [[1, -1]].
    """
    height, width = matrix.shape
    starts = narrow(matrix.indptr)
    columns = narrow(matrix.indices)
    entries = np.ascontiguousarray(matrix.data)
    owner, first_columns = equal_columns(starts, columns, entries, width)
    classes = len(first_columns)
    if classes == width and matrix.has_canonical_format and matrix.data.all() and matrix.data.flags.contiguous:
        return owner, matrix

    new_column = np.full(width, -1, np.int32)  # -1 drops a column
    new_column[first_columns] = np.arange(classes)
    every_row = np.arange(height, dtype=np.int32)
    by_class = sp.csr_array(submatrix(starts, columns, entries, every_row, new_column), (height, classes))
    by_class.sum_duplicates()
    by_class.eliminate_zeros()
    return owner, by_class
