"""Has what all sources at a `path` share: their snapshots are named by date, and their rows come in files."""

import datetime as dt
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

from reconciliation.sources.folders.listing import Listing
from reconciliation.sources.folders.unload import AFTER_PREFIX
from reconciliation.storage import Entry, Location, locate

if TYPE_CHECKING:
    from reconciliation.compute.workers import Workers
    from reconciliation.sources.parsing import PulledFile, PullJob

PLACEHOLDER = "{snapshot}"
_DATE_LENGTH = len("2027-03-01")


def files_in(folder: Location) -> dict[str, Entry]:
    """Return every file under a folder, by its name within it."""
    return {folder.relative(entry.url): entry for entry in folder.files()}


def folder_with(log: str, folder: Location, files: Mapping[str, Entry]) -> Location | None:
    """Return the folder that has a log: the one with these files, or one above its `key=label` folders."""
    if any(name.startswith(f"{log}/") for name in files):
        return folder
    while "=" in folder.name:
        folder = folder.parent
        if (folder / log).children_if_allowed():
            return folder
    return None


class Contents(NamedTuple):
    """A path holds one file, or the files of a folder, or nothing."""

    file: Entry | None
    files: dict[str, Entry]


class Place:
    """A place is a plan's path with a snapshot's date filled in. It looks once at what lies there, when first asked."""

    def __init__(self, path: str, snapshot: dt.date | None) -> None:
        self.path = path
        self.lacks_date = snapshot is None and PLACEHOLDER in path
        self.location = locate(path.replace(PLACEHOLDER, str(snapshot)))
        self._contents: Contents | None = None

    def contents(self) -> Contents:
        if self._contents is None:
            file = self.location.entry()
            self._contents = Contents(file, {} if file else files_in(self.location))
        return self._contents


class PathSource(ABC):
    """A source at a path has only to say which of the files there count, and what would change them."""

    def __init__(self, place: Place) -> None:
        self.place = place

    def __str__(self) -> str:
        return str(self.place.location)

    @abstractmethod
    def pin(self) -> Listing: ...

    @abstractmethod
    def check_unchanged(self, pinned: Listing) -> None: ...

    def snapshot_dates(self) -> set[dt.date]:
        """List the dates that the path fits: `in/run={snapshot}/sku` fits `in/run=2027-03-01`."""
        before, _, after = self.place.path.partition(PLACEHOLDER)
        folder, _, prefix = before.rpartition("/")
        suffix, slash, _ = after.partition("/")
        dates = set()
        for name in locate(folder or "/").children():
            try:
                date = dt.date.fromisoformat(name[len(prefix) : len(prefix) + _DATE_LENGTH])
            except ValueError:
                continue
            expected = (prefix + PLACEHOLDER + suffix).replace(PLACEHOLDER, str(date))
            is_numbered_part = not slash and name.startswith(expected) and AFTER_PREFIX.fullmatch(name, len(expected))
            if name == expected or is_numbered_part:
                dates.add(date)
        return dates

    def has_begun(self) -> bool:
        return bool(self.place.contents().files) or not self.pin().unfinished

    def last_changed(self, pinned: Listing, first_seen: Callable[[], float]) -> float:
        """Return the latest arrival of a file, or of a piece of one that is still being uploaded."""
        location = self.place.location
        arrivals = [location.arrived(entry) for entry in pinned.entries]
        times = [arrival for arrival in arrivals if arrival is not None]
        if None in arrivals:
            times.append(first_seen())
        times.append(location.last_part_arrived())
        return max(times)

    def parquet_files(self, pinned: Listing, job: "PullJob", workers: "Workers") -> "list[PulledFile]":
        from reconciliation.sources.parsing import pull_files

        return pull_files(job, pinned.files, workers)
