"""Holds the array types and the compiled loops that all stages share.

Start at `keys.py` for labels, which `grouping.py` numbers and `hashing.py` hashes. Start at `rows.py` for the numbers,
which `bins.py` and `moments.py` summarise. The modules that begin with an underscore are the kernels behind them.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconciliation.compute.arrays._sparse import add_to_groups, gather

Floats = NDArray[np.float64]
Ints = NDArray[Any]
Flags = NDArray[np.bool_]
Hashes = NDArray[np.uint64]

GOLDEN = (5**0.5 - 1) / 2  # the fractions of its multiples lie evenly between 0 and 1


def sums(groups: Ints, values: Any, size: int) -> Floats:
    """Return the sum of the values in each of `size` groups."""
    totals = np.zeros(size)
    add_to_groups(totals, np.ascontiguousarray(groups, np.int32), np.asarray(values, np.float64))
    return totals


def taken(numbers: Ints, places: Ints) -> Ints:
    """Return numbers[places], in 32 bits. NumPy would first copy the places to 64."""
    return gather(np.ascontiguousarray(numbers, np.int32), np.ascontiguousarray(places, np.int32))


def scaled(values: Floats, scale: float) -> Floats:
    """Multiply the values. One value that is broadcast to many, as most ties' coefficients are, stays broadcast."""
    is_broadcast = len(values) > 0 and values.strides[0] == 0
    if is_broadcast:
        return np.broadcast_to(values[0] * scale, len(values))
    return values * scale


def inverse(order: Ints) -> Ints:
    """Return where each element went in a permutation: [2, 0, 1] gives [1, 2, 0]."""
    position = np.empty(len(order), np.int32)
    position[order] = np.arange(len(order), dtype=np.int32)
    return position


def largest(values: Floats, count: int) -> Ints:
    """Return the places of the largest values, in order. Of equal ones, the earlier comes first."""
    if 0 < count < len(values):  # only those that can be among them are sorted
        threshold = -np.partition(-values, count - 1)[count - 1]
        places = np.flatnonzero(~(values < threshold))
    else:
        places = np.arange(len(values))
    order = np.argsort(-values[places], kind="stable")
    return places[order[:count]]
