"""Has the source for a Delta Lake table: the files that its log holds at the newest version."""

import json
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from reconciliation.errors import Refused
from reconciliation.sources.folders.listing import Listed, Listing
from reconciliation.sources.folders.paths import PathSource, Place, files_in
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


def is_delta_table(place: Place, pinned: Listing | None) -> bool:
    """Say whether a place is a Delta table or a partition of one. What has been pinned needs no second look."""
    if pinned is not None:
        return pinned.version is not None
    return not place.lacks_date and _root_of(place) is not None


def _root_of(place: Place) -> Location | None:
    """Return the folder that has the log: the place itself, or one above its `key=label` folders."""
    files = place.contents().files
    if not files:
        return None
    folder = place.location
    if any(name.startswith(f"{LOG}/") for name in files):
        return folder
    while "=" in folder.name:
        folder = folder.parent
        if (folder / LOG).children_if_allowed():
            return folder
    return None


class DeltaSource(PathSource):
    """Takes the files of a Delta table's newest version, or those within one of its partitions."""

    def pin(self) -> Listing:
        root = _root_of(self.place) or self.place.location
        log = files_in(root / LOG)
        if not any(_LOG_FILE.fullmatch(name) for name in log):
            return Listing(unfinished=f"{root} is a Delta table without a commit")
        return self._list_version(root, _read_log(root, log))

    def check_unchanged(self, pinned: Listing) -> None:
        """Raise Changed if a pinned file is gone or rewritten. Later commits leave those files as they are."""
        changed = set(pinned.entries) - set(self.place.location.files())
        if changed:
            raise Changed(min(entry.url for entry in changed))

    def _list_version(self, root: Location, version: _Version) -> Listing:
        folder = self.place.location
        present = self.place.contents().files
        prefix = f"{root.relative(folder.url)}/".lstrip("/")  # such as `run=2027-03-01/`, or nothing
        keys_in_prefix = {step.partition("=")[0] for step in prefix.split("/")}
        files = []
        absent = []
        for path, labels in sorted(version.partitions.items()):
            if "://" in path or path.startswith(("/", "file:", "dbfs:")):
                raise Refused(f"{root} is a Delta table with files elsewhere, as a shallow clone has. {_EXPORT}")
            if not path.startswith(prefix):
                continue
            name = path.removeprefix(prefix)
            if name in present:
                partition = {key: label for key, label in labels.items() if key not in keys_in_prefix}
                files.append(Listed(entry=present[name], name=name, partition=partition))
            else:
                absent.append(shown(name))

        number = version.number
        if absent:
            reason = f"{folder} lacks {listed(absent, 2)}, which version {number} of its Delta log holds"
            return Listing(unfinished=reason)
        if not files:
            return Listing(unfinished=f"version {number} of the Delta table at {folder} has no rows")
        note = f"read version {number} of its Delta table"
        return Listing(files=files, is_finished=True, version=number, notes=[note])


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
            return _Version(table.version(), _partitions_by_path(table))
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
