"""Building blocks: grouping by labels, hashing, rows and their bins."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[Any]
Flags = NDArray[np.bool_]
Hashes = NDArray[np.uint64]


def sums(groups: Ints, values: Any, size: int) -> Floats:
    """The sum of the values in each group."""
    return np.bincount(groups, values, size).astype(np.float64, copy=False)


def inverse(order: Ints) -> Ints:
    """Where each element went in a permutation."""
    position = np.empty(len(order), np.int32)
    position[order] = np.arange(len(order), dtype=np.int32)
    return position
