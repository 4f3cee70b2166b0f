"""Each row's class as the survey found it, so that refining and writing need not find it again.

Sorted rows pack to almost nothing, and shuffled ones to about three bytes each. A file that is missing or damaged only
costs time. Validation never reads these files.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa

from reconciliation.arrays import Ints
from reconciliation.arrays.keys import Keys
from reconciliation.passes.scanner import Scanner
from reconciliation.storage import Location
from reconciliation.storage.documents import Damaged, read_arrays, write_arrays
from reconciliation.tables.source import Batch, Part, length

_CODEC = "lz4"
_MOST_ROWS = 2**24  # of a part, since its file is made in memory
CACHED_BYTES_PER_ROW = 4  # if they do not pack


def _file(cache: Location, part: Part) -> Location:
    return cache / f"{part.table}/{part.number}.npz"


class ClassRecorder:
    """Takes a part's batches in turn."""

    def __init__(self, cache: Location | None, part: Part) -> None:
        self._file = _file(cache, part) if cache and part.rows <= _MOST_ROWS else None
        self._packed: list[Ints] = []
        self._classes: list[Ints] = []

    def add(self, local: Ints, classes: Ints) -> None:
        if self._file:
            self._packed.append(np.frombuffer(pa.compress(local, _CODEC, asbytes=True), np.uint8))
            self._classes.append(classes)

    def finish(self, keys: Keys) -> None:
        """`keys` are those of the part's classes."""
        if self._file:
            arrays = {"packed": np.concatenate(self._packed), "classes": np.concatenate(self._classes)}
            ends = np.cumsum([list(map(len, one)) for one in (self._packed, self._classes)], axis=1)
            write_arrays(self._file, {**arrays, "ends": ends[:, :-1], "keys": keys.packed(), "size": keys.size})


def classified(
    scanner: Scanner, cache: Location | None, part: Part, columns: Sequence[str]
) -> Iterator[tuple[Batch, Ints, Ints]]:
    """A part's batches with at least these columns, each with what `Scanner.classes` would say of it."""
    arrays = None
    if cache:
        with suppress(FileNotFoundError, Damaged):
            arrays = read_arrays(_file(cache, part))
    if arrays is None or scanner.index is None:
        for batch in part.batches([*columns, *scanner.layout.class_inputs]):
            yield batch, *scanner.classes(batch)
        return
    in_table = scanner.index.find(Keys.unpacked(arrays["keys"], int(arrays["size"])))
    recorded = (np.split(arrays[name], ends) for name, ends in zip(("packed", "classes"), arrays["ends"]))
    for batch, packed, classes in zip(part.batches(columns), *recorded, strict=True):
        yield batch, np.frombuffer(pa.decompress(packed, 4 * length(batch), _CODEC), np.int32), in_table[classes]
