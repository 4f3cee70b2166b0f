"""Has the source for a Delta Lake table: the files that its log holds at the newest version."""

import datetime as dt
import json
import re
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from reconciliation.errors import Refused
from reconciliation.sources.folders.listing import Listed, Listing, partition_labels
from reconciliation.sources.folders.paths import PLACEHOLDER, PathSource, Place, files_in, folder_with
from reconciliation.storage import Changed, Entry, Location, locate
from reconciliation.text import listed, shown

LOG = "_delta_log"
_LOG_FILE = re.compile(r"(\d{20})\.(json|checkpoint\.[\w.-]+)")
_SIDECAR = re.compile(r"_sidecars/[\w.-]+\.parquet")
# These change nothing in how a data file reads, or are checked one by one below.
_HARMLESS_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "typeWidening-preview",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
    "variantType-preview",
}
_EXPORT = "Export the table as plain Parquet, and give that folder as its `path`."


class _Version(NamedTuple):
    number: int
    partitions: dict[str, dict[str, str]]  # each file's partition labels, by its path from the table's root
    columns: list[str]


def is_delta_table(place: Place, pinned: Listing | None) -> bool:
    """Say whether a place is a Delta table or a partition of one. What has been pinned needs no second look."""
    if pinned is not None:
        return pinned.version is not None
    return _root_of(place) is not None


def _root_of(place: Place) -> Location | None:
    """Return the folder that has the log. A partition need have no folder, since only the log says where files lie."""
    if place.lacks_date:
        root = folder_with(LOG, place.location, {})
        return root if root and place.path.startswith(root.url) else None  # or each snapshot has a log of its own
    file, files = place.contents()
    return None if file else folder_with(LOG, place.location, files)


class DeltaSource(PathSource):
    """Takes the files of a Delta table's newest version, or those of one of its partitions."""

    @cached_property
    def _root(self) -> Location:
        return _root_of(self.place) or self.place.location

    def _newest_version(self) -> _Version | None:
        log = files_in(self._root / LOG)
        return _read_log(self._root, log) if any(_LOG_FILE.fullmatch(name) for name in log) else None

    def snapshot_dates(self) -> set[dt.date]:
        """Add to the folders' dates those of the log's partitions."""
        dates = super().snapshot_dates()
        version = self._newest_version()
        for key, pattern in partition_labels(f"{self._root.relative(self.place.path)}/").items():
            if pattern == PLACEHOLDER and version:
                for label in {labels.get(key, "") for labels in version.partitions.values()}:
                    with suppress(ValueError):
                        dates.add(dt.date.fromisoformat(label))
        return dates

    def pin(self) -> Listing:
        version = self._newest_version()
        if version is None:
            return Listing(unfinished=f"{self._root} is a Delta table without a commit")
        return self._list_version(version)

    def check_unchanged(self, pinned: Listing) -> None:
        """Raise Changed if a pinned file is gone or rewritten. Later commits leave those files as they are."""
        for entry in sorted(set(pinned.entries) - set(self.place.location.files()), key=lambda entry: entry.url):
            if locate(entry.url).entry() != entry:
                raise Changed(entry.url)

    def _list_version(self, version: _Version) -> Listing:
        root, folder = self._root, self.place.location
        prefix = f"{root.relative(folder.url)}/".lstrip("/")  # such as `run=2027-03-01/`, or nothing
        wanted = partition_labels(prefix)
        in_folder = self.place.contents().files
        files = []
        absent = []
        for path, labels in sorted(version.partitions.items()):
            if "://" in path or path.startswith(("/", "file:", "dbfs:")) or ".." in path.split("/"):
                raise Refused(f"{root} is a Delta table with files elsewhere, as a shallow clone has. {_EXPORT}")
            if path.startswith(prefix):
                entry = in_folder.get(path.removeprefix(prefix))
            elif wanted.items() <= labels.items():
                entry = (root / path).entry()
            else:
                continue
            if entry:
                partition = {key: label for key, label in labels.items() if key not in wanted}
                files.append(Listed(entry=entry, name=path.removeprefix(prefix), partition=partition))
            else:
                absent.append(shown(path.removeprefix(prefix)))
        number = version.number
        if absent:
            reason = f"{folder} lacks {listed(absent, 2)}, which version {number} of its Delta log holds"
            return Listing(unfinished=reason)
        if not files:
            return Listing(unfinished=f"version {number} of the Delta table at {folder} has no rows")
        columns = [column for column in version.columns if column not in wanted]
        note = f"read version {number} of its Delta table"
        return Listing(files=files, is_finished=True, version=number, columns=columns, notes=[note])


def _read_log(root: Location, log: Mapping[str, Entry]) -> _Version:
    """Read the newest version from a log.

    The library reads a copy, so that it sees only the commits that were listed, and needs no credentials of its own.
    """
    try:
        from deltalake import DeltaTable
    except ImportError:
        raise Refused(f"{root} is a Delta table. Install the extra: forecast-reconciliation[delta].") from None
    with tempfile.TemporaryDirectory() as copy:
        for name in _since_last_checkpoint(log):
            target = Path(copy, LOG, name)
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(locate(log[name].url).read())
        try:
            table = DeltaTable(copy)
            _check_features(root, table)
            columns = [field.name for field in table.schema().fields]
            return _Version(table.version(), _partitions_by_path(table), columns)
        except (Refused, MemoryError, KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # a panic in the library's Rust is no Exception
            cause = shown(str(error).replace(copy, root.url).partition("\n")[0])
            raise Refused(
                f"The Delta log of {root} cannot be read ({cause}). Deliver all of it. Or: {_EXPORT}"
            ) from None


def _since_last_checkpoint(log: Mapping[str, Entry]) -> list[str]:
    """Name the log's files from its last checkpoint on, or all of them if that checkpoint is not there."""
    try:
        first_version = int(json.loads(locate(log["_last_checkpoint"].url).read())["version"])
    except (LookupError, ValueError, TypeError):
        first_version = 0
    if not any(name.startswith(f"{first_version:020}.checkpoint.") for name in log):
        first_version = 0
    names = []
    for name in log:
        log_file = _LOG_FILE.fullmatch(name)
        if (log_file and int(log_file[1]) >= first_version) or _SIDECAR.fullmatch(name):
            names.append(name)
    return names


def _check_features(root: Location, table: Any) -> None:
    """Refuse a table whose data files do not simply hold its rows."""
    features = set(table.protocol().reader_features or [])
    unknown = sorted(features - _HARMLESS_FEATURES)
    if unknown:
        raise Refused(
            f"{root} is a Delta table that uses {listed(map(shown, unknown))}, which is not applied here. {_EXPORT}"
        )
    if table.metadata().configuration.get("delta.columnMapping.mode", "none").lower() != "none":
        raise Refused(f"{root} is a Delta table with column mapping, which is not applied here. {_EXPORT}")
    if "deletionVectors" in features and _has_deletion_vectors(table):
        raise Refused(
            f"{root} is a Delta table with deletion vectors, which are not applied here: deleted rows would count. "
            f"Run `REORG TABLE ... APPLY (PURGE)` on it. Or: {_EXPORT}"
        )


def _has_deletion_vectors(table: Any) -> bool:
    try:
        return any(batch.num_rows for batch in table.deletion_vectors())
    except Exception:  # a vector in a file of its own is not in the copy
        return True


def _partitions_by_path(table: Any) -> dict[str, dict[str, str]]:
    import pyarrow as pa

    actions = pa.table(table.get_add_actions(flatten=True))
    if not len(actions):
        return {}
    labels_by_key = {}
    for key in table.metadata().partition_columns:
        labels_by_key[key] = actions[f"partition.{key}"].cast(pa.string()).fill_null("").to_pylist()
    partitions = {}
    for row, path in enumerate(actions["path"].to_pylist()):
        partitions[unquote(path)] = {key: labels[row] for key, labels in labels_by_key.items()}
    return partitions
