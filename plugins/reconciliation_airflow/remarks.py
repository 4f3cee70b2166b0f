"""Tells the planner how a run went: in its note and through the approval."""

from collections.abc import Iterable, Sequence

from airflow.sdk import Context

from reconciliation.release.manifest import Manifest

KEY = "remarks"  # of the XCom
Remark = Sequence[str]  # a lead in our own words, and a detail that may hold users' text

# These are in characters.
_RESERVE = 60  # for the markup, and the line that counts what was left out
_SHORTEST_DETAIL = 40
_USUAL_DETAIL = 200


def warnings_of(manifest: Manifest) -> list[Remark]:
    return [("Warning:", warning.text) for warning in manifest.warnings]


def remark(context: Context, *remarks: Remark) -> None:
    """Leave remarks for the run's note, in place of any that this task left before."""
    context["ti"].xcom_push(KEY, [list(parts) for parts in remarks])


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
