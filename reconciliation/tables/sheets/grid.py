"""A worksheet's cells as text, and its numbers as they are."""

import datetime as dt
from collections.abc import Collection, Iterator, Sequence
from decimal import Decimal
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from reconciliation import limits
from reconciliation.errors import Refused
from reconciliation.tables.sheets.header import HEAD_ROWS, Row
from reconciliation.tables.workbooks.cells import NOWHERE, Worksheet, cell_name
from reconciliation.text import shown


def number_text(value: float) -> str:
    """Exact, and without a decimal mark, so that it reads alike beside text cells of either convention."""
    if isinstance(value, int) or value.is_integer():
        return str(int(value))
    sign, digits, exponent = Decimal(repr(value)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}" if isinstance(exponent, int) else repr(value)


def _label(value: Any) -> str:
    if isinstance(value, str):
        return value.strip()  # a cell does not show its padding
    if isinstance(value, dt.datetime):
        return value.date().isoformat() if value.time() == dt.time() else value.isoformat(" ")
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else f"{value:.15g}"
    return str(value)


def _padded(value: Any, pattern: str) -> Any:
    if type(value) not in (int, float) or not (digits := _label(value)).isdigit() or len(digits) > pattern.count("0"):
        return value
    marks = iter(digits.zfill(pattern.count("0")))
    return "".join(next(marks) if mark == "0" else mark for mark in pattern)


def _labels(cells: Sequence[Any]) -> pa.Array:
    kinds = set(map(type, cells))
    if kinds == {str}:
        return pc.utf8_trim_whitespace(pa.array(cells, pa.string()))
    spelt = {} if bool in kinds else {cell: _label(cell) for cell in set(cells)}  # True is the same key as 1
    return pa.array(list(map(spelt.__getitem__ if spelt else _label, cells)), pa.string())


def _numbers(cells: Sequence[Any]) -> pa.Array:
    """Floats, unless some cell holds anything else."""
    if set(map(type, cells)) == {float}:
        return pa.array(cells, pa.float64())
    if all(cell == "" or type(cell) in (int, float) for cell in cells):
        return pa.array([None if cell == "" else float(cell) for cell in cells], pa.float64())
    return pa.array([number_text(cell) if type(cell) in (int, float) else _label(cell) for cell in cells], pa.string())


class Grid:
    """Rows and columns count from the sheet's own corner."""

    def __init__(self, what: str, sheet: Worksheet) -> None:
        self.what, self._marks = what, sheet.marks
        self._top, left = sheet.start
        height = len(sheet.columns[0]) if sheet.columns else 0
        self._columns: list[Sequence[Any]] = [*[("",) * height] * left, *sheet.columns]
        self.end = self._top + height

    def head(self) -> list[Row]:
        rows = enumerate(zip(*self._columns[: limits.COLUMNS + 1]), self._top)
        return list(
            islice(((row + 1, self._shown(row, cells)) for row, cells in rows if any(map(_label, cells))), HEAD_ROWS)
        )

    def _shown(self, row: int, cells: Sequence[Any]) -> list[str]:
        paddings, errors = self._marks.paddings, self._marks.errors
        return [
            errors.get((row, column)) or _label(_padded(cell, paddings.get((row, column), "")))
            for column, cell in enumerate(cells)
        ]

    def check(self, first: int, ignored: Collection[int]) -> None:
        """From the row `first` on."""
        for cell in sorted([*self._marks.errors, *self._marks.uncalculated]):
            if cell != NOWHERE and (cell[0] < first or cell[1] in ignored):
                continue
            if error := self._marks.errors.get(cell):
                raise Refused(f"{self.what} has the error {shown(error)} in {cell_name(cell)}. Correct that cell.")
            raise Refused(
                f"{self.what} has a formula without a calculated value in {cell_name(cell)}. "
                "Open the workbook in a spreadsheet program and save it, or write values in place of formulas."
            )

    def show_labels(self, first: int, numbers: Collection[int]) -> None:
        """From the row `first` on, a label gets its zeros, and a merged one stands in every row that it spans."""
        for (row, column), pattern in self._marks.paddings.items():
            if first <= row < self.end and column < len(self._columns) and column not in numbers:
                cells = self._editable(column)
                cells[row - self._top] = _padded(cells[row - self._top], pattern)
        spans = [
            (column, row, range(row + 1, min(last + 1, self.end)))
            for (row, column), (last, _) in self._marks.merges
            if first <= row < self.end and column < len(self._columns) and column not in numbers
        ]
        is_filled = [any(cell != "" for cell in cells) for cells in zip(*self._columns)] if spans else []
        for column, row, below in spans:
            cells = self._editable(column)
            for at in (later - self._top for later in below if is_filled[later - self._top]):
                cells[at] = cells[row - self._top] if cells[at] == "" else cells[at]

    def _editable(self, column: int) -> list[Any]:
        if not isinstance(cells := self._columns[column], list):
            cells = self._columns[column] = list(cells)
        return cells

    def table(self, rows: range, numbers: Collection[int]) -> pa.Table:
        cut = slice(rows.start - self._top, rows.stop - self._top)
        columns = [(_numbers if at in numbers else _labels)(cells[cut]) for at, cells in enumerate(self._columns)]
        return pa.table(columns, list(map(str, range(len(columns)))))


def text_rows(table: pa.Table, first_line: int) -> Iterator[Row]:
    columns = [
        column.to_pylist()
        if column.type == pa.string()
        else ["" if value is None else number_text(value) for value in column.to_pylist()]
        for column in table.columns
    ]
    return ((line, list(cells)) for line, cells in enumerate(zip(*columns), first_line))
