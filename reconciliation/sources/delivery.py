"""Which snapshots there are, and whether their tables have arrived. No rows are read."""

import datetime as dt
import time
from collections.abc import Callable, Mapping
from contextlib import suppress

from reconciliation.errors import Refusals, Refused
from reconciliation.plan import File, Plan, Table
from reconciliation.sources.folders.finding import list_table
from reconciliation.sources.folders.listing import Listing
from reconciliation.sources.folders.unload import AFTER_PREFIX
from reconciliation.storage import Changed, Location, locate
from reconciliation.storage.documents import digest
from reconciliation.text import listed

PLACEHOLDER = "{snapshot}"


def place(file: File, snapshot: dt.date | None) -> Location:
    return locate(file.path.replace(PLACEHOLDER, str(snapshot)))


def listing_of(plan: Plan, file: File, snapshot: dt.date | None) -> Listing:
    """Only tables are waited for, so only they need the plan's marker."""
    return list_table(place(file, snapshot), plan.delivery.marker if isinstance(file, Table) else None)


def unfinished(plan: Plan, file: File, snapshot: dt.date | None) -> str | None:
    """Why a table is plainly not whole, or None."""
    return listing_of(plan, file, snapshot).unfinished


def delivered_on(plan: Plan, table: str, date: dt.date | None) -> dt.date | None:
    """The newest date that the table has begun within `max_age_days`, or else that very day."""
    file, most = plan.tables[table], plan.delivery.max_age_days
    if date is None or not most or PLACEHOLDER not in file.path:
        return date
    recent = sorted((own for own in _dates_of(file) if 0 <= (date - own).days <= most), reverse=True)
    return next((own for own in recent if place(file, own).files() or not unfinished(plan, file, own)), date)


def common_snapshot(plan: Plan, date: dt.date, by_table: Mapping[str, dt.date]) -> tuple[dt.date, dict[str, dt.date]]:
    """A run goes by its newest table. Also gives the tables that are older than that."""
    dates = {name: by_table.get(name, date) for name, table in plan.tables.items() if PLACEHOLDER in table.path}
    snapshot = max((own for own in dates.values() if (date - own).days <= plan.delivery.max_age_days), default=date)
    return snapshot, {name: own for name, own in dates.items() if own != snapshot}


def not_ready(plan: Plan, table: str, snapshot: dt.date | None, first_seen: Callable[[str], float]) -> str | None:
    """Why a scheduled run should go on waiting for a table, or None. Without a marker, only quiet shows the end.

    `first_seen` says when the caller first met a digest of the files, for those whose arrival storage cannot date.
    """
    folder, listing = place(plan.tables[table], snapshot), listing_of(plan, plan.tables[table], snapshot)
    if listing.unfinished or (listing.is_finished and plan.delivery.marker) or not plan.delivery.settle_seconds:
        return listing.unfinished
    arrivals = [folder.arrived(entry) for entry in listing.entries]
    if None in arrivals:
        arrivals.append(first_seen(digest(listing.model_dump_json())))
    quiet = time.time() - max(filter(None, [*arrivals, folder.last_part_arrived()]), default=0)
    if quiet < plan.delivery.settle_seconds:
        return f"{folder} changed {max(quiet, 0):.0f} s ago, and may still be uploading"
    return None


def check_unchanged(plan: Plan, file: File, snapshot: dt.date | None, pinned: Listing) -> None:
    """A Delta table's later commits leave the files of the pinned version as they are."""
    if pinned.version is None:
        now = listing_of(plan, file, snapshot)
        changed = set(pinned.entries) ^ set(now.entries)
    else:
        changed = set(pinned.entries) - set(place(file, snapshot).files())
    if changed:
        raise Changed(min(entry.url for entry in changed))


def is_dated(plan: Plan) -> bool:
    return any(PLACEHOLDER in table.path for table in plan.tables.values())


def _dates_of(file: File) -> set[dt.date]:
    head, _, tail = file.path.partition(PLACEHOLDER)
    folder, _, prefix = head.rpartition("/")
    dates = set()
    for name in locate(folder or "/").children():
        with suppress(ValueError):
            date = dt.date.fromisoformat(name[len(prefix) : len(prefix) + 10])
            expected = (prefix + PLACEHOLDER + tail.partition("/")[0]).replace(PLACEHOLDER, str(date))
            is_part = "/" not in tail and name.startswith(expected) and AFTER_PREFIX.fullmatch(name, len(expected))
            if name == expected or is_part:
                dates.add(date)
    return dates


def snapshot_dates(plan: Plan) -> list[dt.date]:
    """Every date for which some table has a folder or file, oldest first."""
    return sorted({date for table in plan.tables.values() if PLACEHOLDER in table.path for date in _dates_of(table)})


def missing_tables(plan: Plan, snapshot: dt.date | None) -> dict[str, str]:
    reasons = {name: unfinished(plan, table, delivered_on(plan, name, snapshot)) for name, table in plan.tables.items()}
    return {name: reason for name, reason in reasons.items() if reason}


def newest_complete(plan: Plan, not_after: dt.date = dt.date.max) -> dt.date | None:
    """The newest snapshot that has every table; None for a plan with one undated snapshot."""
    if not is_dated(plan):
        return None
    dates = [date for date in snapshot_dates(plan) if date <= not_after]
    for date in reversed(dates):
        if not missing_tables(plan, date):
            return date
    refusals = Refusals()
    if not dates:
        paths = listed((table.path for table in plan.tables.values() if PLACEHOLDER in table.path), 2)
        raise Refused(f"There is no snapshot at {paths}, where {PLACEHOLDER} is a date such as 2027-03-01.")
    for name, reason in missing_tables(plan, dates[-1]).items():
        refusals.add(f"{name} is missing from the newest snapshot, {dates[-1]}: {reason}.")
    raise Refused("\n".join([*refusals.messages, "No snapshot is complete. Deliver the table, or correct its `path`."]))


def stand_in(plan: Plan, table: str, snapshot: dt.date | None) -> dt.date | None:
    """The earlier snapshot that the plan lets replace a late table, if there is one."""
    file = plan.tables[table]
    if not file.stand_in or snapshot is None or PLACEHOLDER not in file.path:
        return None
    recent = (date for date in _dates_of(file) if 0 < (snapshot - date).days <= plan.delivery.stand_in_days)
    return next((date for date in sorted(recent, reverse=True) if not unfinished(plan, file, date)), None)
