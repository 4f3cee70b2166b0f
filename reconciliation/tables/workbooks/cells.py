"""A worksheet as it is handed from the reading process to its caller."""

import re
from dataclasses import dataclass, field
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
class Worksheet:
    title: str
    start: Cell
    columns: list[tuple[Any, ...]]  # from `start` on; an empty cell is ""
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
