"""A run folder. Its name follows from the plan and the input files, so running again resumes it."""

import datetime as dt
import logging
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import BaseModel

from reconciliation.errors import Refusals, Refused
from reconciliation.limits import DEFAULT_LIMITS, Limits
from reconciliation.pipeline.notes import Identity, Stamps, Timing, Validated, stamps_of
from reconciliation.plan import File, Plan, parse_plan
from reconciliation.release.files import REPORT
from reconciliation.release.manifest import SolverRecord
from reconciliation.release.store import Release, Store
from reconciliation.sources import delivery
from reconciliation.sources.folders.listing import Listing
from reconciliation.storage import Location, locate
from reconciliation.storage.documents import Damaged, Record, digest, encode, read_document, read_record, write_document
from reconciliation.storage.memory import Memory
from reconciliation.text import listed
from reconciliation.version import __version__

if TYPE_CHECKING:
    from reconciliation.data.survey import Binned
    from reconciliation.model.model import Constraints
    from reconciliation.output.validation.proof import Validation
    from reconciliation.sources.parts import PinnedTable

log = logging.getLogger("reconciliation")
PINNED_ACTUALS = "actuals/0"  # a name that no table can have
MOST_PAST_SNAPSHOTS = 104
ListingOf = Callable[[Plan, File, dt.date | None], Listing]


@dataclass
class Handover:
    """What the stages in one process pass on to each other. A stage that finds nothing here reads the run folder."""

    sources: dict[str, "PinnedTable"] = field(default_factory=dict)
    constraints: "tuple[Constraints, Stamps] | None" = None  # and their files, as they were written or read
    bins: "dict[str, Binned] | None" = None
    solver: SolverRecord | None = None
    will_validate: bool = False  # then each part is read back as soon as it is written
    validation: "Validation | None" = None
    warnings_shown: int = 0
    damaged: Stamps | None = None  # the stored release's files, if they were found to be damaged


@dataclass(frozen=True)
class Run:
    folder: Location
    plan: Plan
    snapshot: dt.date | None
    stand_ins: dict[str, dt.date]
    listings: dict[str, Listing]  # by input: the tables, then `lookups/0` and so on, then any actuals that count
    history: dict[dt.date, dict[str, Listing]] = field(default_factory=dict)  # the same, of past snapshots
    limits: Limits = DEFAULT_LIMITS
    handover: Handover = field(default_factory=Handover, compare=False, repr=False)

    @staticmethod
    def at(url: str | Path | Location, limits: Limits = DEFAULT_LIMITS) -> "Run":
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
            {name: Listing.model_validate(listing) for name, listing in stored["listings"].items()},
            {
                dt.date.fromisoformat(date): {name: Listing.model_validate(listing) for name, listing in own.items()}
                for date, own in stored["history"].items()
            },
            limits,
        )

    @property
    def out(self) -> Location:
        return self.folder.parent.parent

    @property
    def staging(self) -> Location:
        """The release in the making."""
        return self.folder / "release"

    @property
    def class_cache(self) -> Location:
        return self.folder / "classes"

    @cached_property
    def memory(self) -> Memory:
        """Among the runs, since a spot instance may write nowhere else."""
        return Memory(self.out / "runs" / "learned")

    def is_dated(self, name: str) -> bool:
        return delivery.PLACEHOLDER in self.inputs[name].path

    @property
    def inputs(self) -> dict[str, File]:
        return _inputs(self.plan)

    def place(self, name: str) -> Location:
        return delivery.place(self.inputs[name], self.stand_ins.get(name, self.snapshot))

    def check_inputs(self) -> None:
        for name, file in self.inputs.items():
            delivery.check_unchanged(self.plan, file, self.stand_ins.get(name, self.snapshot), self.listings[name])

    def recall(self, name: str, kind: type[Record]) -> Record | None:
        """What a stage noted, or None if the work must be done (again)."""
        try:
            return read_record(self.folder / f"{name}.json", kind)
        except (FileNotFoundError, Damaged):
            return None

    def note(self, name: str, content: BaseModel) -> None:
        """Not flushed to the disk: that would wait for the tables being written, and a lost note costs only time."""
        (self.folder / f"{name}.json").write_unflushed(encode(content.model_dump(mode="json"), indent=None))

    def first_note(self, name: str, content: Record) -> Record:
        """Note this unless another process has, and return the note that stands."""
        (self.folder / f"{name}.json").replace_if(None, encode(content.model_dump(mode="json")), flush=False)
        return self.recall(name, type(content)) or content

    @property
    def release_id(self) -> str | None:
        identity = self.recall("identity", Identity)
        return identity.id if identity else None

    def stored_release(self) -> Release | None:
        """The release of these inputs, if it is there and whole. A damaged one is made again."""
        release_id = self.release_id
        release = Release(Store(self.out).folder_of(release_id)) if release_id else None
        if release is None or not release.exists():
            return None
        stamps, whole = stamps_of(release.folder), self.recall("stored", Validated)
        if whole and whole.stamps == stamps:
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
        before = (self.recall(f"timings/{step}", Timing) or Timing()).seconds
        self.note(f"timings/{step}", Timing(seconds=before + time.perf_counter() - started))

    def timings(self) -> dict[str, float]:
        seconds = dict.fromkeys(("pull", "constraints", "solve", "write"), 0.0)
        for name in (self.folder / "timings").children():
            if (stage := name.partition(".")[0]) in seconds:
                seconds[stage] += (self.recall(f"timings/{name.removesuffix('.json')}", Timing) or Timing()).seconds
        return seconds


def _inputs(plan: Plan) -> dict[str, File]:
    lookups = {f"lookups/{number}": lookup for number, lookup in enumerate(plan.lookups)}
    return {
        **plan.tables,
        **lookups,
        **({PINNED_ACTUALS: plan.actuals} if plan.actuals and plan.depends_on_actuals else {}),
    }


def _dumped(listings: Mapping[str, Listing]) -> dict[str, object]:
    return {name: listing.model_dump(mode="json") for name, listing in listings.items()}


def stamp_of(listings: Mapping[str, Listing]) -> str:
    """A digest of the files' names, sizes and times."""
    return digest([listing.model_dump_json() for listing in listings.values()] + list(listings))


def lookups_among(sources: Mapping[str, "PinnedTable"]) -> list["PinnedTable"]:
    return [source for name, source in sources.items() if name.startswith("lookups/")]


def newest(dates: list[dt.date], most: int) -> list[dt.date]:
    """Old ones go a quarter at a time, since all that was learned after them must then be worked out again."""
    step = max(most // 4, 1)
    return dates[-(-max(len(dates) - most, 0) // step) * step :]


def pinned_history(plan: Plan, snapshot: dt.date | None, listing_of: ListingOf) -> dict[dt.date, dict[str, Listing]]:
    """A past snapshot counts with the tables that it has."""
    history: dict[dt.date, dict[str, Listing]] = {}
    if not (snapshot and plan.actuals and plan.uses_history):
        return history
    files = {name: file for name, file in _inputs(plan).items() if name != PINNED_ACTUALS}
    for date in newest([date for date in delivery.snapshot_dates(plan) if date < snapshot], MOST_PAST_SNAPSHOTS):
        with suppress(Refused):
            own = {name: listing_of(plan, file, date) for name, file in files.items()}
            own = {name: listing for name, listing in own.items() if not (listing.unfinished and name in plan.tables)}
            if any(delivery.PLACEHOLDER in table.path for name, table in plan.tables.items() if name in own):
                history[date] = own
    return history


def open_run(
    plan: Plan,
    out: str | Path | Location,
    snapshot: dt.date | None,
    stand_ins: Mapping[str, dt.date] | None = None,
    is_recorded: bool = True,
    listing_of: ListingOf = delivery.listing_of,
    limits: Limits = DEFAULT_LIMITS,
) -> Run:
    """Pin the files of a snapshot, by default the newest complete one. Unless recorded, no other process can go on."""
    snapshot = snapshot or delivery.newest_complete(plan)
    stand_ins, refusals = dict(stand_ins or {}), Refusals()
    for name in (name for name in plan.tables if name not in stand_ins):
        if (date := delivery.delivered_on(plan, name, snapshot)) and date != snapshot:
            stand_ins[name] = date
    listings = {}
    for name, file in _inputs(plan).items():
        with refusals.gathered():
            listings[name] = delivery.listing_of(plan, file, stand_ins.get(name, snapshot))
            if name in plan.tables and (reason := listings[name].unfinished):
                if not (earlier := delivery.stand_in(plan, name, snapshot)):
                    raise Refused(f"{name} is missing: {reason}. Deliver it, or correct its `path`.")
                stand_ins[name], listings[name] = earlier, delivery.listing_of(plan, file, earlier)
    refusals.refuse_if_any()
    history = pinned_history(plan, snapshot, listing_of)
    stored = {
        "version": __version__,
        "snapshot": snapshot and str(snapshot),
        "stand_ins": {table: str(date) for table, date in stand_ins.items()},
        "listings": _dumped(listings),
        "history": {str(date): _dumped(own) for date, own in history.items()},
    }
    folder = locate(out) / "runs" / f"{snapshot or 'undated'}-{digest([stored, plan.identity()])}"
    if is_recorded:
        write_document(folder / "run.json", {**stored, "plan": plan.model_dump(mode="json")})
    return Run(folder, plan, snapshot, stand_ins, listings, history, limits)
