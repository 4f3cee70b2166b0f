"""A worksheet's cells as text, and its numbers as they are."""

import datetime as dt
import math
from collections.abc import Collection, Iterator, Sequence
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from reconciliation import limits
from reconciliation.compute.arrays import Flags, Ints
from reconciliation.errors import Refused
from reconciliation.sources.sheets.header import HEAD_ROWS, Row
from reconciliation.sources.workbooks.cells import NOWHERE, Worksheet, cell_name
from reconciliation.text import shown


def number_text(value: float) -> str:
    """Exact, and without a decimal mark, so that it reads alike beside text cells of either convention."""
    if isinstance(value, int) or value.is_integer():
        return str(int(value))
    sign, digits, exponent = Decimal(repr(value)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"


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


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)


class _Cells:
    """One column. Its values are spelt when rows are first asked for, so any change comes before that."""

    def __init__(self, values: list[Any], codes: Ints) -> None:
        self.values, self.codes = values, codes

    def __getitem__(self, row: int) -> Any:
        return self.values[self.codes[row]]

    def __setitem__(self, row: int, value: Any) -> None:
        self.codes[row] = len(self.values)
        self.values.append(value)

    def is_filled(self) -> Flags:
        return np.array([bool(value.strip()) if isinstance(value, str) else True for value in self.values])[self.codes]

    @cached_property
    def _labels(self) -> pa.Array:
        return pa.array(list(map(_label, self.values)), pa.string())

    @cached_property
    def _floats(self) -> tuple[pa.Array, Flags]:
        """And which values are neither numbers nor empty."""
        floats = pa.array([float(value) if _is_number(value) else None for value in self.values], pa.float64())
        return floats, floats.is_null().to_numpy(zero_copy_only=False) & [value != "" for value in self.values]

    def labels(self, rows: slice) -> pa.Array:
        return self._labels.take(self.codes[rows])

    def numbers(self, rows: slice) -> pa.Array:
        """Floats, unless some cell holds anything else."""
        (floats, is_other), codes = self._floats, self.codes[rows]
        if not is_other[codes].any():
            return floats.take(codes)
        cells = map(self.values.__getitem__, codes)
        return pa.array([number_text(cell) if _is_number(cell) else _label(cell) for cell in cells], pa.string())


class Grid:
    """Rows and columns count from the sheet's own corner."""

    def __init__(self, what: str, sheet: Worksheet) -> None:
        self.what, self._marks = what, sheet.marks
        self._top, left = sheet.start
        height = len(sheet.columns[0].codes) if sheet.columns else 0
        self._columns = [_Cells([""], np.zeros(height, np.int32)) for _ in range(left)]
        self._columns += [_Cells(column.values, np.array(column.codes)) for column in sheet.columns]
        self._is_filled = np.zeros(height, bool)
        for column in self._columns[left:]:
            self._is_filled |= column.is_filled()
        self.end = self._top + height

    def head(self) -> list[Row]:
        rows, columns = np.flatnonzero(self._is_filled)[:HEAD_ROWS].tolist(), self._columns[: limits.COLUMNS + 1]
        return [(self._top + at + 1, self._shown(self._top + at, [cells[at] for cells in columns])) for at in rows]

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

        def is_label(row: int, column: int) -> bool:
            return max(first, self._top) <= row < self.end and column < len(self._columns) and column not in numbers

        for (row, column), pattern in self._marks.paddings.items():
            if is_label(row, column):
                self._columns[column][row - self._top] = _padded(self._columns[column][row - self._top], pattern)
        for (row, column), (last, _) in self._marks.merges:
            for at in range(row + 1 - self._top, min(last + 1, self.end) - self._top) if is_label(row, column) else ():
                if self._is_filled[at] and (cells := self._columns[column])[at] == "":
                    cells.codes[at] = cells.codes[row - self._top]

    def table(self, rows: range, numbers: Collection[int]) -> pa.Table:
        cut = slice(rows.start - self._top, rows.stop - self._top)
        columns = [cells.numbers(cut) if at in numbers else cells.labels(cut) for at, cells in enumerate(self._columns)]
        return pa.table(columns, list(map(str, range(len(columns)))))


def text_rows(table: pa.Table, first_line: int) -> Iterator[Row]:
    columns = [
        column.to_pylist()
        if column.type == pa.string()
        else ["" if value is None else number_text(value) for value in column.to_pylist()]
        for column in table.columns
    ]
    return ((line, list(cells)) for line, cells in enumerate(zip(*columns), first_line))
