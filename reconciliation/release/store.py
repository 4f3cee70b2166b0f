"""The releases under one folder, and the pointer to the current one. This imports none of the numerical stack."""

import datetime as dt
import random
import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from reconciliation.errors import Refused
from reconciliation.release.files import MANIFEST
from reconciliation.release.journal import Journal
from reconciliation.release.manifest import Manifest
from reconciliation.storage import Location, locate
from reconciliation.storage.documents import RESULT_FORMAT, Damaged, content_digest, decode, encode, read_record
from reconciliation.text import listed, shown

_ID = re.compile(r"(\d{4}-\d\d-\d\d|undated|scoring)-[0-9a-f]{16,32}")  # no other folder is listed, or pruned
_POINTER_ATTEMPTS = 30

Pointer = dict[str, Any]


def now() -> str:
    return dt.datetime.now(dt.UTC).isoformat(timespec="milliseconds")


@dataclass(frozen=True)
class Release:
    folder: Location

    @property
    def id(self) -> str:
        return self.folder.name

    def exists(self) -> bool:
        return (self.folder / MANIFEST).exists()

    @cached_property
    def manifest(self) -> Manifest:
        return read_record(self.folder / MANIFEST, Manifest, RESULT_FORMAT)

    def faults(self, deep: bool = True) -> list[str]:
        """How the files differ from the manifest. Without `deep`, only names and sizes are compared."""
        present = {self.folder.relative(entry.url): entry for entry in self.folder.files()}
        recorded = self.manifest.files
        faults = [f"{name} is not in the manifest" for name in present if name not in recorded and name != MANIFEST]
        for name, file in recorded.items():
            if name not in present:
                faults.append(f"{name} is missing")
            elif present[name].size != file.bytes or (deep and content_digest(self.folder / name) != file.digest):
                faults.append(f"{name} has changed")
        return faults

    def damage(self, deep: bool = False) -> list[str]:
        """The faults that a reader would meet. A file that someone has put beside the release's own is none."""
        try:
            faults = self.faults(deep)
        except (Damaged, FileNotFoundError):
            return [f"{MANIFEST} cannot be read"]
        is_stray = re.compile(r"(?!tables/).* is not in the manifest|.*/[._][^/]* is not in the manifest")
        return [fault for fault in faults if not is_stray.fullmatch(fault)]

    def refuse_if_damaged(self, deep: bool = False) -> None:
        if faults := self.damage(deep):
            raise Refused(
                f"Release {self.id} is damaged: {listed(faults, 3)}. Run its plan and snapshot again to mend it."
            )


def open_release(path: str | Path | Location) -> Release:
    """A release's own folder, or an output folder for its current release."""
    location = locate(path)
    release = Release(location) if Release(location).exists() else Store(location).current()
    if release is None:
        raise Refused(f"{location} is neither a release nor an output folder with a published one.")
    return release


def _obstacle(pointer: Pointer, release: Release) -> str | None:
    if release.id in pointer["withdrawn"]:
        return "it was rolled back"
    if (release.manifest.snapshot or "9") < (pointer["snapshot"] or ""):
        return f"the newer snapshot {pointer['snapshot']} is published"
    return None


class Store:
    def __init__(self, out: str | Path | Location) -> None:
        self.out = locate(out)
        self._latest = self.out / "latest.json"

    def folder_of(self, release_id: str) -> Location:
        return self.out / "releases" / release_id

    def release(self, release_id: str) -> Release:
        if not _ID.fullmatch(release_id) or not Release(self.folder_of(release_id)).exists():
            raise Refused(f"There is no release {shown(release_id)} in {self.out}. `reconcile releases` lists them.")
        return Release(self.folder_of(release_id))

    def _stored(self) -> list[Release]:
        found = (Release(self.folder_of(name)) for name in (self.out / "releases").children() if _ID.fullmatch(name))
        return list(filter(Release.exists, found))

    def releases(self) -> list[Release]:
        return sorted(self._stored(), key=lambda release: release.manifest.created, reverse=True)

    def _read_pointer(self) -> tuple[bytes | None, Pointer]:
        try:
            data = self._latest.read()
        except (FileNotFoundError, NotADirectoryError):
            return None, {"id": None, "snapshot": None, "history": [], "withdrawn": []}
        return data, decode(data, self._latest)

    def current(self) -> Release | None:
        release_id = self._read_pointer()[1]["id"]
        return self.release(release_id) if release_id else None

    def _state(self, pointer: Pointer, release: Release) -> str:
        if release.id == pointer["id"]:
            return "damaged" if release.damage() else "current"
        if release.id in pointer["withdrawn"]:
            return "withdrawn"
        return "published" if release.id in pointer["history"] else "trial"

    def state(self, release: Release) -> str:
        return self._state(self._read_pointer()[1], release)

    def states(self) -> dict[str, str]:
        pointer = self._read_pointer()[1]
        return {release.id: self._state(pointer, release) for release in self._stored()}

    def obstacle(self, release: Release) -> str | None:
        """Why publishing it would not make it the current one."""
        return _obstacle(self._read_pointer()[1], release)

    def has_news(self) -> bool:
        """Whether there has been a rollback of which Airflow has not told the consumers."""
        return bool(self._read_pointer()[1].get("unannounced"))

    def mark_announced(self) -> None:
        with self.out.lock():
            before, pointer = self._read_pointer()
            if pointer.pop("unannounced", None):
                self._latest.replace_if(before, encode(pointer))  # after a lost race, it is announced once more

    def discard(self, release: Release, successor: Location) -> None:
        """Make way for a damaged release's successor. On S3 that is copied over it, so only strays need to go."""
        (release.folder / MANIFEST).delete()
        for name in (release.folder.relative(entry.url) for entry in (release.folder / "tables").files()):
            if not (successor / name).exists():
                (release.folder / name).delete()

    def _move(self, release: Release, decide: Callable[[Pointer], Pointer | None]) -> None:
        """Compare and swap, so that a racing publisher's decision is seen before ours is made."""
        for attempt in range(_POINTER_ATTEMPTS):
            with self.out.lock():
                before, pointer = self._read_pointer()
                if pointer["id"] == release.id or (lists := decide(pointer)) is None:
                    return
                self.release(release.id).refuse_if_damaged()
                named = {
                    "release": f"releases/{release.id}",
                    "id": release.id,
                    "snapshot": release.manifest.snapshot,
                }
                if self._latest.replace_if(before, encode({**named, "published": now(), **lists})):
                    return
            time.sleep(random.uniform(0, 0.02 * attempt))
        raise TimeoutError(f"{self._latest} keeps changing under other publishers.")

    def point_to(self, release: Release) -> str | None:
        """Make a release current, or return why it may not be."""
        obstacle = None

        def decide(pointer: Pointer) -> Pointer | None:
            nonlocal obstacle
            if obstacle := _obstacle(pointer, release):
                return None
            history = [other for other in pointer["history"] if other != release.id]
            kept: Pointer = {key: pointer[key] for key in ("withdrawn", "unannounced") if key in pointer}
            return {"history": [*history, release.id], **kept}

        self._move(release, decide)
        return obstacle

    def rollback(self, release_id: str | None = None, is_announced: bool = False) -> Release:
        """Return to a release, by default the one published before the current one. Those after it stay withdrawn."""
        if release_id is None:
            pointer = self._read_pointer()[1]
            earlier = pointer["history"][: pointer["history"].index(pointer["id"])] if pointer["id"] else []
            usable = [
                one for one in earlier if one not in pointer["withdrawn"] and Release(self.folder_of(one)).exists()
            ]
            if not usable:
                raise Refused(f"{self.out} has no earlier published release. `reconcile releases` lists what it has.")
            release_id = usable[-1]
        release = self.release(release_id)
        release.refuse_if_damaged(deep=True)
        news = {} if is_announced else {"unannounced": True}

        def decide(pointer: Pointer) -> Pointer:
            history = list(dict.fromkeys([*pointer["history"], release.id]))
            withdrawn = {*pointer["withdrawn"], pointer["id"], *history[history.index(release.id) :]}
            return {"history": history, "withdrawn": sorted(withdrawn - {release.id, None})} | news

        self._move(release, decide)
        return release

    def prune(self, days: float, dry_run: bool = False) -> list[Location]:
        """Remove trials and run folders that nothing has touched for so many days. Published releases stay."""
        removed = []
        for parent in (self.out / "releases", self.out / "runs"):
            for folder in (parent / name for name in parent.children() if _ID.fullmatch(name)):
                touched = max((entry.modified for entry in folder.files()), default=0)
                with self.out.lock():
                    is_published = parent.name == "releases" and folder.name in self._read_pointer()[1]["history"]
                    if is_published or time.time() - touched < days * 86400:
                        continue
                    removed.append(folder)
                    if not dry_run:
                        (folder / MANIFEST).delete()  # first, so that no half-deleted release is ever listed
                        folder.delete()
                        if parent.name == "releases":
                            Journal(self.out, folder.name).folder.delete()
        return removed
