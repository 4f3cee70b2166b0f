"""Tells the planner how a run went: in its note, through the approval and through the notifier."""

import logging
from collections.abc import Iterable, Sequence
from typing import Any

from airflow.sdk import Context

from reconciliation.release.manifest import Manifest

log = logging.getLogger(__name__)
KEY = "remarks"  # of the XCom
Remark = Sequence[str]  # a lead in our own words, and a detail that may hold users' text

# These are in characters.
_RESERVE = 60  # for the markup, and the line that counts what was left out
_SHORTEST_DETAIL = 40
_USUAL_DETAIL = 200


class Attention(Exception):
    """A remark for a notifier, which finds it where it finds a failure's exception. It is never raised."""


def warnings_of(manifest: Manifest) -> list[Remark]:
    return [("Warning:", warning.text) for warning in manifest.warnings]


def remark(context: Context, *remarks: Remark) -> None:
    """Leave remarks for the run's note, in place of any that this task left before."""
    context["ti"].xcom_push(KEY, [list(parts) for parts in remarks])


def notify(notifier: Any, context: Context, *remarks: Remark) -> None:
    """Call the notifier, or each of a list. One that fails must not stop a release."""
    text = "\n".join(map(" ".join, remarks))
    callbacks = notifier if isinstance(notifier, list | tuple) else [notifier]
    for callback in callbacks:
        if not callback:
            continue
        try:
            callback({**context, "exception": Attention(text), "reason": text})
        except Exception:
            log.exception("The notifier failed.")


def markdown(remarks: Iterable[Remark], most_characters: int) -> str:
    """Write remarks as paragraphs. Details go in code spans, in which no label becomes a link or an image."""
    remarks = list(remarks)
    paragraphs: list[str] = []
    for position, (lead, detail) in enumerate(remarks):
        remarks_left = len(remarks) - position
        used = sum(len(paragraph) + len("\n\n") for paragraph in paragraphs)
        free = most_characters - used - len(lead) - _RESERVE
        if free < _SHORTEST_DETAIL:
            paragraphs.append(f"{remarks_left} more are on the release page.")
            break
        # A detail gets an equal share of what is free, or enough to be understood if that is more.
        room = max(free // remarks_left, min(free, _USUAL_DETAIL))
        plain = " ".join(detail.replace("`", "'").replace("\0", "").split())
        if len(plain) > room:
            plain = plain[: room - 1] + "…"
        paragraphs.append(f"**{lead}** `{plain}`" if plain else f"**{lead}**")
    return "\n\n".join(paragraphs)
