"""A run folder. Its name follows from the plan and the input files, so running again resumes it."""

import datetime as dt
import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel

from reconciliation.errors import Refusals, Refused
from reconciliation.learning.archive import ListingOf, Listings, list_past_snapshots
from reconciliation.limits import DEFAULT_LIMITS, Limits
from reconciliation.pipeline.notes import Identity, Stamps, Timing, Validated, stamps_of
from reconciliation.plan import Plan, parse_plan
from reconciliation.plan.inputs import input_files
from reconciliation.release.files import REPORT
from reconciliation.release.store import Release, Store
from reconciliation.sources import delivery
from reconciliation.sources.folders.listing import Listing
from reconciliation.storage import Location, locate
from reconciliation.storage.cache import Cache
from reconciliation.storage.documents import Damaged, Record, digest, encode, read_document, read_record, write_document
from reconciliation.storage.folder import Folder
from reconciliation.text import listed
from reconciliation.version import __version__

if TYPE_CHECKING:
    from reconciliation.model.prepared import Prepared
    from reconciliation.release.model_files import ReviewedModel
    from reconciliation.solvers.record import SolverRecord
    from reconciliation.sources.parts import PinnedTable

log = logging.getLogger("reconciliation")


@dataclass
class Handover:
    """What the stages in one process pass on to each other. A stage that finds nothing here reads the run folder."""

    pinned: dict[str, "PinnedTable"] = field(default_factory=dict)  # by input
    reviewed: "ReviewedModel | None" = None
    model_stamps: Stamps | None = None  # the files of that model, as they were written or read
    prepared: "Prepared | None" = None
    solver: "SolverRecord | None" = None
    warnings_shown: int = 0
    damaged: Stamps | None = None  # the stored release's files, if they were found to be damaged


@dataclass(frozen=True)
class Run:
    folder: Location
    plan: Plan
    snapshot: dt.date | None
    stand_ins: Mapping[str, dt.date]  # by table, the earlier snapshot that takes its place
    listings: Listings  # the files of each input
    history: Mapping[dt.date, Listings] = field(default_factory=dict)  # the same, of the past snapshots
    limits: Limits = DEFAULT_LIMITS
    handover: Handover = field(default_factory=Handover, compare=False, repr=False)

    @staticmethod
    def at(url: str | Path | Location, limits: Limits = DEFAULT_LIMITS) -> "Run":
        """Open a run that `open_run` has recorded."""
        folder = locate(url)
        try:
            stored = read_document(folder / "run.json")
        except (FileNotFoundError, NotADirectoryError):
            raise Refused(f"{folder} is not a run folder. `reconcile start PLAN --out DIR` makes one.") from None
        if stored["version"] != __version__:
            raise Refused(
                f"{folder} was started by version {stored['version']}, and this is {__version__}. Start again."
            )
        return Run(
            folder,
            parse_plan(stored["plan"]),
            stored["snapshot"] and dt.date.fromisoformat(stored["snapshot"]),
            {table: dt.date.fromisoformat(date) for table, date in stored["stand_ins"].items()},
            _loaded(stored["listings"]),
            {dt.date.fromisoformat(date): _loaded(listings) for date, listings in stored["history"].items()},
            limits,
        )

    @property
    def out(self) -> Location:
        return self.folder.parent.parent

    @property
    def is_remote(self) -> bool:
        """Whether reading the release a second time would mean downloading it."""
        return not isinstance(self.folder, Folder)

    @property
    def staging(self) -> Location:
        """The release in the making."""
        return self.folder / "release"

    @property
    def class_cache(self) -> Location:
        return self.folder / "classes"

    @cached_property
    def cache(self) -> Cache:
        """What runs keep for later ones. It lies among the runs, since a spot instance may write nowhere else."""
        return Cache(self.out / "runs" / "learned")

    def date_of(self, name: str) -> dt.date | None:
        """Give the snapshot from which an input is taken."""
        return self.stand_ins.get(name, self.snapshot)

    def check_inputs(self) -> None:
        """Raise `Changed` unless every input is still as it was listed."""
        for name, file in input_files(self.plan).items():
            delivery.check_unchanged(self.plan, file, self.date_of(name), self.listings[name])

    def recall(self, name: str, kind: type[Record]) -> Record | None:
        """Read what a stage noted, or give None if its work must be done."""
        try:
            return read_record(self.folder / f"{name}.json", kind)
        except (FileNotFoundError, Damaged):
            return None

    def note(self, name: str, content: BaseModel) -> None:
        """Write a note without flushing: that would wait for the tables, and a lost note costs only time."""
        (self.folder / f"{name}.json").write_unflushed(encode(content.model_dump(mode="json"), indent=None))

    def first_note(self, name: str, content: Record) -> Record:
        """Note this unless another process has, and return the note that stands."""
        (self.folder / f"{name}.json").replace_if(None, encode(content.model_dump(mode="json")), flush=False)
        return self.recall(name, type(content)) or content

    @property
    def release_id(self) -> str | None:
        """It is known once all inputs are pulled."""
        identity = self.recall("identity", Identity)
        return identity.id if identity else None

    def stored_release(self) -> Release | None:
        """Give the release of these inputs, if it is there and whole. A damaged one is made again."""
        release_id = self.release_id
        release = Release(Store(self.out).folder_of(release_id)) if release_id else None
        if release is None or not release.exists():
            return None
        stamps, last_found_whole = stamps_of(release.folder), self.recall("stored", Validated)
        if last_found_whole and last_found_whole.stamps == stamps:
            return release
        if stamps == self.handover.damaged:
            return None
        if faults := release.damage(deep=True):
            log.warning("The stored release %s is damaged, and is made again: %s.", release.id, listed(faults, 3))
            self.handover.damaged = stamps
            return None
        self.note("stored", Validated(stamps=stamps))
        return release

    @property
    def report(self) -> Location:
        release = self.stored_release()
        return (release.folder if release else self.staging) / REPORT

    @contextmanager
    def timed(self, step: str) -> Iterator[None]:
        """Add the block's time to the step's, since a resumed step runs more than once."""
        started = time.perf_counter()
        yield
        self.note(f"timings/{step}", Timing(seconds=self._seconds(step) + time.perf_counter() - started))

    def timings(self) -> dict[str, float]:
        """Add up the seconds by stage. A step such as `pull.sku` counts toward `pull`."""
        seconds = dict.fromkeys(("pull", "constraints", "solve", "write"), 0.0)
        for name in (self.folder / "timings").children():
            stage = name.partition(".")[0]
            if stage in seconds:
                seconds[stage] += self._seconds(name.removesuffix(".json"))
        return seconds

    def _seconds(self, step: str) -> float:
        return (self.recall(f"timings/{step}", Timing) or Timing()).seconds


def open_run(
    plan: Plan,
    out: str | Path | Location,
    snapshot: dt.date | None,
    stand_ins: Mapping[str, dt.date] | None = None,
    is_recorded: bool = True,
    listing_of: ListingOf = delivery.listing_of,
    limits: Limits = DEFAULT_LIMITS,
) -> Run:
    """List the files of a snapshot, by default the newest complete one. Another process needs it recorded."""
    if plan.override_files:
        from reconciliation.sources.overrides import with_files_read  # which loads the numerical stack

        plan = with_files_read(plan)
    snapshot = snapshot or delivery.newest_complete(plan)
    listings, stand_ins = _list_inputs(plan, snapshot, stand_ins or {})
    history = list_past_snapshots(plan, snapshot, listing_of)
    stored = {
        "version": __version__,
        "snapshot": snapshot and str(snapshot),
        "stand_ins": {table: str(date) for table, date in stand_ins.items()},
        "listings": _dumped(listings),
        "history": {str(date): _dumped(past) for date, past in history.items()},
    }
    folder = locate(out) / "runs" / f"{snapshot or 'undated'}-{digest([stored, plan.identity()])}"
    if is_recorded:
        write_document(folder / "run.json", {**stored, "plan": plan.model_dump(mode="json")})
    return Run(folder, plan, snapshot, stand_ins, listings, history, limits)


def _list_inputs(
    plan: Plan, snapshot: dt.date | None, chosen: Mapping[str, dt.date]
) -> tuple[Listings, dict[str, dt.date]]:
    """List each input's files. Also give the tables that come from an earlier snapshot, with those `chosen`."""
    stand_ins, listings, refusals = dict(chosen), {}, Refusals()
    for name in plan.tables:
        date = None if name in chosen else delivery.delivered_on(plan, name, snapshot)
        if date and date != snapshot:
            stand_ins[name] = date
    for name, file in input_files(plan).items():
        with refusals.gathered():
            listings[name] = delivery.listing_of(plan, file, stand_ins.get(name, snapshot))
            if name in plan.tables and listings[name].unfinished:
                earlier = delivery.stand_in(plan, name, snapshot)
                if earlier is None:
                    raise _missing(plan, name, listings[name].unfinished, snapshot)
                stand_ins[name], listings[name] = earlier, delivery.listing_of(plan, file, earlier)
    refusals.refuse_if_any()
    return listings, stand_ins


def _missing(plan: Plan, table: str, reason: str | None, snapshot: dt.date | None) -> Refused:
    text = f"{table} is missing: {reason}. Deliver it, or correct its `path`."
    if snapshot and not plan.tables[table].stand_in:
        text += " With `stand_in: true` on the table, its previous snapshot would be used."
    return Refused(text)


def _dumped(listings: Listings) -> dict[str, object]:
    return {name: listing.model_dump(mode="json") for name, listing in listings.items()}


def _loaded(stored: Mapping[str, Any]) -> Listings:
    return {name: Listing.model_validate(listing) for name, listing in stored.items()}
