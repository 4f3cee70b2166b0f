"""Defines a worksheet as it is handed from the reading process to its caller."""

import re
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any

Cell = tuple[int, int]  # row and column, from 0
NOWHERE: Cell = (-1, -1)  # a writer need not say where a cell is
LETTERS = 26  # that name columns
UNREADABLE_STATUS = 65  # with which the reading process ends if the file is at fault

_PADDING = re.compile(r"0[0 -]*0")


@dataclass
class Marks:
    """Marks are what calamine does not tell. To it, an error and a formula without a result are empty cells."""

    errors: dict[Cell, str] = field(default_factory=dict)
    uncalculated: list[Cell] = field(default_factory=list)
    paddings: dict[Cell, str] = field(default_factory=dict)  # number formats such as 000
    merges: list[tuple[Cell, Cell]] = field(default_factory=list)  # the first and the last cell of each
    hidden: list[range] = field(default_factory=list)  # rows


@dataclass
class Column:
    """A column has each distinct value once. Labels repeat, so this is quick to send and to spell."""

    values: list[Any]  # an empty cell is ""
    codes: "array[int]"  # for each row, its place in `values`

    @staticmethod
    def from_cells(cells: Sequence[Any]) -> "Column":
        distinct = dict.fromkeys(cells)
        has_zero_or_one = 0 in distinct or 1 in distinct
        if has_zero_or_one and bool in set(map(type, cells)):  # True is the same key as 1, so no value is shared
            return Column(list(cells), array("i", range(len(cells))))
        code_by_value = dict(zip(distinct, count()))
        return Column(list(distinct), array("i", map(code_by_value.__getitem__, cells)))


@dataclass
class Worksheet:
    title: str
    start: Cell  # the top left of the cells that are used
    columns: list[Column]  # from `start` on
    marks: Marks


@dataclass
class Workbook:
    titles: list[str]
    sheets: list[Worksheet]  # the one that was asked for, or else the visible ones


def padding_of(number_format: str) -> str | None:
    """Return a number format without its escapes, if it pads with zeros as `00-000` does."""
    pattern = re.sub(r'[\\"]', "", number_format)
    return pattern if _PADDING.fullmatch(pattern) else None


def cell_name(cell: Cell) -> str:
    """Name a cell for a message: row 2 and column 27 are `cell AB3`."""
    if cell == NOWHERE:
        return "one of its cells"
    row, column = cell
    letters = ""
    remaining = column + 1
    while remaining:
        remaining, letter = divmod(remaining - 1, LETTERS)
        letters = chr(ord("A") + letter) + letters
    return f"cell {letters}{row + 1}"
