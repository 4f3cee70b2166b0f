"""Guesses which sheets of a workbook make up its table."""

from collections.abc import Mapping

import pyarrow as pa

from reconciliation.cli.init.names import is_identifier
from reconciliation.cli.init.tables import find_period_headers
from reconciliation.plan import GRAINS
from reconciliation.sources.sheets import looks_like_number
from reconciliation.text import fold


def sheets_of_one_table(sheets: Mapping[str, pa.Table]) -> list[str]:
    """Take the longest sheet, and all with the same columns if no key is in two. Draft and Final have the same keys."""
    longest = max(sheets, key=lambda title: len(sheets[title]))
    alike = [title for title, sheet in sheets.items() if _shape(sheet) == _shape(sheets[longest])]
    keys = [_keys(sheets[title]) for title in alike]
    return alike if sum(map(len, keys)) == len(set().union(*keys)) else [longest]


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
