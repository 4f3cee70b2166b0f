"""Each row's class as the survey found it, so that refining and writing need not find it again.

Sorted rows pack to almost nothing, and shuffled ones to two to four bytes each. A file that is missing or damaged only
costs time. Validation never reads these files.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Ints
from reconciliation.compute.arrays.buffers import batch_array
from reconciliation.compute.arrays.keys import Keys
from reconciliation.data.scanner import Scanner
from reconciliation.sources.parts import Batch, Part, length
from reconciliation.storage import Location
from reconciliation.storage.documents import Damaged, read_blocks, write_blocks

_CODEC = "lz4"
_MOST_ROWS = 2**24  # of a part, since its file is made in memory
CACHED_BYTES_PER_ROW = 4  # if they do not pack


def _file(cache: Location, part: Part) -> Location:
    return cache / f"{part.table}/{part.number}"


def _packed_type(classes: Ints) -> np.dtype[np.integer]:
    """Where rows do not repeat, LZ4 would take long to find out that the upper bytes are zero."""
    return np.dtype(np.uint16 if len(classes) <= 2**16 else np.int32)


def _converted(numbers: Ints, dtype: np.dtype[np.integer]) -> Ints:
    np.copyto(result := batch_array(len(numbers), dtype), numbers, "unsafe")
    return result


class ClassRecorder:
    """Takes a part's batches in turn."""

    def __init__(self, cache: Location | None, part: Part) -> None:
        self._file = _file(cache, part) if cache and part.rows <= _MOST_ROWS else None
        self._blocks: list[Ints] = []

    def add(self, local: Ints, classes: Ints) -> None:
        if self._file:
            packed = pa.compress(_converted(local, _packed_type(classes)), _CODEC, asbytes=True)
            self._blocks += [classes, np.frombuffer(packed, np.uint8)]

    def finish(self, keys: Keys) -> None:
        """`keys` are those of the part's classes."""
        if self._file:
            write_blocks(self._file, [np.array([keys.size], np.int64), keys.packed(), *self._blocks])


def classified(
    scanner: Scanner, cache: Location | None, part: Part, columns: Sequence[str]
) -> Iterator[tuple[Batch, Ints, Ints]]:
    """A part's batches with at least these columns, each with what `Scanner.classes` would say of it."""
    blocks = []
    if cache:
        with suppress(FileNotFoundError, Damaged):
            blocks = read_blocks(_file(cache, part))
    if not blocks:
        for batch in part.batches([*columns, *scanner.layout.class_inputs]):
            yield batch, *scanner.classes(batch)
        return
    size, keys, *recorded = blocks
    in_table = scanner.numbers_of(Keys.unpacked(keys, int(size.view(np.int64)[0])))
    for batch, own, packed in zip(part.batches(columns), recorded[::2], recorded[1::2], strict=True):
        dtype = _packed_type(classes := in_table[own.view(np.int32)])
        local = np.frombuffer(pa.decompress(packed, dtype.itemsize * length(batch), _CODEC), dtype)
        yield batch, _converted(local, np.dtype(np.int32)), classes
