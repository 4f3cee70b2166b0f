"""The fields in which a planner picks rows: a label for any of a table's columns."""

from collections.abc import Iterable
from typing import NamedTuple

from reconciliation.data.coverage import Coverage
from reconciliation.data.lookups.catalog import Catalog
from reconciliation.errors import Refused
from reconciliation.model.model import Model
from reconciliation.pages.frame import Fields

_MOST_SUGGESTED = 1000
Where = dict[str, list[str]]


class Condition(NamedTuple):
    column: str
    labels: list[str]
    suggested: list[str]


def where_of(fields: Fields, prefix: str = "") -> Where:
    """Read the labels that have been filled in, by column."""
    where: Where = {}
    for column, label in zip(fields.get(f"{prefix}column", []), fields.get(f"{prefix}label", [])):
        if not label.strip():
            continue
        if not column.strip():
            raise Refused("A label has no column beside it. Name the column, or clear the label.")
        where.setdefault(column, []).append(label)
    return where


def conditions(model: Model | None, table: str, where: Where) -> list[Condition]:
    """Make a field for each column of a table. If there is a release's model, its labels are suggested."""
    suggested = _suggestions(model, table) if model and table in model.tables else {}
    return [Condition(column, where.get(column, []), suggested.get(column, [])) for column in suggested | where]


def _suggestions(model: Model, table: str) -> Where:
    layout, coverage = model.tables[table].layout, model.tables[table].coverage
    suggested = {}
    for key in layout.labels:
        suggested[layout.name_of(key)] = sorted(_known_labels(key, coverage, model.lookups.catalogs.values()))
    for grain, column in coverage.times.items():
        suggested[layout.name_of(grain)] = sorted(column.periods)[:_MOST_SUGGESTED]
    if coverage.grain in ("date", "week"):
        suggested.setdefault(layout.name_of("month"), [])
    return suggested


def _known_labels(key: str, coverage: Coverage, catalogs: Iterable[Catalog]) -> list[str]:
    """List the labels that the classes or a catalog show. No row is read."""
    if key in coverage.whole_labels:
        return coverage.labels[key].labels[:_MOST_SUGGESTED].to_pylist()
    for catalog in catalogs:
        if key in catalog.supplied.columns:
            return catalog.supplied.columns[key].labels[:_MOST_SUGGESTED].to_pylist()
    return []
