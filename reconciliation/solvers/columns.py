"""The factored form of a matrix that comes as it is."""

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Ints
from reconciliation.compute.arrays._sparse import submatrix
from reconciliation.compute.arrays.keys import narrow
from reconciliation.solvers._columns import equal_columns


def classes_of(matrix: sp.csr_array) -> tuple[Ints, sp.csr_array]:
    """Each column's class among the distinct columns, and those columns."""
    parts = narrow(matrix.indptr), narrow(matrix.indices), np.ascontiguousarray(matrix.data)
    owner, firsts = equal_columns(*parts, matrix.shape[1])
    if len(firsts) == len(owner) and matrix.has_canonical_format and matrix.data.all() and matrix.data.flags.contiguous:
        return owner, matrix
    kept = np.full(len(owner), -1, np.int32)
    kept[firsts] = np.arange(len(firsts))
    by_class = sp.csr_array(
        submatrix(*parts, np.arange(matrix.shape[0], dtype=np.int32), kept), (matrix.shape[0], len(firsts))
    )
    by_class.sum_duplicates()
    by_class.eliminate_zeros()
    return owner, by_class
