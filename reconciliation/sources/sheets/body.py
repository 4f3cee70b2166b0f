"""The rows below a header: which are data, and which are spacing, remarks or mistakes."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.errors import Refused
from reconciliation.sources.roles import Roles
from reconciliation.sources.sheets.header import Header, Row, filled
from reconciliation.sources.sheets.values import looks_like_number, may_hold
from reconciliation.text import counted, fold, shown

_BATCH_CELLS = 500_000
_REMARK = re.compile(
    r"(?i)# |##|\*|©|```|[-=_]{3}|\(?\d[\d,.]* (rows?|records?)\b|(sources?|notes?|filters?) ?:|confidential\b"
    r"|(generated|exported|created|printed|prepared)(:| (on|at|by|from|with)\b| \d)|end of |page \d"
)
_HEADING = re.compile(r"[^:]{2,30}:(\s|$)")


def _is_rule(cell: str) -> bool:
    return not cell.strip("-=+: ") and ("---" in cell or "===" in cell)


@dataclass(frozen=True)
class Batch:
    table: pa.Table  # the named columns: as text, as LABELS, or as floats if they are numbers
    lines: np.ndarray


@dataclass(frozen=True)
class Sheet:
    names: list[str]
    batches: Iterator[Batch]
    point_is_usual: bool  # whether `1.234` is a decimal when nothing else in its column tells
    captions: list[str]  # the cells above the header
    title: str | None = None  # of the worksheet, where a workbook has several tables


class Body:
    def __init__(self, what: str, header: Header, roles: Roles | None, notes: list[str]) -> None:
        self._what, self._header, self._roles, self._notes = what, header, roles, notes
        self._named = [position for position, name in enumerate(header.names) if name]
        self.names = [header.names[position] for position in self._named]
        self._unnamed = [position for position, name in enumerate(header.names) if not name]
        needed = [i for i in self._named if not (roles and roles.is_ignored(header.names[i]))]
        self._numbers = [i for i in self._named if roles and roles.is_number(header.names[i])]
        self._fewest = max(needed, default=0) + 1
        self._folded_anchor = fold(header.names[header.anchor])
        self._previous = header.line  # the last line of data
        self._footer: Row | None = None
        self._first_width: int | None = None

    def _note(self, note: str) -> None:
        if (note := f"{self._what}: {note}.") not in self._notes:
            self._notes.append(note)

    def regular(self, table: pa.Table, first_line: int) -> Batch | None:
        """The batch, if every row of this table is plainly data. If not, its rows need `batches`."""
        width, anchor = len(self._header.names), table.column(self._header.anchor)
        if self._footer or not self._has_anchors(table):
            return None
        if any(_is_rule(str(anchor[row])) or _REMARK.match(str(table.column(0)[row].as_py())) for row in (0, -1)):
            return None
        has_index = False
        for position in [*self._unnamed, *range(width, table.num_columns)]:
            if pc.any(pc.not_equal(table.column(position), "")).as_py():
                if position > self._named[0] or not pc.all(pc.ascii_is_decimal(table.column(position))).as_py():
                    return None
                has_index = True
        if has_index:
            self._note_index()
        self._first_width = self._first_width or table.num_columns
        self._previous = first_line + len(table) - 1
        return Batch(table.select(self._named).rename_columns(self.names), np.arange(len(table)) + first_line)

    def _has_anchors(self, table: pa.Table) -> bool:
        """Whether no row lacks the value or repeats its name. In a wide table, any period will do."""
        anchor = table.column(self._header.anchor)
        name = self._header.names[self._header.anchor]
        if anchor.type == pa.string() and may_hold(anchor, name[0]) and pc.any(pc.equal(anchor, name)).as_py():
            return False
        lacking = None
        for position in self._numbers if self._roles and self._roles.wide else [self._header.anchor]:
            column = table.column(position)
            blank = pc.equal(pc.binary_length(column), 0) if column.type == pa.string() else column.is_null()
            if not pc.any(lacking := blank if lacking is None else pc.and_(lacking, blank)).as_py():
                return True
        return False

    def _note_index(self) -> None:
        self._note("dropped the row numbers in a column without a name")

    def batches(self, rows: Iterable[Row], has_width: bool = True) -> Iterator[Batch]:
        """`has_width` is false for a workbook, where a short row just ends in empty cells."""
        width = len(self._header.names)
        kept: list[list[str]] = []
        lines: list[int] = []
        for line, cells in rows:
            if not self._is_data(line, cells):
                continue
            if len(cells) != width or self._unnamed:
                self._check_shape(line, cells, has_width)
                cells = cells[:width] + [""] * (width - len(cells))
            self._first_width = self._first_width or width
            kept.append(cells)
            lines.append(line)
            if len(kept) * width >= _BATCH_CELLS:
                yield self._batch(kept, lines)
                kept, lines = [], []
        if kept:
            yield self._batch(kept, lines)

    def _batch(self, rows: list[list[str]], lines: list[int]) -> Batch:
        columns = [pa.array([cells[position] for cells in rows], pa.string()) for position in self._named]
        return Batch(pa.table(columns, self.names), np.array(lines))

    def _is_data(self, line: int, cells: list[str]) -> bool:
        anchor = cells[self._header.anchor] if self._header.anchor < len(cells) else ""
        if not anchor[-1:].isdigit() or "" in cells or len(cells) < self._fewest or self._is_header(anchor, cells):
            if not any(cell.strip() for cell in cells) or all(_is_rule(cell) for cell in cells if cell):
                return False
            if self._is_header(anchor, cells):
                self._note("skipped a repeat of the header")
                return False
            if self._is_remark(line, cells):
                if cells[0].startswith("#"):
                    self._note("skipped comment lines that start with #")
                elif self._footer is None:
                    self._footer = (line, cells)
                    self._note(f"skipped the footer from line {line:,} on ({shown(next(filter(None, cells)))})")
                return False
        if self._footer:
            raise Refused(
                f"{self._what} has text that is not a row on line {self._footer[0]:,} "
                f"({shown(next(filter(None, self._footer[1])))}), and more rows below it, on line {line:,}. "
                "Keep one table in a file, with nothing between its rows."
            )
        self._previous = line
        return True

    def _is_header(self, anchor: str, cells: list[str]) -> bool:
        if anchor.strip().casefold() != self._folded_anchor:
            return False
        return [fold(cell) for cell in cells if cell] == [fold(name) for name in self.names]

    def _is_remark(self, line: int, cells: list[str]) -> bool:
        """A row that lost its value must not pass for a remark, so a remark has to read like one."""
        if len(self.names) == 1 or any(looks_like_number(cells[i]) for i in self._numbers if i < len(cells)):
            return False
        first, is_apart = next(filter(None, cells)), line > self._previous + 1
        if filled(cells) >= len(self.names) and not (self._numbers and is_apart):
            return False
        if _REMARK.match(first):
            return filled(cells) == 1 or is_apart or first.startswith("# ")
        if filled(cells) > 1:
            return self._footer is not None and len(cells) < self._fewest
        return self._footer is not None or is_apart and (len(first.split()) > 2 or bool(_HEADING.match(first)))

    def _check_shape(self, line: int, cells: list[str], has_width: bool) -> None:
        width, anchor = len(self._header.names), self._header.anchor
        self._first_width = self._first_width or len(cells)
        # A stray delimiter in `1,5` pushes the 5 into the next column, and an empty last cell off the end.
        is_split = len(cells) > max(width, self._first_width) and cells[anchor + 1].isdigit()
        is_split = is_split and not (self._roles and self._roles.wide)
        if has_width and (len(cells) < self._fewest or any(cells[width:]) or is_split):
            raise Refused(
                f"{self._what} has {counted(len(cells), 'cell')} on line {line:,} ({shown(' | '.join(cells))}), "
                f"but its header has {width:,}. Complete the row, and put quotes around a label or number "
                "that holds the delimiter."
            )
        for position in [*self._unnamed, *range(width, len(cells))]:
            if position >= len(cells) or not cells[position].strip():
                continue
            if position > self._named[0] or not cells[position].isdecimal():
                raise Refused(
                    f"{self._what} holds {shown(cells[position])} on line {line:,}, in column {position + 1}, which "
                    f"has no name in the header on line {self._header.line:,}. Name the column, or delete it."
                )
            self._note_index()
