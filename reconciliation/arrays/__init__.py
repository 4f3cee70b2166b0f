"""Vectorised building blocks: grouping by labels, hashing, rows and their bins."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[Any]
Flags = NDArray[np.bool_]

# glibc returns every freed array of a batch's size to the kernel, and faults its pages in again for the next one,
# which costs several times the arithmetic. Once it has seen a block this large freed, it keeps smaller ones for reuse.
np.empty(31 * 2**20, np.uint8)


def sums(groups: Ints, values: Any, size: int) -> Floats:
    """The sum of the values in each group."""
    return np.bincount(groups, values, size).astype(np.float64, copy=False)
