"""Hashes labels to 64 bits, straight from Arrow's buffers."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Hashes, Ints
from reconciliation.compute.arrays._hashing import add_labels, add_numbers, find_hashes, hash_texts
from reconciliation.compute.arrays.buffers import batch_array, text_buffers
from reconciliation.compute.arrays.keys import Coded, as_text, narrow

_HASHES_PER_RANGE = 128  # about: the ranges' starts stay in the cache, and a guess lands a few places off


class SortedHashes:
    """Searches sorted hashes. It cuts all 64-bit numbers into equal ranges, and notes where each begins among them."""

    def __init__(self, hashes: Hashes) -> None:
        ranges = len(hashes) // _HASHES_PER_RANGE + 1
        edges = np.arange(ranges, dtype=np.uint64) * np.uint64((2**64 - 1) // ranges)
        self._hashes = hashes
        self._starts = narrow(np.append(np.searchsorted(hashes, edges), len(hashes)))

    def find(self, wanted: Hashes) -> Ints:
        """Return the first place of each hash, or -1."""
        return find_hashes(wanted, self._hashes, self._starts)


def hash_text(labels: pa.Array, seed: int = 0) -> Hashes:
    """Return a hash of each label's text."""
    offsets, data = text_buffers(as_text(labels))
    return hash_texts(offsets, data, seed)


def hash_rows(columns: Iterable[Coded | Ints], rows: int, seed: int = 0) -> Hashes:
    """Return a hash for each row. Labels count by their text, and plain integers by their value."""
    hashes = batch_array(rows, np.uint64)
    hashes.fill(0)
    for position, column in enumerate(columns, seed << 32):
        if isinstance(column, Coded):
            add_labels(hashes, narrow(column.codes), hash_text(column.labels, seed), position)
        else:
            add_numbers(hashes, column, position)
    return hashes
