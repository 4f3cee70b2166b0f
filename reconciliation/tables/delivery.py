"""Which files make up a table in a snapshot, and whether they have all arrived. Only listings are read."""

import datetime as dt
import time
from contextlib import suppress
from urllib.parse import unquote

from reconciliation.errors import Refusals, Refused
from reconciliation.plan import File, Plan
from reconciliation.storage import Entry, Location, locate
from reconciliation.text import listed

PLACEHOLDER = "{snapshot}"
_UNFINISHED = (".tmp", ".part", ".partial", ".crdownload", ".filepart", "._copying_")
_NO_LABEL = "__HIVE_DEFAULT_PARTITION__"


def place(file: File, snapshot: dt.date | None) -> Location:
    return locate(file.path.replace(PLACEHOLDER, str(snapshot)))


def _is_hidden(relative: str) -> bool:
    names = relative.split("/")
    marked = any(name.startswith((".", "_", "~$")) and "=" not in name for name in names)
    return marked or names[-1].lower() in ("thumbs.db", "desktop.ini") or relative.endswith("_$folder$")


def data_files(location: Location) -> list[Entry]:
    """The file itself, or the files under the folder without markers and hidden ones."""
    if entry := location.entry():
        return [entry]
    return [entry for entry in location.files() if not _is_hidden(location.relative(entry.url))]


def partition_of(location: Location, entry: Entry) -> dict[str, str]:
    """The labels in a file's hive-style folder names."""
    pairs = (name.partition("=") for name in location.relative(entry.url).split("/")[:-1])
    return {unquote(key): "" if label == _NO_LABEL else unquote(label) for key, equals, label in pairs if equals}


def unfinished(plan: Plan, file: File, snapshot: dt.date | None) -> str | None:
    """Why a table is plainly not whole, or None."""
    location = place(file, snapshot)
    if location.exists():
        return None
    names = [location.relative(entry.url) for entry in location.files()]
    visible = [name for name in names if not _is_hidden(name)]
    if not visible:
        return f"there are no files at {location}"
    drafts = [name for name in visible if name.lower().endswith(_UNFINISHED)]
    if drafts := drafts + [name for name in names if "_temporary" in name.split("/")]:
        return f"{location} is still being written ({listed(drafts, 2)})"
    if plan.delivery.marker and plan.delivery.marker not in names:
        return f"{location} has no {plan.delivery.marker} file yet"
    return None


def not_ready(plan: Plan, table: str, snapshot: dt.date | None) -> str | None:
    """Why a scheduled run should go on waiting for a table, or None. Without a marker, only quiet shows the end."""
    if reason := unfinished(plan, plan.tables[table], snapshot):
        return reason
    location = place(plan.tables[table], snapshot)
    if plan.delivery.marker and not location.exists():
        return None
    quiet = time.time() - max((entry.modified for entry in data_files(location)), default=time.time())
    if max(quiet, 0) < plan.delivery.settle_seconds:
        return f"{location} changed {quiet:.0f} s ago, and may still be uploading"
    return None


def is_dated(plan: Plan) -> bool:
    return any(PLACEHOLDER in table.path for table in plan.tables.values())


def _dates_of(file: File) -> set[dt.date]:
    head, _, tail = file.path.partition(PLACEHOLDER)
    folder, _, prefix = head.rpartition("/")
    dates = set()
    for name in locate(folder or "/").children():
        with suppress(ValueError):
            date = dt.date.fromisoformat(name[len(prefix) : len(prefix) + 10])
            if name == (prefix + PLACEHOLDER + tail.partition("/")[0]).replace(PLACEHOLDER, str(date)):
                dates.add(date)
    return dates


def snapshot_dates(plan: Plan) -> list[dt.date]:
    """Every date for which some table has a folder or file, oldest first."""
    return sorted({date for table in plan.tables.values() if PLACEHOLDER in table.path for date in _dates_of(table)})


def missing_tables(plan: Plan, snapshot: dt.date | None) -> dict[str, str]:
    return {name: reason for name, table in plan.tables.items() if (reason := unfinished(plan, table, snapshot))}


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
