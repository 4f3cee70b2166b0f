"""One release's page, on which a planner picks rows, downloads them and asks why they moved."""

from pathlib import Path

from reconciliation.errors import Refused
from reconciliation.pages.conditions import Where, conditions, where_of
from reconciliation.pages.frame import Fields, Site, first
from reconciliation.pages.releases import listed_release
from reconciliation.release.explain import explain_rows
from reconciliation.release.export import export_rows
from reconciliation.release.reading import Opened
from reconciliation.release.store import Release

_EXPLAINED = 5


def details(site: Site, release_id: str, fields: Fields, fault: str = "") -> str:
    release = site.store.release(release_id)
    opened, table = _open_asked_table(release, fields)
    where: Where = {}
    explanation = ""
    try:
        where = where_of(fields)
        if first(fields, "explain"):
            explanation = explain_rows(opened, table, where, _EXPLAINED)
    except Refused as refusal:
        fault = str(refusal)
    return site.page(
        "details",
        release=listed_release(site, release),
        table=table,
        conditions=conditions(opened.model, table, where),
        explanation=explanation,
        fault=fault,
    )


def download(site: Site, release_id: str, fields: Fields, folder: Path) -> Path:
    """Write the rows into this folder, under the name that the planner should get."""
    release = site.store.release(release_id)
    opened, table = _open_asked_table(release, fields)
    opened.parts(table)  # refuses any other name, before it becomes part of a path
    suffix = "csv" if first(fields, "format") == "csv" else "xlsx"
    path = folder / f"{table}-{release.id}.{suffix}"
    export_rows(opened, table, where_of(fields), str(path), site.limits.downloaded_rows)
    return path


def _open_asked_table(release: Release, fields: Fields) -> tuple[Opened, str]:
    release.refuse_if_damaged()
    opened = Opened(release.folder)
    return opened, first(fields, "table") or next(iter(opened.plan.tables))
