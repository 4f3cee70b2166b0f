"""Reads what Redshift's UNLOAD writes: numbered parts after a prefix, and perhaps a manifest that lists them."""

import json
import re
from collections.abc import Mapping
from typing import Any

from reconciliation.errors import Refused
from reconciliation.limits import MANIFEST_BYTES
from reconciliation.sources.folders.listing import Listed, Listing, listed_file
from reconciliation.storage import Entry, Location, locate
from reconciliation.text import counted, listed, shown

# The prefix is followed by `0000_part_00.gz`, `000` or `manifest`.
AFTER_PREFIX = re.compile(r"[_.-]?(?:(?:\d{4}_part_\d{2,}|\d{3})(?:\.[a-z]\w*)*|manifest)")
_PART = re.compile(r".*\d{4}_part_\d{2,}(?:\.\w+)*")

Manifest = dict[str, int | None]  # the address of each part, with its size if that is stated


def is_manifest(name: str) -> bool:
    return name.removesuffix(".json").endswith("manifest")


def is_part(name: str) -> bool:
    return bool(_PART.fullmatch(name))


def with_prefix(prefix: Location) -> dict[str, Entry]:
    """Return the parts and any manifest whose names start with the last step of this location."""
    files = {}
    for name in prefix.parent.children_if_allowed():
        if name.startswith(prefix.name) and AFTER_PREFIX.fullmatch(name, len(prefix.name)):
            entry = (prefix.parent / name).entry()
            if entry:
                files[name] = entry
    return files


def read_manifest(entry: Entry) -> Manifest | None:
    """Read a manifest, or return None for a file of rows that is only named like one."""
    if entry.size > MANIFEST_BYTES:
        return None
    content = locate(entry.url).read()
    if not content.lstrip().startswith(b"{"):
        return None
    try:
        parts: list[Any] = json.loads(content)["entries"]
        return {str(part["url"]): part.get("meta", {}).get("content_length") for part in parts}
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise Refused(
            f"{entry.url} is no whole manifest with a `url` for each of its `entries`. Deliver it again, or remove it."
        ) from None


def list_manifest(folder: Location, manifest: Manifest, files: Mapping[str, Entry]) -> Listing:
    """Find a manifest's parts among the files of its folder, which may be a copy. No address in it is followed."""
    parts: dict[str, Listed] = {}
    for url, stated_size in manifest.items():
        name = _longest_ending(url, files)
        if name is None or name in parts:
            return Listing(unfinished=f"{folder} lacks {shown(url)}, which its manifest lists")
        entry = files[name]
        if isinstance(stated_size, int) and stated_size != entry.size:
            sizes = f"{counted(entry.size, 'byte')}, and its manifest says {stated_size:,}"
            return Listing(unfinished=f"{entry.url} has {sizes}")
        parts[name] = listed_file(name, entry)
    stale = [shown(name) for name in files if name not in parts and is_part(name)]
    return Listing(
        files=[parts[name] for name in sorted(parts) if parts[name].entry.size],
        is_finished=True,
        notes=[f"left out {listed(stale, 2)}, which its manifest does not list"] if stale else [],
    )


def _longest_ending(url: str, files: Mapping[str, Entry]) -> str | None:
    """Return the longest end of an address that names one of the files: for `s3://a/b/c`, `b/c` before `c`."""
    steps = url.split("/")
    for start in range(len(steps)):
        name = "/".join(steps[start:])
        if name in files:
            return name
    return None
