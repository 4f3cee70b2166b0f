"""Keeps local copies of what a process reads from S3 or writes to it, so that a later pass need not fetch it again."""

import os
import shutil
import tempfile
import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import IO, NamedTuple

_BLOCK_BYTES = 2**23
_SHARE_OF_DISK = 0.25  # of the free space, for what is read; the run's own drafts and spills need the rest
_WRITTEN_BYTES = 2**32  # a part is read back as soon as it is written


class _BlockFile:
    """Keeps blocks in one file without a name, which goes with the process however that ends.

    A file that wraps writes over its oldest blocks once it is full. Any other takes no more. Offsets only grow: with a
    capacity of 100, offset 230 lies at byte 30, and its block is good until the end has passed 330.
    """

    def __init__(self, capacity: int, block_bytes: int, wraps: bool) -> None:
        self._block_bytes = block_bytes
        self._capacity = capacity // block_bytes * block_bytes
        self._wraps = wraps
        self._end = 0
        self._offsets_and_sizes: dict[Hashable, tuple[int, int]] = {}
        self._lock = threading.Lock()
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._is_full = self._capacity == 0

    @property
    def has_room(self) -> bool:
        if self._is_full:
            return False
        return self._wraps or self._end + self._block_bytes <= self._capacity

    def put(self, key: Hashable, block: bytes) -> None:
        """Keep a block, if there is room."""
        with self._lock:
            if not self.has_room:
                return
            bytes_before_wrap = -self._end % self._capacity
            if bytes_before_wrap < len(block):
                self._end += bytes_before_wrap
            offset = self._end
            self._end += len(block)
            try:
                written = os.pwrite(self._file.fileno(), block, offset % self._capacity)
            except OSError:  # a full disk only costs requests
                self._is_full = True
                return
            if written == len(block):
                self._offsets_and_sizes[key] = offset, len(block)

    def get(self, key: Hashable, start: int, end: int) -> bytes | None:
        """Return a range of a block's bytes, or None if the block is not here."""
        if key not in self._offsets_and_sizes:
            return None
        offset, size = self._offsets_and_sizes[key]
        data = os.pread(self._file.fileno(), min(end, size) - start, offset % self._capacity + start)
        is_overwritten = self._end > offset + self._capacity  # asked after the read, which takes no lock
        return None if is_overwritten else data

    def close(self) -> None:
        self._file.close()


class _BlockFiles(NamedTuple):
    fetched: _BlockFile
    written: _BlockFile


class Copies:
    """Keeps blocks of objects by their version, which is their address and ETag.

    What was fetched stays for good, since passes that go round and round would evict all that they need.
    """

    def __init__(self, block_bytes: int = _BLOCK_BYTES) -> None:
        self._block_bytes = block_bytes
        self._lock = threading.Lock()
        self._block_locks: defaultdict[Hashable, threading.Lock] = defaultdict(threading.Lock)
        self._files: _BlockFiles | None = None

    def _block_files(self) -> _BlockFiles:
        """Return the two files, which are made when they are first needed."""
        with self._lock:
            if self._files is None:
                room = int(shutil.disk_usage(tempfile.gettempdir()).free * _SHARE_OF_DISK)
                self._files = _BlockFiles(
                    fetched=_BlockFile(room, self._block_bytes, wraps=False),
                    written=_BlockFile(min(room // 2, _WRITTEN_BYTES), self._block_bytes, wraps=True),
                )
            return self._files

    def keep_written(self, version: Hashable, file: IO[bytes]) -> None:
        """Copy a file that has just been uploaded."""
        file.seek(0)
        number = 0
        while block := file.read(self._block_bytes):
            self._block_files().written.put((version, number), block)
            number += 1

    def read(self, version: Hashable, start: int, end: int, fetch: Callable[[int, int], bytes]) -> bytes:
        """Return a range of an object, and fetch the blocks of it that are not here.

        `fetch` takes a start and an end, which may lie beyond the object's.
        """
        files = self._block_files()
        first_block = start // self._block_bytes
        last_block = (end - 1) // self._block_bytes
        pieces: list[bytes] = []
        for number in range(first_block, last_block + 1):
            key = (version, number)
            block_start = number * self._block_bytes
            piece_start = max(start - block_start, 0)
            piece_end = min(end - block_start, self._block_bytes)
            with self._lock:
                block_lock = self._block_locks[key]
            with block_lock:  # so that two threads do not both fetch it
                piece = files.written.get(key, piece_start, piece_end) or files.fetched.get(key, piece_start, piece_end)
                if piece is None:
                    if not files.fetched.has_room:
                        remainder = fetch(block_start + piece_start, end)
                        return b"".join([*pieces, remainder])
                    block = fetch(block_start, block_start + self._block_bytes)
                    files.fetched.put(key, block)
                    piece = block[piece_start:piece_end]
            pieces.append(piece)
        return b"".join(pieces)

    def close(self) -> None:
        if self._files is not None:
            self._files.fetched.close()
            self._files.written.close()


_current: list[Copies] = []  # the same object, once for each `local_copies` that is open


def current_copies() -> Copies | None:
    return _current[0] if _current else None


@contextmanager
def local_copies() -> Iterator[None]:
    """Keep copies for the whole process, until the outermost block ends. Nothing is made unless S3 is used."""
    copies = current_copies() or Copies()
    _current.append(copies)
    try:
        yield
    finally:
        _current.pop()
        if not _current:
            copies.close()
