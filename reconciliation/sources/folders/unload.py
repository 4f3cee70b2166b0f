"""What Redshift's UNLOAD writes: numbered parts after a prefix, and perhaps a manifest that lists them."""

import json
import re
from collections.abc import Mapping
from typing import Any

from reconciliation import limits
from reconciliation.errors import Refused
from reconciliation.sources.folders.listing import Listing, listed_file
from reconciliation.storage import Entry, Location, locate
from reconciliation.text import counted, listed, shown

AFTER_PREFIX = re.compile(r"[_.-]?(?:(?:\d{4}_part_\d{2,}|\d{3})(?:\.[a-z]\w*)*|manifest)")
_PART = re.compile(r".*\d{4}_part_\d{2,}(?:\.\w+)*")


def is_manifest(name: str) -> bool:
    return name.removesuffix(".json").endswith("manifest")


def is_part(name: str) -> bool:
    return bool(_PART.fullmatch(name))


def with_prefix(prefix: Location) -> dict[str, Entry]:
    names = (name for name in prefix.parent.children_if_allowed() if name.startswith(prefix.name))
    found = {name: (prefix.parent / name).entry() for name in names if AFTER_PREFIX.fullmatch(name, len(prefix.name))}
    return {name: entry for name, entry in found.items() if entry}


def read_manifest(entry: Entry) -> dict[str, int | None] | None:
    """The parts' addresses, with their sizes if it states them. None for a file of rows that has such a name."""
    if entry.size > limits.MANIFEST_BYTES or not (content := locate(entry.url).read()).lstrip().startswith(b"{"):
        return None
    try:
        parts: list[Any] = json.loads(content)["entries"]
        return {str(part["url"]): part.get("meta", {}).get("content_length") for part in parts}
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise Refused(
            f"{entry.url} is no whole manifest with a `url` for each of its `entries`. Deliver it again, or remove it."
        ) from None


def list_manifest(folder: Location, parts: Mapping[str, int | None], found: Mapping[str, Entry]) -> Listing:
    """The parts are looked for in the folder, which may be a copy. No address in a manifest is followed."""
    files = {}
    for url, size in parts.items():
        steps = url.split("/")
        name = next((name for start in range(len(steps)) if (name := "/".join(steps[start:])) in found), None)
        if name is None or name in files:
            return Listing(unfinished=f"{folder} lacks {shown(url)}, which its manifest lists")
        if isinstance(size, int) and size != found[name].size:
            stated = f"{counted(found[name].size, 'byte')}, and its manifest says {size:,}"
            return Listing(unfinished=f"{found[name].url} has {stated}")
        files[name] = listed_file(name, found[name])
    stale = [shown(name) for name in found if name not in files and is_part(name)]
    return Listing(
        files=[files[name] for name in sorted(files) if files[name].entry.size],
        is_finished=True,
        notes=[f"left out {listed(stale, 2)}, which its manifest does not list"] if stale else [],
    )
