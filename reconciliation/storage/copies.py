"""Local copies of what a process has read from S3 or written to it, so that a later pass need not fetch it again."""

import os
import shutil
import tempfile
import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import IO

BLOCK = 2**23  # bytes
_SHARE_OF_DISK = 0.25  # of the free space, for what is read; the run's own drafts and spills need the rest
_WRITTEN_BYTES = 2**32  # a part is read back as soon as it is written


class _Shelf:
    """Blocks in one file without a name, which goes with the process however that ends."""

    def __init__(self, capacity: int, wraps: bool) -> None:
        self._capacity, self._wraps, self._end = capacity // BLOCK * BLOCK, wraps, 0
        self._places, self._lock = dict[Hashable, tuple[int, int]](), threading.Lock()
        self._file, self._is_full = tempfile.TemporaryFile(), not self._capacity  # noqa: SIM115

    @property
    def has_room(self) -> bool:
        return not self._is_full and (self._wraps or self._end + BLOCK <= self._capacity)

    def put(self, key: Hashable, block: bytes) -> None:
        with self._lock:
            if not self.has_room:
                return
            if (left := -self._end % self._capacity) < len(block):
                self._end += left
            start, self._end = self._end, self._end + len(block)
            try:
                if os.pwrite(self._file.fileno(), block, start % self._capacity) == len(block):
                    self._places[key] = start, len(block)
            except OSError:  # a full disk only costs requests
                self._is_full = True

    def get(self, key: Hashable, start: int, end: int) -> bytes | None:
        if key not in self._places:
            return None
        place, size = self._places[key]
        data = os.pread(self._file.fileno(), min(end, size) - start, place % self._capacity + start)
        return data if self._end <= place + self._capacity else None  # or it has been written over

    def close(self) -> None:
        self._file.close()


class Copies:
    """By address and ETag. What is read stays, since passes that go round and round would evict all that they need."""

    def __init__(self) -> None:
        self._fetching, self._lock = defaultdict[Hashable, threading.Lock](threading.Lock), threading.Lock()
        self._made: list[_Shelf] = []

    def _shelves(self) -> list[_Shelf]:
        """Of what was read, and of what was written."""
        with self._lock:
            if not self._made:
                room = int(shutil.disk_usage(tempfile.gettempdir()).free * _SHARE_OF_DISK)
                self._made = [_Shelf(room, wraps=False), _Shelf(min(room // 2, _WRITTEN_BYTES), wraps=True)]
            return self._made

    def keep_written(self, version: Hashable, file: IO[bytes]) -> None:
        file.seek(0)
        for number, block in enumerate(iter(lambda: file.read(BLOCK), b"")):
            self._shelves()[1].put((version, number), block)

    def read(self, version: Hashable, start: int, end: int, fetch: Callable[[int, int], bytes]) -> bytes:
        """`fetch` takes a start and an end, which may lie beyond the object's."""
        pieces, (read, written) = list[bytes](), self._shelves()
        for number in range(start // BLOCK, (end - 1) // BLOCK + 1):
            key, first = (version, number), number * BLOCK
            low, high = max(start - first, 0), min(end - first, BLOCK)
            with self._lock:
                fetching = self._fetching[key]
            with fetching:
                if (piece := written.get(key, low, high) or read.get(key, low, high)) is None:
                    if not read.has_room:
                        return b"".join([*pieces, fetch(first + low, end)])
                    read.put(key, block := fetch(first, first + BLOCK))
                    piece = block[low:high]
            pieces.append(piece)
        return b"".join(pieces)

    def close(self) -> None:
        for shelf in self._made:
            shelf.close()


_current: list[Copies] = []


def current_copies() -> Copies | None:
    return _current[0] if _current else None


@contextmanager
def local_copies() -> Iterator[None]:
    """For the whole process, until the outermost block ends. Nothing is made unless S3 is used."""
    _current.append(copies := current_copies() or Copies())
    try:
        yield
    finally:
        _current.pop()
        if not _current:
            copies.close()
