"""Defines what a source of rows can do, and picks the source for a plan's file.

DAG parsing imports this, so a source imports the numerical stack only when it is asked for Parquet.
"""

import datetime as dt
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

from reconciliation.plan import File, Plan, Table
from reconciliation.sources.folders.delta import DeltaSource, is_delta_table
from reconciliation.sources.folders.files import FileSource
from reconciliation.sources.folders.listing import Listing
from reconciliation.sources.folders.paths import Place

if TYPE_CHECKING:
    from reconciliation.compute.workers import Workers
    from reconciliation.sources.parsing import PulledFile, PullJob


class Source(Protocol):
    """A source is where one snapshot of a table, a lookup or the actuals comes from. Messages name it by `str`."""

    def snapshot_dates(self) -> set[dt.date]:
        """List the dates of all the snapshots that have begun to arrive, without reading any rows."""

    def has_begun(self) -> bool:
        """Say whether anything of this snapshot has arrived."""

    def pin(self) -> Listing:
        """Record what this snapshot consists of now, or why it is plainly not whole."""

    def last_changed(self, pinned: Listing, first_seen: Callable[[], float]) -> float:
        """Return when this snapshot last changed. `first_seen` says when the caller first met `pinned`."""

    def check_unchanged(self, pinned: Listing) -> None:
        """Raise Changed if what was pinned can no longer be read as it was."""

    def parquet_files(self, pinned: Listing, job: "PullJob", workers: "Workers") -> "list[PulledFile]":
        """Give what was pinned as Parquet files. Any that have to be made are written under `job.parsed`."""


def source_for(plan: Plan, file: File, snapshot: dt.date | None = None, pinned: Listing | None = None) -> Source:
    """Pick the source of one snapshot of a plan's file. With `pinned`, it is the kind that pinned that."""
    marker = plan.delivery.marker if isinstance(file, Table) else None  # only tables are waited for
    return source_at(Place(file.path, snapshot), marker, pinned)


def source_at(place: Place, marker: str | None = None, pinned: Listing | None = None) -> Source:
    """Pick the source for a path, by what lies there. `marker` is the name of a file that ends a delivery."""
    if is_delta_table(place, pinned):
        return DeltaSource(place)
    return FileSource(place, marker)
