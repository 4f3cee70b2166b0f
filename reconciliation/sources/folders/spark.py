"""The markers that Spark and Databricks leave beside their parts."""

import json
from collections.abc import Mapping
from contextlib import suppress

from reconciliation.storage import Entry, locate

_EMPTY_CHECKSUM_BYTES = 8


def was_written_empty(name: str, found: Mapping[str, Entry]) -> bool:
    """Hadoop's checksum file tells a part that never had rows from one that lost them."""
    folder, slash, own = name.rpartition("/")
    checksum = found.get(f"{folder}{slash}.{own}.crc")
    return not found[name].size and (checksum is None or checksum.size <= _EMPTY_CHECKSUM_BYTES)


def overwritten(found: Mapping[str, Entry]) -> set[str]:
    """Databricks lists the parts that a write replaced, and deletes them only later."""
    names: set[str] = set()
    for name, entry in found.items():
        folder, slash, own = name.rpartition("/")
        if own.startswith("_committed_"):
            with suppress(ValueError, LookupError, TypeError):
                names.update(f"{folder}{slash}{part}" for part in json.loads(locate(entry.url).read())["removed"])
    return names
