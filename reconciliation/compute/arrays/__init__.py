"""Holds the array types and the compiled loops that all stages share.

Start at `keys.py` for labels, which `grouping.py` numbers and `hashing.py` hashes. Start at `rows.py` for the numbers,
which `bins.py` and `moments.py` summarise. The modules that begin with an underscore are the kernels behind them.
"""

from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from reconciliation.compute.arrays._sparse import add_to_groups, gather

Floats = NDArray[np.float64]
Ints = NDArray[Any]
Flags = NDArray[np.bool_]
Hashes = NDArray[np.uint64]

GOLDEN = (5**0.5 - 1) / 2  # the fractions of its multiples lie evenly between 0 and 1
_COUNTING: WeakValueDictionary[int, Ints] = WeakValueDictionary()


def sums(groups: Ints, values: Any, size: int) -> Floats:
    """Return the sum of the values in each of `size` groups."""
    totals = np.zeros(size)
    add_to_groups(totals, np.ascontiguousarray(groups, np.int32), np.asarray(values, np.float64))
    return totals


def taken(numbers: Ints, places: Ints) -> Ints:
    """Return numbers[places], in 32 bits. NumPy would first copy the places to 64."""
    return gather(np.ascontiguousarray(numbers, np.int32), np.ascontiguousarray(places, np.int32))


def is_broadcast(values: NDArray[Any]) -> bool:
    """Tell whether an array is one value that stands for many, and so takes no memory."""
    return len(values) > 0 and values.strides[0] == 0


def broadcast_if_equal(values: NDArray[Any]) -> NDArray[Any]:
    """Keep values that are all equal only once, as most coefficients are."""
    if len(values) and not is_broadcast(values) and (values == values[0]).all():
        return np.broadcast_to(values[0], len(values))
    return values


def scaled(values: Floats, scales: Floats | float) -> Floats:
    """Multiply the values. If both sides are broadcast, so is the product."""
    scales = np.broadcast_to(scales, len(values))
    if is_broadcast(values) and is_broadcast(scales):
        return np.broadcast_to(values[0] * scales[0], len(values))
    return values * scales


def counting_to(size: int) -> Ints:
    """Return 0, 1, 2 and so on. All who hold as many at one time share one array, which they cannot change."""
    numbers = _COUNTING.get(size)
    if numbers is None:
        numbers = _COUNTING[size] = np.arange(size, dtype=np.int32)
        numbers.flags.writeable = False
    return numbers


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
