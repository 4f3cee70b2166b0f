"""Vectorised building blocks: grouping by labels, hashing, rows and their bins."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[Any]
Flags = NDArray[np.bool_]


def sums(groups: Ints, values: Any, size: int) -> Floats:
    """The sum of the values in each group."""
    return np.bincount(groups, values, size).astype(np.float64, copy=False)
