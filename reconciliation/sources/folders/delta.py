"""A Delta Lake table: the files that its log holds at the newest version."""

import json
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from reconciliation.errors import Refused
from reconciliation.sources.folders.listing import Listed, Listing
from reconciliation.storage import Entry, Location, locate
from reconciliation.text import listed, shown

LOG = "_delta_log"
_LOG_FILE = re.compile(r"(\d{20})\.(json|checkpoint\.[\w.-]+)")
# These change nothing in how a data file reads, or are checked one by one below.
_HARMLESS = {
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


def list_delta(root: Location, folder: Location, found: Mapping[str, Entry]) -> Listing:
    """`folder` is the table's `root` or one of its partitions, and `found` has its files by name."""
    log = {(root / LOG).relative(entry.url): entry for entry in (root / LOG).files()}
    if not any(map(_LOG_FILE.fullmatch, log)):
        return Listing(unfinished=f"{root} is a Delta table without a commit")
    version, added = _read_log(root, log)
    within = f"{root.relative(folder.url)}/".lstrip("/")
    named = {step.partition("=")[0] for step in within.split("/")}
    files, absent = [], []
    for path, labels in sorted(added.items()):
        if "://" in path or path.startswith(("/", "file:", "dbfs:")):
            raise Refused(f"{root} is a Delta table with files elsewhere, as a shallow clone has. {_EXPORT}")
        if not path.startswith(within):
            continue
        name = path.removeprefix(within)
        if name in found:
            partition = {key: label for key, label in labels.items() if key not in named}
            files.append(Listed(entry=found[name], name=name, partition=partition))
        else:
            absent.append(shown(name))
    if absent:
        return Listing(unfinished=f"{folder} lacks {listed(absent, 2)}, which version {version} of its Delta log holds")
    if not files:
        return Listing(unfinished=f"version {version} of the Delta table at {folder} has no rows")
    return Listing(files=files, is_finished=True, version=version, notes=[f"read version {version} of its Delta table"])


def _read_log(root: Location, log: Mapping[str, Entry]) -> tuple[int, dict[str, dict[str, str]]]:
    """The version, and each of its files' partition labels.

    The library reads a copy, so that it sees only the commits that were listed, and needs no credentials of its own.
    """
    try:
        from deltalake import DeltaTable
    except ImportError:
        raise Refused(f"{root} is a Delta table. Install the extra: forecast-reconciliation[delta].") from None
    with tempfile.TemporaryDirectory() as copy:
        for name in _needed(log):
            (target := Path(copy, LOG, name)).parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(locate(log[name].url).read())
        try:
            table = DeltaTable(copy)
            _check_features(root, table)
            return table.version(), _added(table)
        except (Refused, MemoryError, KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # a panic in the library's Rust is no Exception
            cause = shown(str(error).replace(copy, root.url).partition("\n")[0])
            raise Refused(
                f"The Delta log of {root} cannot be read ({cause}). Deliver all of it. Or: {_EXPORT}"
            ) from None


def _needed(log: Mapping[str, Entry]) -> list[str]:
    """The log from its last checkpoint on."""
    try:
        first = int(json.loads(locate(log["_last_checkpoint"].url).read())["version"])
    except (LookupError, ValueError, TypeError):
        first = 0
    if not any(name.startswith(f"{first:020}.checkpoint.") for name in log):
        first = 0
    later = [name for name in log if (file := _LOG_FILE.fullmatch(name)) and int(file[1]) >= first]
    return later + [name for name in log if re.fullmatch(r"_sidecars/[\w.-]+\.parquet", name)]


def _check_features(root: Location, table: Any) -> None:
    features = set(table.protocol().reader_features or [])
    if unknown := sorted(features - _HARMLESS):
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


def _added(table: Any) -> dict[str, dict[str, str]]:
    import pyarrow as pa

    actions = pa.table(table.get_add_actions(flatten=True))
    labels = {
        column: actions[f"partition.{column}"].cast(pa.string()).fill_null("").to_pylist()
        for column in table.metadata().partition_columns
        if len(actions)
    }
    paths = actions["path"].to_pylist() if len(actions) else []
    return {unquote(path): {column: some[row] for column, some in labels.items()} for row, path in enumerate(paths)}
