"""Defines what a place in storage can do, whether it is in a folder or on S3."""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Self

from reconciliation.errors import Refused


class Changed(Refused):
    """A file is no longer the version that the run pinned."""

    def __init__(self, url: str) -> None:
        super().__init__(
            f"{url} changed during the run, so its result could mix two versions. Run again once the delivery is over."
        )


@dataclass(frozen=True)
class Entry:
    """An entry is one version of a file, as a listing shows it."""

    url: str
    size: int
    modified: float
    stamp: str  # differs after any rewrite, and costs no read


@dataclass(frozen=True)
class Location(ABC):
    """A location is a file or a folder. Every write is atomic: a reader sees the whole file or none of it."""

    url: str
    is_remote: ClassVar[bool] = False

    def __truediv__(self, name: str) -> Self:
        return type(self)(f"{self.url.rstrip('/')}/{name}")

    def __str__(self) -> str:
        return self.url

    @property
    def name(self) -> str:
        return self.url.rpartition("/")[2]

    @property
    def parent(self) -> Self:
        return type(self)(self.url.rpartition("/")[0] or "/")

    def relative(self, url: str) -> str:
        """Return the name, within this folder, of something under it."""
        return url[len(self.url) :].lstrip("/")

    def exists(self) -> bool:
        """Say whether this is a file. A folder does not count."""
        return self.entry() is not None

    @abstractmethod
    def entry(self) -> Entry | None:
        """Return this file's current version, or None if it is absent or a folder."""

    @abstractmethod
    def files(self) -> list[Entry]:
        """List every file under this folder, at any depth, in order of name."""

    @abstractmethod
    def children(self) -> list[str]:
        """List the names directly under this folder, in order."""

    def children_if_allowed(self) -> list[str]:
        """List a folder beside or above the one that a plan names. One that is not open to us counts as empty."""
        try:
            return self.children()
        except PermissionError:
            return []

    @abstractmethod
    def read(self) -> bytes:
        """Read the whole file. Raises FileNotFoundError."""

    @abstractmethod
    def open(self, pinned: Entry | None = None) -> AbstractContextManager[Any]:
        """Open this as a seekable Arrow file. Raises Changed unless it is the pinned version throughout."""

    def open_own(self, pinned: Entry | None = None) -> AbstractContextManager[Any]:
        """Open a file that only this package writes, and that therefore never changes in place."""
        return self.open(pinned)

    @abstractmethod
    def arrived(self, entry: Entry) -> float | None:
        """Return the time at which this version of the file became whole, if storage knows."""

    def last_part_arrived(self) -> float:
        """Return when an upload to this file or folder that no listing shows yet last made progress, or 0."""
        return 0.0

    @abstractmethod
    def fingerprint(self, entry: Entry) -> str:
        """Return a digest of the content."""

    @abstractmethod
    def write(self, data: bytes) -> None:
        """Replace the file, durably."""

    def write_unflushed(self, data: bytes) -> None:
        """Replace the file without waiting for the disk. A power cut may leave it damaged."""
        self.write(data)

    @abstractmethod
    def writing(self) -> AbstractContextManager[Path]:
        """Give a local path to fill, which becomes this file unless the block raises."""

    @abstractmethod
    def replace_if(self, expected: bytes | None, data: bytes, flush: bool = True) -> bool:
        """Write only if the file still holds `expected`, or is absent for None. Return whether it was written."""

    @abstractmethod
    def flush(self) -> None:
        """Make the files under this folder survive a power cut."""

    @abstractmethod
    def begin_flush(self) -> None:
        """Start this file on its way to the disk, so that `flush` has less to wait for. It promises nothing."""

    @abstractmethod
    def evict(self) -> None:
        """Wait until this file is on the disk, and free the memory that caches it."""

    @abstractmethod
    def move_to(self, target: Location, last: str) -> None:
        """Move this folder, such that the file named `last` appears only with all the others."""

    @abstractmethod
    def delete(self) -> None:
        """Remove this file or folder, if it is there."""

    @abstractmethod
    def lock(self) -> AbstractContextManager[None]:
        """Keep other processes out of this folder, where the storage can."""

    @abstractmethod
    def free_bytes(self) -> float:
        """Return how much more can be written here."""
