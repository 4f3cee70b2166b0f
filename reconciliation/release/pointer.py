"""Works out what latest.json, the pointer to the current release, remembers. `store.py` reads and writes it."""

import datetime as dt
from typing import Any

# `id` and `snapshot` are the current release's, `history` lists all that were ever current, `withdrawn` those that were
# rolled back, and `unannounced` is set until consumers are told of a rollback.
Pointer = dict[str, Any]


def has_moved_since(pointer: Pointer, time: dt.datetime | None) -> bool:
    """Tell whether the current release became so after a time. None stands for now."""
    return bool(time and pointer["id"] and dt.datetime.fromisoformat(pointer["published"]) > time)


def after_publishing(pointer: Pointer, release_id: str) -> Pointer:
    """Return what the pointer remembers once a release is published, which goes to the end of the history."""
    earlier = [other_id for other_id in pointer["history"] if other_id != release_id]
    remembered = {"history": [*earlier, release_id], "withdrawn": pointer["withdrawn"]}
    if "unannounced" in pointer:
        remembered["unannounced"] = pointer["unannounced"]
    return remembered


def after_rollback(pointer: Pointer, release_id: str, is_announced: bool) -> Pointer:
    """Return what the pointer remembers after a rollback. With the history A, B, C, going to A withdraws B and C."""
    history = list(dict.fromkeys([*pointer["history"], release_id]))
    later = history[history.index(release_id) + 1 :]
    withdrawn = {*pointer["withdrawn"], pointer["id"], *later} - {release_id, None}
    remembered: Pointer = {"history": history, "withdrawn": sorted(withdrawn)}
    if not is_announced:
        remembered["unannounced"] = True
    return remembered
