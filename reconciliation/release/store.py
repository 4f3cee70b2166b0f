"""Keeps the releases under one folder, and the pointer to the current one. It imports none of the numerical stack."""

import datetime as dt
import random
import re
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from reconciliation.errors import Refused
from reconciliation.release.files import MANIFEST
from reconciliation.release.journal import Journal
from reconciliation.release.manifest import Manifest
from reconciliation.release.names import CURRENT, PREVIOUS, RELEASE_ID, Names
from reconciliation.release.pointer import Pointer, after_publishing, after_rollback, has_moved_since
from reconciliation.storage import Location, locate
from reconciliation.storage.documents import RESULT_FORMAT, Damaged, content_digest, decode, encode, read_record
from reconciliation.text import fold, listed, nearest, shown

_POINTER_ATTEMPTS = 30
_PAUSE_SECONDS_PER_ATTEMPT = 0.02  # at most
_SECONDS_IN_A_DAY = 86_400
# A file that is not in the manifest does no harm outside tables/, or under a hidden name, which readers skip.
_HARMLESS_FAULT = re.compile(r"(?!tables/).* is not in the manifest|.*/[._][^/]* is not in the manifest")


def now() -> str:
    """Return the time in UTC, as manifests, the journal and the pointer store it."""
    return dt.datetime.now(dt.UTC).isoformat(timespec="milliseconds")


@dataclass(frozen=True)
class Release:
    """One release's folder. The release exists once its manifest does."""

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
        """List how the files differ from the manifest. Without `deep`, only names and sizes are compared."""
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
        """List the faults that a reader would meet. A file that someone has put beside the release's own is none."""
        try:
            faults = self.faults(deep)
        except (Damaged, FileNotFoundError):
            return [f"{MANIFEST} cannot be read"]
        return [fault for fault in faults if not _HARMLESS_FAULT.fullmatch(fault)]

    def refuse_if_damaged(self, deep: bool = False) -> None:
        faults = self.damage(deep)
        if faults:
            raise Refused(
                f"Release {self.id} is damaged: {listed(faults, 3)}. Run its plan and snapshot again to mend it."
            )


def open_release(path: str | Path | Location) -> Release:
    """Open a release by its own folder, as in `out/upside` by what it is called, or by `out` if it is current."""
    location = locate(path)
    release = Release(location) if Release(location).exists() else Store(location).current()
    if release:
        return release
    out = location.parent.parent if location.parent.name == "releases" else location.parent
    if _folders_with_ids(out / "releases") and not _folders_with_ids(location / "releases"):
        return Store(out).called(location.name)
    raise Refused(f"{location} is neither a release nor an output folder with a published one.")


class Store:
    """An output folder, with its releases and the pointer `latest.json`."""

    def __init__(self, out: str | Path | Location) -> None:
        self.out = locate(out)
        self.names = Names(self.out)
        self._latest = self.out / "latest.json"

    def folder_of(self, release_id: str) -> Location:
        return self.out / "releases" / release_id

    def release(self, release_id: str) -> Release:
        """Return the release with this id, and refuse if there is none."""
        if not RELEASE_ID.fullmatch(release_id) or not Release(self.folder_of(release_id)).exists():
            raise Refused(f"There is no release {shown(release_id)} in {self.out}. `reconcile releases` lists them.")
        return Release(self.folder_of(release_id))

    def called(self, name: str) -> Release:
        """Return the release that answers to an id, to a name that it was given, to `current` or to `previous`."""
        if RELEASE_ID.fullmatch(name):
            return self.release(name)
        if fold(name) == PREVIOUS:
            return self.release(self._previous_id())
        if fold(name) == CURRENT:
            if current := self.current():
                return current
            raise Refused(f"{self.out} has no published release. `reconcile releases` lists what it has.")
        return self.release(self._named_id(name, also_known=[CURRENT, PREVIOUS]))

    def _named_id(self, name: str, also_known: Sequence[str] = ()) -> str:
        if release_id := self.names.release_id(name):
            return release_id
        known = [*(named.name for named in self.names.all()), *also_known]
        advice = f"{nearest(name, known)} " if known else ""
        raise Refused(f"There is no release {shown(name)} in {self.out}. {advice}`reconcile releases` lists them.")

    def name(self, release: Release, name: str) -> str | None:
        """Give a release a name. Return the id of any other release that had it."""
        with self.out.lock():
            before = self.names.release_id(name)
            self.names.give(name, self.release(release.id).id)  # which refuses one that was pruned just now
        return None if before == release.id else before

    def _stored(self) -> list[Release]:
        releases = [Release(folder) for folder in _folders_with_ids(self.out / "releases")]
        return [release for release in releases if release.exists()]

    def releases(self) -> list[Release]:
        """Return all stored releases, newest first."""
        return sorted(self._stored(), key=lambda release: release.manifest.created, reverse=True)

    def _pointer(self) -> Pointer:
        _, pointer = self._read_pointer()
        return pointer

    def _read_pointer(self) -> tuple[bytes | None, Pointer]:
        """Return the pointer's bytes, against which it can be swapped, and its content."""
        try:
            data = self._latest.read()
        except (FileNotFoundError, NotADirectoryError):
            return None, {"id": None, "snapshot": None, "history": [], "withdrawn": []}
        return data, decode(data, self._latest)

    def current(self) -> Release | None:
        release_id = self._pointer()["id"]
        return self.release(release_id) if release_id else None

    def _state(self, pointer: Pointer, release: Release) -> str:
        if release.id == pointer["id"]:
            return "damaged" if release.damage() else "current"
        if release.id in pointer["withdrawn"]:
            return "withdrawn"
        return "published" if release.id in pointer["history"] else "trial"

    def state(self, release: Release) -> str:
        """Say whether a release is current, damaged (and current), withdrawn, published (earlier) or a trial."""
        return self._state(self._pointer(), release)

    def states(self) -> dict[str, str]:
        """Return the state of every stored release, by its id."""
        pointer = self._pointer()
        return {release.id: self._state(pointer, release) for release in self._stored()}

    def reason_to_hold_back(self, release: Release) -> str | None:
        """Return why publishing a release would not make it the current one, or None if it would."""
        return self._reason_to_hold_back(self._pointer(), release, asked_at=None)

    def _reason_to_hold_back(self, pointer: Pointer, release: Release, asked_at: dt.datetime | None) -> str | None:
        if release.id in pointer["withdrawn"]:
            return "it was rolled back"
        snapshot = release.manifest.snapshot
        if snapshot and pointer["snapshot"] and snapshot < pointer["snapshot"]:
            return f"the newer snapshot {pointer['snapshot']} is published"
        if has_moved_since(pointer, asked_at) and snapshot == pointer["snapshot"]:
            is_older = release.manifest.created < self.release(pointer["id"]).manifest.created
            if is_older or release.id in pointer["history"]:
                return f"{pointer['id']} was published for the same snapshot after this run began"
        return None

    def has_news(self) -> bool:
        """Tell whether there has been a rollback of which Airflow has not told the consumers."""
        return bool(self._pointer().get("unannounced"))

    def mark_announced(self) -> None:
        """Record that the consumers have been told of the last rollback."""
        with self.out.lock():
            before, pointer = self._read_pointer()
            if pointer.pop("unannounced", None):
                self._latest.replace_if(before, encode(pointer))  # after a lost race, it is announced once more

    def discard(self, release: Release, successor: Location) -> None:
        """Make way for a damaged release's successor. On S3 that is copied over it, so only strays need to go."""
        (release.folder / MANIFEST).delete()
        for entry in (release.folder / "tables").files():
            name = release.folder.relative(entry.url)
            if not (successor / name).exists():
                (release.folder / name).delete()

    def make_current_or_hold_back(self, release: Release, asked_at: dt.datetime | None = None) -> str | None:
        """Make a release current and return None, or else hold it back and return the reason.

        Being held back is no failure. The release stays stored, and the reason is a phrase for the planner, such as
        `the newer snapshot 2027-03-08 is published`. A request that was made earlier, at `asked_at`, does not undo a
        correction that has been published since.
        """
        for attempt in range(_POINTER_ATTEMPTS):
            with self.out.lock():
                before, pointer = self._read_pointer()
                if pointer["id"] == release.id:
                    return None
                reason = self._reason_to_hold_back(pointer, release, asked_at)
                if reason:
                    return reason
                if self._swap_pointer(before, release, after_publishing(pointer, release.id)):
                    return None
            _pause_after(attempt)
        raise self._contested()

    def rollback(
        self, release_id: str | None = None, is_announced: bool = False, asked_at: dt.datetime | None = None
    ) -> Release:
        """Return to a release, by default the one published before the current one. Those after it stay withdrawn.

        A request that was made earlier, at `asked_at`, is refused if another release has become current since.
        """
        release = self.called(PREVIOUS if release_id is None else release_id)
        release.refuse_if_damaged(deep=True)
        for attempt in range(_POINTER_ATTEMPTS):
            with self.out.lock():
                before, pointer = self._read_pointer()
                if pointer["id"] == release.id:
                    return release
                if has_moved_since(pointer, asked_at):
                    raise Refused(
                        f"The current release has changed to {pointer['id']} since this rollback was asked for. "
                        f"Look at it, and roll back again if {release.id} should take its place."
                    )
                if self._swap_pointer(before, release, after_rollback(pointer, release.id, is_announced)):
                    return release
            _pause_after(attempt)
        raise self._contested()

    def _previous_id(self) -> str:
        """Return the last release before the current one that is still stored and not withdrawn."""
        pointer = self._pointer()
        if pointer["id"]:
            earlier = pointer["history"][: pointer["history"].index(pointer["id"])]
            for release_id in reversed(earlier):
                if release_id not in pointer["withdrawn"] and Release(self.folder_of(release_id)).exists():
                    return release_id
        raise Refused(f"{self.out} has no earlier published release. `reconcile releases` lists what it has.")

    def _swap_pointer(self, before: bytes | None, release: Release, remembered: Pointer) -> bool:
        """Point to a release, unless the pointer has changed since it was read as `before`.

        After a lost race the caller reads it again, so that the other publisher's decision is seen before its own.
        """
        self.release(release.id).refuse_if_damaged()
        pointer = {
            "release": f"releases/{release.id}",
            "id": release.id,
            "snapshot": release.manifest.snapshot,
            "published": now(),
            **remembered,
        }
        return self._latest.replace_if(before, encode(pointer))

    def _contested(self) -> TimeoutError:
        return TimeoutError(f"{self._latest} keeps changing under other publishers.")

    def prune(self, days: float, dry_run: bool = False, forget: Sequence[str] = ()) -> list[Location]:
        """Remove trials and run folders that nothing has touched for so many days. Published releases stay.

        So does a trial with a name, unless that is among those to `forget`.
        """
        for name in forget:
            self._named_id(name)  # which refuses a slip before anything is removed
        forgotten, removed = set(map(fold, forget)), []
        for name in () if dry_run else forget:
            self.names.forget(name)
        for kind in ("releases", "runs"):
            for folder in _folders_with_ids(self.out / kind):
                touched = max((entry.modified for entry in folder.files()), default=0)
                with self.out.lock():
                    is_published = kind == "releases" and folder.name in self._pointer()["history"]
                    is_recent = time.time() - touched < days * _SECONDS_IN_A_DAY
                    is_named = kind == "releases" and not forgotten.issuperset(map(fold, self.names.of(folder.name)))
                    if is_published or is_named or is_recent:
                        continue
                    removed.append(folder)
                    if dry_run:
                        continue
                    (folder / MANIFEST).delete()  # first, so that no half-deleted release is ever listed
                    folder.delete()
                    if kind == "releases":
                        Journal(self.out, folder.name).folder.delete()
        return removed


def _folders_with_ids(parent: Location) -> list[Location]:
    """No other folder is listed, or pruned."""
    return [parent / name for name in parent.children() if RELEASE_ID.fullmatch(name)]


def _pause_after(attempt: int) -> None:
    time.sleep(random.uniform(0, _PAUSE_SECONDS_PER_ATTEMPT * attempt))
