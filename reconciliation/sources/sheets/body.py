"""Sorts the rows below a header into data, and spacing, remarks or mistakes."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.errors import Refused
from reconciliation.sources.roles import Roles
from reconciliation.sources.sheets.header import Header, Row, filled, first_filled
from reconciliation.sources.sheets.values import looks_like_number, may_hold
from reconciliation.text import counted, fold, shown

_BATCH_CELLS = 500_000
_REMARK = re.compile(
    r"(?i)# |##|\*|©|```|[-=_]{3}|\(?\d[\d,.]* (rows?|records?)\b|(sources?|notes?|filters?) ?:|confidential\b"
    r"|(generated|exported|created|printed|prepared)(:| (on|at|by|from|with)\b| \d)|end of |page \d"
)
_HEADING = re.compile(r"[^:]{2,30}:(\s|$)")
_SENTENCE_WORDS = 3


def _is_rule(cell: str) -> bool:
    """Say whether a cell is part of a drawn line, such as `-----+-----`."""
    return not cell.strip("-=+: ") and ("---" in cell or "===" in cell)


@dataclass(frozen=True, eq=False)
class Batch:
    """A batch is some rows of data, with the line of each for messages."""

    table: pa.Table  # the named columns: as text, as LABELS, or as floats if they are numbers
    lines: np.ndarray


@dataclass(frozen=True, eq=False)
class Sheet:
    """A sheet is a table from a text file or a workbook, whose rows can be read once."""

    names: list[str]
    batches: Iterator[Batch]
    point_is_usual: bool  # whether `1.234` is a decimal when nothing else in its column tells
    captions: list[str]  # the cells above the header


class Body:
    """Takes a sheet's rows in order: a table at a time through `regular`, or else one by one through `batches`."""

    def __init__(self, what: str, header: Header, roles: Roles | None, notes: list[str]) -> None:
        self._what = what
        self._header = header
        self._notes = notes
        self._is_wide = bool(roles and roles.stacked_under)
        self._folded_anchor = fold(header.names[header.anchor])
        self.names = [name for name in header.names if name]

        # These are positions of columns.
        self._named = [position for position, name in enumerate(header.names) if name]
        self._unnamed = [position for position, name in enumerate(header.names) if not name]
        self._numbers: list[int] = []
        needed = self._named
        if roles:
            self._numbers = [position for position in self._named if roles.is_number(header.names[position])]
            needed = [position for position in self._named if not roles.is_ignored(header.names[position])]
        self._fewest_cells = max(needed, default=0) + 1

        self._last_data_line = header.line
        self._first_row_width: int | None = None
        self._footer: Row | None = None

    def regular(self, table: pa.Table, first_line: int) -> Batch | None:
        """Return a table as a batch, if every row is plainly data. If not, its rows need `batches`."""
        if self._footer or not self._has_anchors(table) or self._has_remark_at_an_end(table):
            return None
        has_index = False
        for position in self._unnamed_among(table.num_columns):
            column = table.column(position)
            if not pc.any(pc.not_equal(column, "")).as_py():
                continue
            if position > self._named[0] or not pc.all(pc.ascii_is_decimal(column)).as_py():
                return None
            has_index = True
        if has_index:
            self._note_index()
        self._first_row_width = self._first_row_width or table.num_columns
        self._last_data_line = first_line + len(table) - 1
        return Batch(table.select(self._named).rename_columns(self.names), np.arange(len(table)) + first_line)

    def batches(self, rows: Iterable[Row], has_width: bool = True) -> Iterator[Batch]:
        """Yield the data among some rows. `has_width` is false for a workbook, whose short rows end in empty cells."""
        width = len(self._header.names)
        data: list[list[str]] = []
        lines: list[int] = []
        for line, cells in rows:
            if self._skips(line, cells):
                continue
            self._check_no_footer_above(line)
            self._last_data_line = line
            self._first_row_width = self._first_row_width or len(cells)
            if len(cells) != width or self._unnamed:
                if has_width:
                    self._check_width(line, cells, self._first_row_width)
                self._check_unnamed_cells(line, cells)
                cells = cells[:width] + [""] * (width - len(cells))
            data.append(cells)
            lines.append(line)
            if len(data) * width >= _BATCH_CELLS:
                yield self._batch(data, lines)
                data = []
                lines = []
        if data:
            yield self._batch(data, lines)

    def _batch(self, rows: list[list[str]], lines: list[int]) -> Batch:
        columns = []
        for position in self._named:
            columns.append(pa.array([cells[position] for cells in rows], pa.string()))
        return Batch(pa.table(columns, self.names), np.array(lines))

    def _note(self, remark: str) -> None:
        note = f"{self._what}: {remark}."
        if note not in self._notes:
            self._notes.append(note)

    def _note_index(self) -> None:
        self._note("dropped the row numbers in a column without a name")

    def _unnamed_among(self, width: int) -> list[int]:
        """Return the positions, in a row of this width, that the header has no name for."""
        within_header = [position for position in self._unnamed if position < width]
        return [*within_header, *range(len(self._header.names), width)]

    def _has_anchors(self, table: pa.Table) -> bool:
        """Say whether no row lacks the value or repeats its name. In a wide table, any period will do."""
        anchor = table.column(self._header.anchor)
        name = self._header.names[self._header.anchor]
        if anchor.type == pa.string() and may_hold(anchor, name[0]) and pc.any(pc.equal(anchor, name)).as_py():
            return False
        positions = self._numbers if self._is_wide and self._numbers else [self._header.anchor]
        is_blank_so_far = None
        for position in positions:
            column = table.column(position)
            is_blank = pc.equal(pc.binary_length(column), 0) if column.type == pa.string() else column.is_null()
            is_blank_so_far = is_blank if is_blank_so_far is None else pc.and_(is_blank_so_far, is_blank)
            if not pc.any(is_blank_so_far).as_py():
                return True
        return False

    def _has_remark_at_an_end(self, table: pa.Table) -> bool:
        """Say whether the first or the last row may be a rule or a remark."""
        for row in (0, -1):
            anchor = str(table.column(self._header.anchor)[row])
            first_cell = str(table.column(0)[row].as_py())
            if _is_rule(anchor) or _REMARK.match(first_cell):
                return True
        return False

    def _skips(self, line: int, cells: list[str]) -> bool:
        """Say whether a row is left out as spacing, a repeat of the header or a remark, and note the last two."""
        anchor = cells[self._header.anchor] if self._header.anchor < len(cells) else ""
        repeats_header = self._repeats_header(anchor, cells)
        is_complete = anchor[-1:].isdigit() and "" not in cells and len(cells) >= self._fewest_cells
        if is_complete and not repeats_header:
            return False
        if not any(cell.strip() for cell in cells) or all(_is_rule(cell) for cell in cells if cell):
            return True
        if repeats_header:
            self._note("skipped a repeat of the header")
            return True
        if not self._is_remark(line, cells):
            return False
        if cells[0].startswith("#"):
            self._note("skipped comment lines that start with #")
        elif self._footer is None:
            self._footer = Row(line, cells)
            self._note(f"skipped the footer from line {line:,} on ({shown(first_filled(cells))})")
        return True

    def _repeats_header(self, anchor: str, cells: list[str]) -> bool:
        if anchor.strip().casefold() != self._folded_anchor:
            return False
        return [fold(cell) for cell in cells if cell] == [fold(name) for name in self.names]

    def _is_remark(self, line: int, cells: list[str]) -> bool:
        """Say whether a row is a remark. A row that lost its value must not pass for one, so it must read like one."""
        has_number = any(looks_like_number(cells[position]) for position in self._numbers if position < len(cells))
        if len(self.names) == 1 or has_number:
            return False
        first_cell = first_filled(cells)
        is_apart = line > self._last_data_line + 1
        is_in_footer = self._footer is not None
        if filled(cells) >= len(self.names) and not (self._numbers and is_apart):
            return False
        if _REMARK.match(first_cell):
            return filled(cells) == 1 or is_apart or first_cell.startswith("# ")
        if filled(cells) > 1:
            return is_in_footer and len(cells) < self._fewest_cells
        is_prose = len(first_cell.split()) >= _SENTENCE_WORDS or bool(_HEADING.match(first_cell))
        return is_in_footer or (is_apart and is_prose)

    def _check_no_footer_above(self, line: int) -> None:
        if self._footer:
            raise Refused(
                f"{self._what} has text that is not a row on line {self._footer.line:,} "
                f"({shown(first_filled(self._footer.cells))}), and more rows below it, on line {line:,}. "
                "Keep one table in a file, with nothing between its rows."
            )

    def _check_width(self, line: int, cells: list[str], first_row_width: int) -> None:
        """Refuse a row of text that has too few cells or too many."""
        width = len(self._header.names)
        # A stray delimiter in `1,5` pushes the 5 into the next column, and an empty last cell off the end.
        is_longer = len(cells) > max(width, first_row_width)
        has_split_number = is_longer and not self._is_wide and cells[self._header.anchor + 1].isdigit()
        if len(cells) < self._fewest_cells or any(cells[width:]) or has_split_number:
            raise Refused(
                f"{self._what} has {counted(len(cells), 'cell')} on line {line:,} ({shown(' | '.join(cells))}), "
                f"but its header has {width:,}. Complete the row, and put quotes around a label or number "
                "that holds the delimiter."
            )

    def _check_unnamed_cells(self, line: int, cells: list[str]) -> None:
        """Refuse a cell under no name, unless it is a row number to the left of the table."""
        for position in self._unnamed_among(len(cells)):
            cell = cells[position]
            if not cell.strip():
                continue
            if position > self._named[0] or not cell.isdecimal():
                raise Refused(
                    f"{self._what} holds {shown(cell)} on line {line:,}, in column {position + 1}, which "
                    f"has no name in the header on line {self._header.line:,}. Name the column, or delete it."
                )
            self._note_index()
