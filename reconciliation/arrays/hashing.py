"""64-bit hashes of labels, straight from Arrow's buffers."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from reconciliation.arrays import Hashes, Ints
from reconciliation.arrays._hashing import add_labels, add_numbers, find_hashes, hash_texts
from reconciliation.arrays.buffers import batch_array, text_buffers
from reconciliation.arrays.keys import Coded, as_text, narrow

__all__ = ["find_hashes", "hash_rows", "hash_text"]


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
