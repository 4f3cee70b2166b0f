"""Named arrays in a file that is quick to write and to read, for caches. A release keeps its arrays as .npz.

A learned run reads 780 MB of these in 0.3 s, where the checksum and the copies of .npz take 2.2 s.

The file is the length of its header, the header, the bytes of each array, and a checksum of all that. The header is
JSON, with each array's name, type and shape. Each piece is padded to eight bytes, so arrays are used where they lie.
"""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xxhash
from numpy.lib.format import descr_to_dtype, dtype_to_descr
from numpy.typing import NDArray

from reconciliation.storage.documents import Damaged
from reconciliation.storage.location import Location

_VERSION = 1  # seeds the checksum, so that a file of any other version counts as damaged, and is made again
_WORD_BYTES = 8  # the size of the header's length and of the checksum, and the alignment of the arrays


def write_scratch(location: Location, arrays: Mapping[str, Any]) -> None:
    """Write arrays of any shape, and of any type but Python objects. A number or a string becomes a 0-d array."""
    header = []
    contents = []
    for name, value in arrays.items():
        array = np.asarray(value, order="C")
        header.append([name, dtype_to_descr(array.dtype), array.shape])
        contents.append(array.reshape(-1).view(np.uint8).data)
    encoded_header = json.dumps(header).encode()
    header_length = len(encoded_header).to_bytes(_WORD_BYTES, "little")

    checksum = xxhash.xxh3_64(seed=_VERSION)
    with location.writing() as draft, draft.open("wb") as file:
        for piece in (memoryview(header_length + encoded_header), *contents):
            padding = bytes(_aligned(len(piece)) - len(piece))
            for data in (piece, padding):
                file.write(data)
                checksum.update(data)
        file.write(checksum.digest())


def read_scratch(location: Location) -> dict[str, NDArray[Any]]:
    """Return the arrays as views of the file's bytes. Raises Damaged or FileNotFoundError."""
    with location.open_own() as file:
        data = np.frombuffer(file.read_buffer(), np.uint8)
    if xxhash.xxh3_64_digest(data[:-_WORD_BYTES].data, seed=_VERSION) != data[-_WORD_BYTES:].tobytes():
        raise Damaged(location, "its checksum differs")

    end = _WORD_BYTES + int.from_bytes(data[:_WORD_BYTES].tobytes(), "little")
    header = json.loads(data[_WORD_BYTES:end].tobytes())
    arrays = {}
    for name, description, shape in header:
        dtype = descr_to_dtype(description)
        start = _aligned(end)
        end = start + dtype.itemsize * math.prod(shape)
        arrays[name] = data[start:end].view(dtype).reshape(shape)
    return arrays


def _aligned(size: int) -> int:
    return math.ceil(size / _WORD_BYTES) * _WORD_BYTES
