"""One release's page, on which a planner picks rows, downloads them and asks why they moved."""

from pathlib import Path

from reconciliation.errors import Refused
from reconciliation.pages.conditions import conditions, where_of
from reconciliation.pages.frame import Desk, Fields, first
from reconciliation.pages.releases import listed_release
from reconciliation.release.explain import explain_rows
from reconciliation.release.export import export_rows
from reconciliation.release.reading import Opened
from reconciliation.release.store import Release

MOST_DOWNLOADED = 5_000_000  # rows
_EXPLAINED = 5


def _opened(release: Release, fields: Fields) -> tuple[Opened, str]:
    """With the table that was asked for."""
    release.refuse_if_damaged()
    opened = Opened(release.folder)
    return opened, first(fields, "table") or next(iter(opened.plan.tables))


def details(desk: Desk, release_id: str, fields: Fields, fault: str = "") -> str:
    release, where, explanation = desk.store.release(release_id), {}, ""
    opened, table = _opened(release, fields)
    try:
        where = where_of(fields)
        if first(fields, "explain"):
            explanation = explain_rows(opened, table, where, _EXPLAINED)
    except Refused as refusal:
        fault = str(refusal)
    return desk.page(
        "details",
        release=listed_release(desk, release),
        table=table,
        conditions=conditions(opened.model, table, where),
        explanation=explanation,
        fault=fault,
    )


def download(desk: Desk, release_id: str, fields: Fields, folder: Path) -> Path:
    """Writes the rows into this folder, under the name that the planner should get."""
    release, suffix = desk.store.release(release_id), "csv" if first(fields, "format") == "csv" else "xlsx"
    opened, table = _opened(release, fields)
    opened.parts(table)  # refuses any other name, before it becomes part of a path
    path = folder / f"{table}-{release.id}.{suffix}"
    export_rows(opened, table, where_of(fields), str(path), MOST_DOWNLOADED)
    return path
