"""Keeps files on a local or mounted file system."""

import ctypes
import fcntl
import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

import xxhash

from reconciliation.storage.location import Changed, Entry, Location

_LIBC = ctypes.CDLL(None)
_SYNC_FILE_RANGE_WRITE = 2
_MAPPED_BYTES = 2**26  # mapped pages count as the process's memory
_HASHED_BYTES = 2**20  # at a time


class Folder(Location):
    """A file or folder on a file system is written as a hidden draft, which is then renamed."""

    @property
    def path(self) -> Path:
        return Path(self.url)

    def entry(self) -> Entry | None:
        try:
            status = os.stat(self.url)  # noqa: PTH116 (called for every file in every pass)
        except (FileNotFoundError, NotADirectoryError):
            return None
        if not stat.S_ISREG(status.st_mode):
            return None
        # A copy can preserve the modification time, but nothing can preserve the change time.
        stamp = f"{status.st_size}-{status.st_mtime_ns}-{status.st_ctime_ns}"
        return Entry(self.url, status.st_size, status.st_mtime, stamp)

    def files(self) -> list[Entry]:
        entries = []
        for folder, _, names in os.walk(self.url, followlinks=True, onerror=_raise_unless_absent):
            for name in names:
                entry = Folder(f"{folder}/{name}").entry()
                if entry is not None:
                    entries.append(entry)
        return sorted(entries, key=lambda entry: entry.url)

    def children(self) -> list[str]:
        if not self.path.is_dir():
            return []
        return sorted(child.name for child in self.path.iterdir())

    def read(self) -> bytes:
        return self.path.read_bytes()

    def open(self, pinned: Entry | None = None) -> AbstractContextManager[Any]:
        return self._opened(pinned, mapped=False)

    def open_own(self, pinned: Entry | None = None) -> AbstractContextManager[Any]:
        """Map the file, which saves a copy. A team's file is not mapped: if cut short, it would end the process."""
        entry = pinned or self.entry()
        return self._opened(pinned, mapped=entry is not None and 0 < entry.size <= _MAPPED_BYTES)

    @contextmanager
    def _opened(self, pinned: Entry | None, mapped: bool) -> Iterator[Any]:
        import pyarrow as pa

        open_file = pa.memory_map if mapped else pa.OSFile
        self._check_unchanged(pinned)
        try:
            with open_file(self.url) as file:
                yield file
        except Exception:
            self._check_unchanged(pinned)  # a change is the likelier cause
            raise
        self._check_unchanged(pinned)

    def _check_unchanged(self, pinned: Entry | None) -> None:
        if pinned and self.entry() != pinned:
            raise Changed(self.url)

    def arrived(self, entry: Entry) -> float | None:
        """Return the file's change time, since `rsync` and `cp -p` keep an older modification time."""
        change_time_ns = int(entry.stamp.rpartition("-")[2])
        return change_time_ns / 1e9

    def fingerprint(self, entry: Entry) -> str:
        digest = xxhash.xxh3_128()
        buffer = memoryview(bytearray(min(entry.size + 1, _HASHED_BYTES)))
        self._check_unchanged(entry)
        with self.path.open("rb", buffering=0) as file:
            while size := file.readinto(buffer):
                digest.update(buffer[:size])
        self._check_unchanged(entry)
        return f"xxh128:{digest.hexdigest()}"

    def write(self, data: bytes) -> None:
        with self.writing() as draft:
            draft.write_bytes(data)
            _sync(draft)
        _sync(self.path.parent)

    def write_unflushed(self, data: bytes) -> None:
        with self.writing() as draft, draft.open("wb") as file:
            # ext4 would write a file that has no blocks yet before it renames it, behind all else in the disk's queue.
            with suppress(AttributeError, OSError):
                os.posix_fallocate(file.fileno(), 0, len(data))
            file.write(data)

    @contextmanager
    def writing(self) -> Iterator[Path]:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        draft = self.path.with_name(f".{uuid.uuid4().hex}.draft")
        try:
            yield draft
            draft.replace(self.path)
        finally:
            draft.unlink(missing_ok=True)

    def replace_if(self, expected: bytes | None, data: bytes, flush: bool = True) -> bool:
        with _locked(self.path.with_name(f".{self.name}.lock")):
            current = self.read() if self.exists() else None
            if current != expected:
                return False
            if flush:
                self.write(data)
            else:
                self.write_unflushed(data)
            return True

    def flush(self) -> None:
        for path in self.path.rglob("[!.]*"):
            _sync(path)

    def begin_flush(self) -> None:
        # Unlike fsync, this leaves any error of the disk for `flush` to report. Only Linux has it.
        sync_file_range = getattr(_LIBC, "sync_file_range", None)
        if sync_file_range:
            with suppress(OSError), self.path.open("rb", buffering=0) as file:
                sync_file_range(file.fileno(), ctypes.c_int64(0), ctypes.c_int64(0), _SYNC_FILE_RANGE_WRITE)

    def evict(self) -> None:
        if hasattr(os, "posix_fadvise"):  # macOS lacks it
            with self.path.open("rb", buffering=0) as file:
                os.fdatasync(file.fileno())
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def move_to(self, target: Location, last: str) -> None:
        destination = Path(target.url)
        for leftover in list(self.path.rglob(".*")):  # drafts of a killed process
            leftover.unlink()
        destination.parent.mkdir(parents=True, exist_ok=True)
        if not (destination / last).exists():
            target.delete()
        self.path.rename(destination)
        _sync(destination.parent)

    def delete(self) -> None:
        if self.path.is_dir():
            shutil.rmtree(self.path)
        else:
            self.path.unlink(missing_ok=True)

    @contextmanager
    def lock(self) -> Iterator[None]:
        with _locked(self.path / ".lock"):
            yield

    def free_bytes(self) -> float:
        nearest_existing = next(path for path in (self.path, *self.path.parents) if path.exists())
        return shutil.disk_usage(nearest_existing).free


def _raise_unless_absent(error: OSError) -> None:
    """Raise the error of a folder that cannot be listed, which must not pass for an empty one."""
    if not isinstance(error, FileNotFoundError | NotADirectoryError):
        raise error


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
