"""A worksheet as it is handed from the reading process to its caller."""

import re
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any

Cell = tuple[int, int]  # row and column, from 0
NOWHERE: Cell = (-1, -1)  # a writer need not say where a cell is

_PADDING = re.compile(r"0[0 -]*0")


@dataclass
class Marks:
    """What calamine does not tell. To it, an error and a formula without a result are empty cells."""

    errors: dict[Cell, str] = field(default_factory=dict)
    uncalculated: list[Cell] = field(default_factory=list)
    paddings: dict[Cell, str] = field(default_factory=dict)  # number formats such as 000
    merges: list[tuple[Cell, Cell]] = field(default_factory=list)


@dataclass
class Column:
    """Labels repeat, so this is quick to send and to spell."""

    values: list[Any]  # an empty cell is ""
    codes: "array[int]"  # for each row, its place in `values`

    @staticmethod
    def of(cells: Sequence[Any]) -> "Column":
        places = dict.fromkeys(cells, 0)
        if (0 in places or 1 in places) and bool in set(map(type, cells)):  # True is the same key as 1
            return Column(list(cells), array("i", range(len(cells))))
        places = dict(zip(places, count()))
        return Column(list(places), array("i", map(places.__getitem__, cells)))


@dataclass
class Worksheet:
    title: str
    start: Cell
    columns: list[Column]  # from `start` on
    marks: Marks


@dataclass
class Workbook:
    titles: list[str]
    sheets: list[Worksheet]  # the one that was asked for, or else the visible ones


def padding_of(number_format: str) -> str | None:
    pattern = re.sub(r'[\\"]', "", number_format)
    return pattern if _PADDING.fullmatch(pattern) else None


def cell_name(cell: Cell) -> str:
    letters, column = "", cell[1] + 1
    while column:
        column, letter = divmod(column - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return "one of its cells" if cell == NOWHERE else f"cell {letters}{cell[0] + 1}"
