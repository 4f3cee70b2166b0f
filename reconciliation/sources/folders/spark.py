"""Reads the markers and logs that Spark and Databricks leave beside their parts."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import unquote

from reconciliation.errors import Refused
from reconciliation.sources.folders.paths import files_in
from reconciliation.storage import Entry, Location, locate

_EMPTY_CHECKSUM_BYTES = 8
_TRANSACTION = re.compile(r"-tid-(\d+)-")  # in the name of a part that Databricks wrote
STREAM_LOG = "_spark_metadata"
_BATCH = re.compile(r"(\d+)(\.compact)?")  # a compact one repeats all that came before it


class _Commit(NamedTuple):
    added: set[str]
    removed: set[str]


def was_written_empty(name: str, files: Mapping[str, Entry]) -> bool:
    """Say whether a part never had any bytes. Hadoop's checksum file tells it from one that lost them."""
    if files[name].size:
        return False
    folder, slash, file_name = name.rpartition("/")
    checksum = files.get(f"{folder}{slash}.{file_name}.crc")
    return checksum is None or checksum.size <= _EMPTY_CHECKSUM_BYTES


class Transactions:
    """Databricks writes `_started_N`, then its parts, and then `_committed_N`, which lists what it added and removed.

    It deletes the other parts only days later, and then the markers too.
    """

    def __init__(self, files: Mapping[str, Entry]) -> None:
        self._files = files
        self._commits: dict[str, _Commit] = {}
        for name, entry in files.items():
            folder, slash, file_name = name.rpartition("/")
            if file_name.startswith("_committed_"):
                with suppress(ValueError, LookupError, TypeError, AttributeError):
                    lists = json.loads(locate(entry.url).read())
                    added, removed = ({folder + slash + part for part in lists.get(key, ())} for key in _Commit._fields)
                    self._commits[name] = _Commit(added, removed)
        self.overwritten = set().union(*(commit.removed for commit in self._commits.values()))

    def is_uncommitted(self, name: str) -> bool:
        """Say whether a part comes from a write that has not ended, or from a task that was tried again."""
        folder, slash, file_name = name.rpartition("/")
        transaction = _TRANSACTION.search(file_name)
        if transaction is None:
            return False
        started, committed = (f"{folder}{slash}_{marker}_{transaction[1]}" for marker in ("started", "committed"))
        if committed in self._commits and self._commits[committed].added:
            return name not in self._commits[committed].added
        return started in self._files and committed not in self._files


def streamed_parts(root: Location) -> set[str]:
    """Name the parts in a streaming query's log, without their folders. Each name is unique, and this may be a copy."""
    log = files_in(root / STREAM_LOG)
    batches = {int(batch[1]): name for name in sorted(log) if (batch := _BATCH.fullmatch(name))}
    first = max((number for number, name in batches.items() if name.endswith(".compact")), default=0)
    parts = set()
    for number in range(first, max(batches, default=-1) + 1):
        if number not in batches:
            raise Refused(f"{root / STREAM_LOG} lacks the batch {number}. Deliver all of that folder.")
        parts |= _parts_of_batch(log[batches[number]])
    return parts


def _parts_of_batch(batch: Entry) -> set[str]:
    try:
        _version, *lines = locate(batch.url).read().splitlines()
        return {unquote(json.loads(line)["path"]).rpartition("/")[2] for line in lines}
    except (ValueError, LookupError, TypeError, RecursionError):
        raise Refused(f"{batch.url} is not a whole batch of Spark's log. Deliver it again.") from None
