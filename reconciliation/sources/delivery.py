"""Says which snapshots there are, and whether their tables have arrived. No rows are read."""

import datetime as dt
import time
from collections.abc import Callable, Mapping

from reconciliation.errors import Refused
from reconciliation.plan import File, Plan
from reconciliation.sources.folders.listing import Listing
from reconciliation.sources.folders.paths import PLACEHOLDER
from reconciliation.sources.source import source_for
from reconciliation.storage.documents import digest
from reconciliation.text import listed


def _has_snapshots(file: File) -> bool:
    return PLACEHOLDER in file.path


def is_dated(plan: Plan) -> bool:
    """Say whether any of the plan's tables comes in dated snapshots."""
    return any(_has_snapshots(table) for table in plan.tables.values())


def listing_of(plan: Plan, file: File, snapshot: dt.date | None) -> Listing:
    """Pin a snapshot of a table, a lookup or the actuals, as it is now."""
    return source_for(plan, file, snapshot).pin()


def unfinished(plan: Plan, file: File, snapshot: dt.date | None) -> str | None:
    """Say why a table is plainly not whole, or return None."""
    return listing_of(plan, file, snapshot).unfinished


def check_unchanged(plan: Plan, file: File, snapshot: dt.date | None, pinned: Listing) -> None:
    """Raise Changed if a pinned snapshot can no longer be read as it was."""
    source_for(plan, file, snapshot, pinned).check_unchanged(pinned)


def snapshot_dates(plan: Plan) -> list[dt.date]:
    """List every date for which some table has begun to arrive, oldest first."""
    dates: set[dt.date] = set()
    for table in plan.tables.values():
        if _has_snapshots(table):
            dates |= source_for(plan, table).snapshot_dates()
    return sorted(dates)


def _recent_dates(plan: Plan, file: File, date: dt.date, most_days: int) -> list[dt.date]:
    """List a file's snapshots from `date` back to so many days before it, newest first."""
    dates = source_for(plan, file).snapshot_dates()
    return sorted((candidate for candidate in dates if 0 <= (date - candidate).days <= most_days), reverse=True)


def delivered_on(plan: Plan, table: str, date: dt.date | None) -> dt.date | None:
    """Return the newest date on which the table has begun to arrive within `max_age_days`, or else that very day."""
    file = plan.tables[table]
    if date is None or not plan.delivery.max_age_days or not _has_snapshots(file):
        return date
    for candidate in _recent_dates(plan, file, date, plan.delivery.max_age_days):
        if source_for(plan, file, candidate).has_begun():
            return candidate
    return date


def stand_in(plan: Plan, table: str, snapshot: dt.date | None) -> dt.date | None:
    """Return the earlier snapshot that the plan lets replace a late table, if there is one."""
    file = plan.tables[table]
    if not file.stand_in or snapshot is None or not _has_snapshots(file):
        return None
    for candidate in _recent_dates(plan, file, snapshot, plan.delivery.stand_in_days):
        if candidate < snapshot and not unfinished(plan, file, candidate):
            return candidate
    return None


def common_snapshot(plan: Plan, date: dt.date, by_table: Mapping[str, dt.date]) -> tuple[dt.date, dict[str, dt.date]]:
    """Return the date of a run, which is that of its newest table, and the tables that have another date."""
    table_dates = {name: by_table.get(name, date) for name, table in plan.tables.items() if _has_snapshots(table)}
    recent = [day for day in table_dates.values() if (date - day).days <= plan.delivery.max_age_days]
    snapshot = max(recent, default=date)
    return snapshot, {name: day for name, day in table_dates.items() if day != snapshot}


def not_ready(plan: Plan, table: str, snapshot: dt.date | None, first_seen: Callable[[str], float]) -> str | None:
    """Say why a scheduled run should go on waiting for a table, or return None. Without a marker, quiet shows the end.

    `first_seen` says when the caller first met a digest of the files, for those whose arrival storage cannot date.
    """
    source = source_for(plan, plan.tables[table], snapshot)
    listing = source.pin()
    if listing.unfinished:
        return listing.unfinished
    if (listing.is_finished and plan.delivery.marker) or not plan.delivery.settle_seconds:
        return None
    last_changed = source.last_changed(listing, lambda: first_seen(digest(listing.model_dump_json())))
    quiet_seconds = time.time() - last_changed
    if quiet_seconds < plan.delivery.settle_seconds:
        return f"{source} changed {max(quiet_seconds, 0):.0f} s ago, and may still be uploading"
    return None


def missing_tables(plan: Plan, snapshot: dt.date | None) -> dict[str, str]:
    """Return the tables that are not whole in a snapshot, each with the reason."""
    reasons = {}
    for name, table in plan.tables.items():
        reason = unfinished(plan, table, delivered_on(plan, name, snapshot))
        if reason:
            reasons[name] = reason
    return reasons


def newest_complete(plan: Plan, not_after: dt.date = dt.date.max) -> dt.date | None:
    """Return the newest snapshot that has every table, or None for a plan with one undated snapshot."""
    if not is_dated(plan):
        return None
    dates = [date for date in snapshot_dates(plan) if date <= not_after]
    if not dates:
        paths = listed((table.path for table in plan.tables.values() if _has_snapshots(table)), 2)
        raise Refused(f"There is no snapshot at {paths}, where {PLACEHOLDER} is a date such as 2027-03-01.")
    for date in reversed(dates):
        if not missing_tables(plan, date):
            return date
    newest = dates[-1]
    lines = [
        f"{name} is missing from the newest snapshot, {newest}: {reason}."
        for name, reason in missing_tables(plan, newest).items()
    ]
    raise Refused("\n".join([*lines, "No snapshot is complete. Deliver the table, or correct its `path`."]))


def passed_over(plan: Plan, taken: dt.date | None, not_after: dt.date = dt.date.max) -> str | None:
    """Say what the newest snapshot lacks, if `newest_complete` has taken an older one."""
    newer = [date for date in snapshot_dates(plan) if taken and taken < date <= not_after]
    missing = missing_tables(plan, newer[-1]) if newer else {}
    if not missing:
        return None
    newest = newer[-1]
    reasons = listed((f"{table} is missing: {reason}" for table, reason in missing.items()), 3, separator="; ")
    if all(stand_in(plan, table, newest) for table in missing):
        remedy = f"Name the snapshot {newest} to run it now, with earlier tables standing in."
    else:
        remedy = "Run again once it is complete, or set `stand_in: true` on the late table and name that snapshot."
    return f"This run takes the snapshot of {taken}, since that of {newest} is not complete. {reasons}. {remedy}"
