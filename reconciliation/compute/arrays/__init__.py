"""Building blocks: grouping by labels, hashing, rows and their bins."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconciliation.compute.arrays._sparse import add_to_groups, gather

Floats = NDArray[np.float64]
Ints = NDArray[Any]
Flags = NDArray[np.bool_]
Hashes = NDArray[np.uint64]


def sums(groups: Ints, values: Any, size: int) -> Floats:
    """The sum of the values in each group."""
    totals = np.zeros(size)
    add_to_groups(totals, np.ascontiguousarray(groups, np.int32), np.asarray(values, np.float64))
    return totals


def taken(numbers: Ints, places: Ints) -> Ints:
    """numbers[places], in 32 bits. NumPy would first copy the places to 64."""
    return gather(np.ascontiguousarray(numbers, np.int32), np.ascontiguousarray(places, np.int32))


def scaled(values: Floats, factor: float) -> Floats:
    """One value that only stands for many, as most ties' coefficients do, stays one."""
    is_one = len(values) and not values.strides[0]
    return np.broadcast_to(values[0] * factor, len(values)) if is_one else values * factor


def inverse(order: Ints) -> Ints:
    """Where each element went in a permutation."""
    position = np.empty(len(order), np.int32)
    position[order] = np.arange(len(order), dtype=np.int32)
    return position


def largest(values: Floats, count: int) -> Ints:
    """The places of the largest values, in order. Of equal ones, the earlier comes first."""
    places = np.arange(len(values))
    if 0 < count < len(values):
        places = np.flatnonzero(~(values < -np.partition(-values, count - 1)[count - 1]))
    return places[np.argsort(-values[places], kind="stable")[:count]]
