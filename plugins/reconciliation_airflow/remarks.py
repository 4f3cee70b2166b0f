"""What a run tells the planner: in its note, to the approver and to the notifier."""

import logging
from collections.abc import Iterable, Sequence
from typing import Any

from airflow.sdk import Context

from reconciliation.release.manifest import Manifest

log = logging.getLogger(__name__)
KEY = "remarks"  # of the XCom
Remark = Sequence[str]  # a lead in our own words, and a detail that may hold users' text


class Attention(Exception):
    """Never raised. A notifier finds it where it finds a failure's exception."""


def warnings_of(manifest: Manifest) -> list[Remark]:
    return [("Warning:", warning.text) for warning in manifest.warnings]


def remark(context: Context, *remarks: Remark) -> None:
    context["ti"].xcom_push(KEY, [list(one) for one in remarks])


def notify(notifier: Any, context: Context, *remarks: Remark) -> None:
    """A notifier that fails must not stop a release."""
    text = "\n".join(map(" ".join, remarks))
    for one in filter(None, notifier if isinstance(notifier, list | tuple) else [notifier]):
        try:
            one({**context, "exception": Attention(text), "reason": text})
        except Exception:
            log.exception("The notifier failed.")


def markdown(remarks: Iterable[Remark], most: int) -> str:
    """Details go in code spans, in which no label becomes a link or an image. `most` is in characters."""
    remarks, paragraphs = list(remarks), list[str]()
    for at, (lead, detail) in enumerate(remarks):
        plain = " ".join(detail.replace("`", "'").replace("\0", "").split())
        left = most - sum(len(one) + 2 for one in paragraphs) - len(lead) - 60
        if left < 40:
            paragraphs.append(f"{len(remarks) - at} more are on the release page.")
            break
        room = max(left // (len(remarks) - at), min(left, 200))
        plain = plain if len(plain) <= room else f"{plain[: room - 1]}…"
        paragraphs.append(f"**{lead}** `{plain}`" if plain else f"**{lead}**")
    return "\n\n".join(paragraphs)
