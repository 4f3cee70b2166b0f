"""NumPy arrays over Arrow's memory."""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike, NDArray

from reconciliation.compute.arrays import Ints


def batch_array(size: int, dtype: DTypeLike) -> NDArray[Any]:
    """An unfilled array from Arrow's pool. The system's allocator would map fresh pages for every batch."""
    return np.frombuffer(pa.allocate_buffer(size * np.dtype(dtype).itemsize), dtype)


def text_buffers(labels: pa.StringArray) -> tuple[Ints, Ints]:
    """The offsets and the bytes."""
    if labels.type != pa.string():
        raise TypeError(f"{labels.type} is not text")
    _, offsets, data = labels.buffers()
    if not len(labels):
        return np.zeros(1, np.int32), np.zeros(0, np.uint8)
    return np.frombuffer(offsets, np.int32, len(labels) + 1, 4 * labels.offset), np.frombuffer(data or b"", np.uint8)
