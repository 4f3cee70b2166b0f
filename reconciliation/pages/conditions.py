"""The fields in which a planner picks rows: a label for any of a table's columns."""

from typing import NamedTuple

from reconciliation.errors import Refused
from reconciliation.model.model import Model
from reconciliation.pages.frame import Fields
from reconciliation.plan import GRAINS

_MOST_SUGGESTED = 1000
Where = dict[str, list[str]]


class Condition(NamedTuple):
    column: str
    labels: list[str]
    suggested: list[str]


def where_of(fields: Fields, prefix: str = "") -> Where:
    where: Where = {}
    for column, label in zip(fields.get(f"{prefix}column", []), fields.get(f"{prefix}label", [])):
        if label.strip() and not column.strip():
            raise Refused("A label has no column beside it. Name the column, or clear the label.")
        if label.strip():
            where.setdefault(column, []).append(label)
    return where


def conditions(model: Model | None, table: str, where: Where) -> list[Condition]:
    """With the labels that a release has."""
    suggested: Where = {}
    if model and table in model.tables:
        layout, coverage = model.tables[table].layout, model.tables[table].coverage
        for key in layout.labels:
            if key in coverage.whole_labels:
                suggested[layout.name_of(key)] = sorted(coverage.labels[key].labels[:_MOST_SUGGESTED].to_pylist())
            else:
                supplied = (
                    one.supplied.columns for one in model.lookups.catalogs.values() if key in one.supplied.columns
                )
                labels: list[str] = next(
                    (columns[key].labels[:_MOST_SUGGESTED].to_pylist() for columns in supplied), []
                )
                suggested[layout.name_of(key)] = sorted(labels)
        for grain in dict.fromkeys([*coverage.times, *(["month"] if coverage.grain in GRAINS[:2] else [])]):
            periods = sorted(coverage.times[grain].periods) if grain in coverage.times else []
            suggested[layout.name_of(grain)] = periods[:_MOST_SUGGESTED]
    return [Condition(column, where.get(column, []), suggested.get(column, [])) for column in suggested | where]
