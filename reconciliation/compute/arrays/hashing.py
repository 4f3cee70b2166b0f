"""64-bit hashes of labels, straight from Arrow's buffers."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Hashes, Ints
from reconciliation.compute.arrays._hashing import add_labels, add_numbers, find_hashes, hash_texts
from reconciliation.compute.arrays.buffers import batch_array, text_buffers
from reconciliation.compute.arrays.keys import Coded, as_text, narrow

_RANGE = 128  # hashes, about: their starts stay in the cache, and a guess lands a few places off


class SortedHashes:
    def __init__(self, hashes: Hashes) -> None:
        ranges = len(hashes) // _RANGE + 1
        edges = np.arange(ranges, dtype=np.uint64) * np.uint64((2**64 - 1) // ranges)
        self._hashes, self._starts = hashes, narrow(np.append(np.searchsorted(hashes, edges), len(hashes)))

    def find(self, wanted: Hashes) -> Ints:
        """The first place of each, or -1."""
        return find_hashes(wanted, self._hashes, self._starts)


def hash_text(labels: pa.Array, seed: int = 0) -> Hashes:
    return hash_texts(*text_buffers(as_text(labels)), seed)


def hash_rows(columns: Iterable[Coded | Ints], rows: int) -> Hashes:
    """A hash for each row. Labels count by their text, and plain integers by their value."""
    hashes = batch_array(rows, np.uint64)
    hashes.fill(0)
    for position, column in enumerate(columns):
        if isinstance(column, Coded):
            add_labels(hashes, narrow(column.codes), hash_text(column.labels), position)
        else:
            add_numbers(hashes, column, position)
    return hashes
