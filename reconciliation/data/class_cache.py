"""Each row's class as the survey found it, so that refining and writing need not find it again.

Sorted rows pack to almost nothing, and shuffled ones to two to four bytes each. A file that is missing or damaged only
costs time. Validation never reads these files.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Ints
from reconciliation.compute.arrays.buffers import batch_array
from reconciliation.compute.arrays.keys import Keys
from reconciliation.data.scanner import ClassedBatch, Scanner
from reconciliation.sources.parts import Part, length
from reconciliation.storage import Location
from reconciliation.storage.documents import Damaged
from reconciliation.storage.scratch import read_scratch, write_scratch

_CODEC = "lz4"
_MOST_ROWS = 2**24  # of a part, since its file is made in memory
CACHED_BYTES_PER_ROW = 4  # if they do not pack


class ClassRecorder:
    """Takes a part's batches in turn, and then writes their classes to the cache, if there is one."""

    def __init__(self, cache: Location | None, part: Part) -> None:
        self._file = _file(cache, part) if cache and part.rows <= _MOST_ROWS else None
        self._classes: list[Ints] = []
        self._packed: list[Ints] = []

    def add(self, batch: ClassedBatch) -> None:
        if self._file:
            packed = pa.compress(_converted(batch.local, _packed_type(batch.classes)), _CODEC, asbytes=True)
            self._classes.append(batch.classes)
            self._packed.append(np.frombuffer(packed, np.uint8))

    def finish(self, keys: Keys) -> None:
        """Write the file. `keys` are those of the part's classes, by which the batches were numbered."""
        if not self._file:
            return
        arrays: dict[str, Any] = {"size": keys.size, "keys": keys.packed()}
        for name, pieces in (("classes", self._classes), ("packed", self._packed)):
            arrays[name] = np.concatenate(pieces)
            arrays[f"{name} ends"] = np.cumsum([len(piece) for piece in pieces])
        write_scratch(self._file, arrays)


def classed_batches(
    scanner: Scanner, cache: Location | None, part: Part, columns: Sequence[str]
) -> Iterator[ClassedBatch]:
    """Read a part's batches with at least these columns, and take their classes from the cache if it has them."""
    arrays = _read(cache, part)
    if arrays is None:
        yield from map(scanner.classed, scanner.batches(part, [*columns, *scanner.class_inputs]))
        return
    columns = [*columns, *scanner.further_inputs]
    in_table = scanner.numbers_of(Keys.unpacked(arrays["keys"], int(arrays["size"])))
    recorded = [np.split(arrays[name], arrays[f"{name} ends"][:-1]) for name in ("classes", "packed")]
    for batch, in_part, packed in zip(scanner.batches(part, columns), *recorded, strict=True):
        dtype = _packed_type(in_part)
        local = np.frombuffer(pa.decompress(packed, dtype.itemsize * length(batch), _CODEC), dtype)
        further = scanner.further_classes(batch)
        yield ClassedBatch(batch, _converted(local, np.dtype(np.int32)), in_table[in_part], further=further)


def _file(cache: Location, part: Part) -> Location:
    return cache / f"{part.table}/{part.number}"


def _read(cache: Location | None, part: Part) -> dict[str, Any] | None:
    if cache:
        with suppress(FileNotFoundError, Damaged):
            return read_scratch(_file(cache, part))
    return None


def _packed_type(classes: Ints) -> np.dtype[np.integer]:
    """Where rows do not repeat, LZ4 would take long to find out that the upper bytes are zero."""
    return np.dtype(np.uint16 if len(classes) <= 2**16 else np.int32)


def _converted(numbers: Ints, dtype: np.dtype[np.integer]) -> Ints:
    converted = batch_array(len(numbers), dtype)
    np.copyto(converted, numbers, "unsafe")
    return converted
