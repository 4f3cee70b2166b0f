"""Reads the plan's files of overrides. Their rows take the files' place in the plan, so a run reads them only once.

    table,group,week,total,owner
    sku,Pets,,130,sales

That is `{table: sku, where: {group: Pets}, total: 130, owner: sales}`: an empty cell means any label.
"""

import datetime as dt
import math
import tempfile
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import ValidationError

from reconciliation import limits
from reconciliation.compute.arrays.keys import as_text
from reconciliation.compute.workers import Workers
from reconciliation.errors import Refusals, Refused
from reconciliation.plan import Override, OverrideFile, Plan, parse_plan
from reconciliation.plan.files import OVERRIDE_NUMBERS, OVERRIDE_PLACE
from reconciliation.plan.loading import explained
from reconciliation.sources import delivery
from reconciliation.sources.parts import PinnedTable
from reconciliation.sources.periods.spellings import parse_periods
from reconciliation.sources.pull import pin
from reconciliation.storage import locate
from reconciliation.text import fold, nearest, shown

_TEXTS = ("table", "owner", "reason")
_DATES = ("from", "to")
_MOST_MISTAKES_SHOWN = 20
Row = Mapping[str, Any]  # the cells that are not empty, by their column's key


def with_files_read(plan: Plan) -> Plan:
    if not plan.override_files:
        return plan
    overrides: list[Override] = []
    for entry in plan.listed_overrides:
        overrides += _read_file(plan, entry) if isinstance(entry, OverrideFile) else [entry]
    return parse_plan(plan.model_dump(mode="json") | {"overrides": overrides})


def _read_file(plan: Plan, file: OverrideFile) -> list[Override]:
    name, listing = file.path.rpartition("/")[2], delivery.listing_of(plan, file, None)
    with tempfile.TemporaryDirectory() as scratch:
        table = pin(name, file, plan, None, listing, locate(scratch), Workers(plan.compute.threads))
        if table.rows > limits.OVERRIDES_IN_A_FILE:
            raise Refused(
                f"{name} has {table.rows:,} overrides; the limit is {limits.OVERRIDES_IN_A_FILE:,}. To set single "
                "rows, use a table's `fixed`, `lower` and `upper` columns."
            )
        rows = list(_rows(table))
    days = _days(rows, plan, file, name)
    overrides, refusals = [], Refusals()
    for number, row in enumerate(rows, 1):
        if row.keys() - {OVERRIDE_PLACE} and len(refusals.messages) < _MOST_MISTAKES_SHOWN:
            with refusals.gathered():
                place = row.get(OVERRIDE_PLACE, f"{name}, row {number}")
                overrides.append(_as_override(row, place, table.names, days, plan))
    refusals.refuse_if_any()
    return overrides


def _rows(table: PinnedTable) -> Iterator[Row]:
    keys = [key for key in table.names if key not in table.ignored]
    for part in table.parts():
        for batch in part.batches(keys):
            columns = [(batch[key] if key in OVERRIDE_NUMBERS else as_text(batch[key])).to_pylist() for key in keys]
            for cells in zip(*columns):
                yield {key: cell for key, cell in zip(keys, cells) if not _is_empty(cell)}


def _is_empty(cell: Any) -> bool:
    return cell is None or (not cell.strip() if isinstance(cell, str) else math.isnan(cell))


def _days(rows: list[Row], plan: Plan, file: OverrideFile, name: str) -> dict[str, dt.date]:
    """Read the dates of `from` and `to` together, since one of them may show whether the day comes first."""
    labels = sorted({row[key] for row in rows for key in _DATES if key in row})
    periods = parse_periods(labels, "date", plan.time.for_file(file), f"`from` and `to` in {name}") if labels else []
    return {label: dt.date.fromordinal(period.days[0]) for label, period in zip(labels, periods) if period.days}


def _as_override(row: Row, place: str, names: Mapping[str, str], days: Mapping[str, dt.date], plan: Plan) -> Override:
    settings: dict[str, Any] = {"source": place, "where": {}}
    for key, cell in row.items():
        if key in OVERRIDE_NUMBERS or key in _TEXTS:
            settings[key.replace(" ", "_")] = cell
        elif key in _DATES:
            if cell not in days:
                raise Refused(
                    f"{place}: `{key}` holds {shown(cell)}, which is not a date. Give one such as 2027-03-08."
                )
            settings.setdefault("snapshots", {})[key] = days[cell]
        elif key != OVERRIDE_PLACE:
            settings["where"][names[key]] = [cell]
    if "table" in settings:
        settings["table"] = _table_called(settings["table"], place, plan)
    try:
        return Override.model_validate(settings)
    except ValidationError as invalid:
        raise Refused(f"{place}: {explained(invalid.errors()[0])}.") from None


def _table_called(name: str, place: str, plan: Plan) -> str:
    for table in plan.tables:
        if fold(table) == fold(name):
            return table
    raise Refused(f"{place}: there is no table {shown(name)}. {nearest(name, plan.tables)}")
