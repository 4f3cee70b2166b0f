"""A table or a slice for a spreadsheet, in which no label becomes a formula."""

import codecs
import datetime as dt
import math
from collections.abc import Iterator, Mapping
from decimal import Decimal
from itertools import chain
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as csv

from reconciliation.errors import Refused
from reconciliation.release.reading import Opened
from reconciliation.sources.parts import is_text
from reconciliation.storage import locate

SHEET_ROWS = 1_048_575
_FORMULA_START = r"^(\s*[=+\-@＝＋－＠]|[\t\r\n])"
_EXACT_INTEGERS = 10**15  # a spreadsheet keeps 15 digits


def export_rows(opened: Opened, table: str, where: Mapping[str, list[str]], path: str, most: float = math.inf) -> int:
    write = {".csv": _write_csv, ".xlsx": _write_xlsx}.get(Path(path).suffix.lower())
    if write is None:
        raise Refused(f"{path} must end in .csv or .xlsx.")
    target = locate(path)
    if target.url.startswith(f"{opened.release.folder.url}/"):
        raise Refused(f"{path} is inside the release, which never changes. Choose another folder.")
    tables = (
        pa.table({opened.model.tables[table].layout.name_of(key): _plain(column) for key, column in batch.items()})
        for batch, _ in opened.rows(table, where)
    )
    with target.writing() as draft:
        return write(_up_to(tables, most), draft)


def _up_to(tables: Iterator[pa.Table], most: float) -> Iterator[pa.Table]:
    rows = 0
    for table in tables:
        if (rows := rows + len(table)) > most:
            raise Refused(f"These are over {most:,} rows. Name some labels to narrow them, or use `reconcile export`.")
        yield table


def _plain(column: pa.Array) -> pa.Array:
    kind = column.type
    if pa.types.is_nested(kind) or pa.types.is_binary(kind) or pa.types.is_large_binary(kind):
        return pa.array([None if value is None else str(value) for value in column.to_pylist()], pa.string())
    return column.cast(pa.string()) if is_text(kind) or getattr(kind, "tz", None) else column


def _disarmed(column: Any) -> Any:
    """Put an apostrophe before text that could be a formula. CSV has no types, so nothing else keeps it as text."""
    return pc.replace_substring_regex(column, _FORMULA_START, r"'\1") if is_text(column.type) else column


def _write_csv(tables: Iterator[pa.Table], path: Path) -> int:
    rows = 0
    with path.open("wb") as file:
        file.write(codecs.BOM_UTF8)  # without it Excel assumes a legacy code page
        for table in tables:
            safe = pa.table(list(map(_disarmed, table.columns)), _disarmed(pa.array(table.column_names)).to_pylist())
            csv.write_csv(safe, file, csv.WriteOptions(include_header=not rows))
            rows += table.num_rows
    return rows


def _write_xlsx(tables: Iterator[pa.Table], path: Path) -> int:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    kept: list[pa.Table] = []
    for table in tables:
        kept.append(table)
        if sum(map(len, kept)) > SHEET_ROWS:
            raise Refused(
                f"A sheet holds {SHEET_ROWS:,} rows, and this is more. Name some labels to narrow it, or use CSV."
            )
    workbook = Workbook(write_only=True)
    sheet = workbook.create_sheet("reconciled")
    sheet.freeze_panes = "A2"

    def cell(value: Any) -> Any:
        is_exact = isinstance(value, int | Decimal) and -_EXACT_INTEGERS < value < _EXACT_INTEGERS
        if value is None or is_exact or isinstance(value, float | dt.date):
            return value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value)))
        text.data_type = "s"
        return text

    rows = (row for table in kept for row in zip(*(column.to_pylist() for column in table.columns)))
    for row in chain([kept[0].column_names], rows):
        sheet.append(list(map(cell, row)))
    workbook.save(path)
    return sum(map(len, kept))
