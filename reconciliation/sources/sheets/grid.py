"""Gives a worksheet's labels as the text that they show, and its numbers as they are."""

import datetime as dt
import math
from collections.abc import Collection, Iterator
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Flags, Ints
from reconciliation.errors import Refused
from reconciliation.limits import COLUMNS
from reconciliation.sources.sheets.header import HEAD_ROWS, Row
from reconciliation.sources.workbooks.cells import NOWHERE, Worksheet, cell_name
from reconciliation.text import shown


def _number_text(value: float) -> str:
    """Spell a number exactly and without a decimal mark, 1.25 as `125e-2`, so that it suits text of either mark."""
    if isinstance(value, int) or value.is_integer():
        return str(int(value))
    is_negative, digits, exponent = Decimal(repr(value)).as_tuple()
    sign = "-" if is_negative else ""
    return f"{sign}{''.join(map(str, digits))}e{exponent}"


def _label(value: Any) -> str:
    """Spell a cell's value as a label."""
    if isinstance(value, str):
        return value.strip()  # a cell does not show its padding
    if isinstance(value, dt.datetime):
        is_midnight = value.time() == dt.time()
        return value.date().isoformat() if is_midnight else value.isoformat(" ")
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else f"{value:.15g}"
    return str(value)


def _padded(value: Any, pattern: str) -> Any:
    """Show a whole number in a format of zeros: 1234 in `00-000` is `01-234`. Any other value stays as it is."""
    if type(value) not in (int, float):
        return value
    digits = _label(value)
    places = pattern.count("0")
    if not digits.isdigit() or len(digits) > places:
        return value
    padded_digits = iter(digits.zfill(places))
    return "".join(next(padded_digits) if character == "0" else character for character in pattern)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)


def _is_blank(value: Any) -> bool:
    return isinstance(value, str) and not value.strip()


class _Cells:
    """Has one column's cells. Its values are spelt when rows are first asked for, so any change comes before that."""

    def __init__(self, values: list[Any], codes: Ints) -> None:
        self.values = values
        self.codes = codes  # for each row, its place in `values`

    def __getitem__(self, row: int) -> Any:
        return self.values[self.codes[row]]

    def __setitem__(self, row: int, value: Any) -> None:
        self.codes[row] = len(self.values)
        self.values.append(value)

    def is_filled(self) -> Flags:
        by_value = np.array([not _is_blank(value) for value in self.values])
        return by_value[self.codes]

    @cached_property
    def _labels(self) -> pa.Array:
        return pa.array([_label(value) for value in self.values], pa.string())

    @cached_property
    def _floats(self) -> pa.Array:
        return pa.array([float(value) if _is_number(value) else None for value in self.values], pa.float64())

    @cached_property
    def _is_other(self) -> Flags:
        """Say for each value whether it is neither a number nor empty."""
        is_no_number = self._floats.is_null().to_numpy(zero_copy_only=False)
        return is_no_number & [value != "" for value in self.values]

    def labels(self, rows: slice) -> pa.Array:
        return self._labels.take(self.codes[rows])

    def numbers(self, rows: slice) -> pa.Array:
        """Return these rows as floats, or all as text if some cell holds anything else."""
        codes = self.codes[rows]
        if not self._is_other[codes].any():
            return self._floats.take(codes)
        values = [self.values[code] for code in codes]
        return pa.array([_number_text(value) if _is_number(value) else _label(value) for value in values], pa.string())


class Grid:
    """Has a worksheet's cells. Rows and columns count from 0 at cell A1, though only the used rows are kept."""

    def __init__(self, what: str, sheet: Worksheet) -> None:
        self.what = what
        self._marks = sheet.marks
        self._top, left = sheet.start
        height = len(sheet.columns[0].codes) if sheet.columns else 0
        self.end = self._top + height  # the row below the last

        margin = [_Cells([""], np.zeros(height, np.int32)) for _ in range(left)]
        used_columns = [_Cells(column.values, np.array(column.codes)) for column in sheet.columns]
        self._columns = margin + used_columns
        self._is_row_filled = np.zeros(height, bool)
        for cells in used_columns:
            self._is_row_filled |= cells.is_filled()

    def head(self) -> list[Row]:
        """Return the first rows that are not empty, as they are shown."""
        width = min(len(self._columns), COLUMNS + 1)
        rows = []
        for offset in np.flatnonzero(self._is_row_filled)[:HEAD_ROWS].tolist():
            row = self._top + offset
            rows.append(Row(row + 1, [self._shown(row, column) for column in range(width)]))
        return rows

    def _shown(self, row: int, column: int) -> str:
        value = self._columns[column][row - self._top]
        pattern = self._marks.paddings.get((row, column), "")
        return self._marks.errors.get((row, column)) or _label(_padded(value, pattern))

    def check(self, first_row: int, ignored: Collection[int]) -> None:
        """Refuse an error or a formula without a result, from `first_row` on and outside the ignored columns."""
        for cell in sorted([*self._marks.errors, *self._marks.uncalculated]):
            row, column = cell
            if cell != NOWHERE and (row < first_row or column in ignored):
                continue
            if error := self._marks.errors.get(cell):
                raise Refused(f"{self.what} has the error {shown(error)} in {cell_name(cell)}. Correct that cell.")
            raise Refused(
                f"{self.what} has a formula without a calculated value in {cell_name(cell)}. "
                "Open the workbook in a spreadsheet program and save it, or write values in place of formulas."
            )

    def hidden_rows(self, first_row: int) -> list[int]:
        """List the rows from `first_row` on that are not empty, and that a filter or a person has hidden."""
        hidden = []
        for rows in self._marks.hidden:
            used = range(max(rows.start, first_row, self._top), min(rows.stop, self.end))
            hidden += [row for row in used if self._is_row_filled[row - self._top]]
        return hidden

    def show_labels(self, first_row: int, numbers: Collection[int]) -> None:
        """From `first_row` on, give each label its zeros, and put a merged one in every row that it spans."""
        rows = range(max(first_row, self._top), self.end)

        def is_label(row: int, column: int) -> bool:
            return row in rows and column < len(self._columns) and column not in numbers

        for (row, column), pattern in self._marks.paddings.items():
            if is_label(row, column):
                cells = self._columns[column]
                cells[row - self._top] = _padded(cells[row - self._top], pattern)
        for (row, column), (last_row, _) in self._marks.merges:
            if is_label(row, column):
                self._fill_down(self._columns[column], row, min(last_row + 1, self.end))

    def _fill_down(self, cells: _Cells, row: int, end: int) -> None:
        """Copy a cell into the empty ones below it, except in rows that are empty altogether."""
        first = row - self._top
        for offset in range(first + 1, end - self._top):
            if self._is_row_filled[offset] and cells[offset] == "":
                cells.codes[offset] = cells.codes[first]

    def table(self, rows: range, numbers: Collection[int]) -> pa.Table:
        """Return some rows, with columns named by their positions. Those in `numbers` are floats where they can be."""
        offsets = slice(rows.start - self._top, rows.stop - self._top)
        columns = {}
        for position, cells in enumerate(self._columns):
            columns[str(position)] = cells.numbers(offsets) if position in numbers else cells.labels(offsets)
        return pa.table(columns)


def text_rows(table: pa.Table, first_line: int) -> Iterator[Row]:
    """Yield the rows of a grid's table, with its numbers as text too."""
    columns = []
    for column in table.columns:
        values = column.to_pylist()
        if column.type != pa.string():
            values = ["" if value is None else _number_text(value) for value in values]
        columns.append(values)
    for line, cells in enumerate(zip(*columns), first_line):
        yield Row(line, list(cells))
