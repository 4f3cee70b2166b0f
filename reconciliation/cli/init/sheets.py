"""Guesses which sheets of a workbook make up its table."""

import re
from collections.abc import Mapping
from dataclasses import replace

import pyarrow as pa

from reconciliation.cli.init.names import is_identifier
from reconciliation.cli.init.tables import TableDraft, find_period_headers
from reconciliation.plan import GRAINS
from reconciliation.sources.parsing import SHEET_COLUMN
from reconciliation.sources.sheets import looks_like_number
from reconciliation.text import fold

_VERSION = re.compile(
    r"draft|final|\bold\b|\bnew\b|\bv ?\d|version|\brev\b|revis|copy|backup|scenario|case|\bbase|budget|forecast|actual"
    r"|plan|total|^(?:sheet|tabelle|feuil|hoja) ?\d+$|^.$"
)


def sheets_of_one_table(sheets: Mapping[str, pa.Table]) -> dict[str, pa.Table]:
    """Take the longest sheet, and all with the same columns if no key is in two.

    Sheets with the same keys are versions if they are called such as Draft and Final. If they are called such as
    North and South, they are parts of the table, and their titles become a column.
    """
    longest = max(sheets, key=lambda title: len(sheets[title]))
    alike = {title: sheet for title, sheet in sheets.items() if _shape(sheet) == _shape(sheets[longest])}
    keys = [_keys(sheet) for sheet in alike.values()]
    if sum(map(len, keys)) == len(set().union(*keys)):
        return alike
    if any(_VERSION.search(fold(title)) for title in alike) or SHEET_COLUMN in map(fold, sheets[longest].column_names):
        return {longest: sheets[longest]}
    return {title: sheet.append_column(SHEET_COLUMN, pa.repeat(title, len(sheet))) for title, sheet in alike.items()}


def has_titles(table: TableDraft) -> bool:
    """Say whether the titles of its sheets are one of its columns."""
    return SHEET_COLUMN in table.columns and set(table.columns[SHEET_COLUMN].labels) == set(table.sheets)


def with_titles_kept(table: TableDraft) -> TableDraft:
    """Give the column of the sheets' titles a name, if no other table has. Only under `rename` is it read."""
    if has_titles(table) and SHEET_COLUMN not in table.rename:
        return replace(table, rename=table.rename | {SHEET_COLUMN: "part"})
    return table


def _shape(sheet: pa.Table) -> tuple[str | None, set[str]]:
    """Give what sheets must have in common. Those of a wide table may each have other periods."""
    grain, periods = find_period_headers(sheet.column_names)
    return grain, {fold(name) for name in sheet.column_names if name not in periods}


def _keys(sheet: pa.Table) -> set[tuple[str, ...]]:
    _, periods = find_period_headers(sheet.column_names)
    columns = []
    for name in sorted(set(sheet.column_names).difference(periods), key=fold):
        cells = sheet[name].to_pylist()
        is_measure = all(looks_like_number(cell) for cell in cells if cell)
        if not is_measure or is_identifier(name) or fold(name) in GRAINS:
            columns.append(cells)
    rows = set(zip(*columns)) or {()}
    return {(*row, period) for row in rows for period in periods or [""]}
