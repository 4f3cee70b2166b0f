"""Reads the markers that Spark and Databricks leave beside their parts."""

import json
from collections.abc import Mapping
from contextlib import suppress

from reconciliation.storage import Entry, locate

_EMPTY_CHECKSUM_BYTES = 8


def was_written_empty(name: str, files: Mapping[str, Entry]) -> bool:
    """Say whether a part never had any bytes. Hadoop's checksum file tells it from one that lost them."""
    if files[name].size:
        return False
    folder, slash, file_name = name.rpartition("/")
    checksum = files.get(f"{folder}{slash}.{file_name}.crc")
    return checksum is None or checksum.size <= _EMPTY_CHECKSUM_BYTES


def overwritten(files: Mapping[str, Entry]) -> set[str]:
    """Name the parts that a later write replaced. Databricks lists them, and deletes them only later."""
    names: set[str] = set()
    for name, entry in files.items():
        folder, slash, file_name = name.rpartition("/")
        if file_name.startswith("_committed_"):
            with suppress(ValueError, LookupError, TypeError):
                removed = json.loads(locate(entry.url).read())["removed"]
                names.update(f"{folder}{slash}{part}" for part in removed)
    return names
