"""Lays NumPy arrays over Arrow's memory."""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike, NDArray

from reconciliation.compute.arrays import Ints

_OFFSET_BYTES = 4


def batch_array(size: int, dtype: DTypeLike) -> NDArray[Any]:
    """Return an unfilled array from Arrow's pool. The system's allocator would map fresh pages for every batch."""
    return np.frombuffer(pa.allocate_buffer(size * np.dtype(dtype).itemsize), dtype)


def text_buffers(labels: pa.StringArray) -> tuple[Ints, Ints]:
    """Return the offsets and the bytes of some text, without a copy."""
    if labels.type != pa.string():
        raise TypeError(f"{labels.type} is not text")
    if not len(labels):
        return np.zeros(1, np.int32), np.zeros(0, np.uint8)
    _, offset_buffer, data_buffer = labels.buffers()
    offsets = np.frombuffer(offset_buffer, np.int32, count=len(labels) + 1, offset=_OFFSET_BYTES * labels.offset)
    return offsets, np.frombuffer(data_buffer or b"", np.uint8)
