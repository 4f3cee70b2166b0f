"""Has Arrow parse delimited text: as columns where it is regular, and else as rows of any width."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from reconciliation.errors import Refused
from reconciliation.limits import COLUMNS
from reconciliation.sources.parts import LABELS
from reconciliation.sources.sheets.header import Row
from reconciliation.sources.sheets.lines import count_bytes
from reconciliation.sources.sheets.values import may_hold
from reconciliation.text import shown

_END_ROW = "end\n"  # Arrow lets a file's last quote stay open. Such a quote takes in this row, and so shows
_MOST_CELLS = 2**15  # in a row, empty ones too: twice as many as a worksheet has


class ParsedRows(NamedTuple):
    """These are the rows of some text, up to the first one that leaves a quote open."""

    rows: list[Row]
    open_line: int | None  # the number of the line on which that one starts


def line_after(row: Row) -> int:
    """Return the number of the line below a row, whose quoted cells may take several."""
    return row.line + 1 + sum(cell.count("\n") for cell in row.cells)


class Dialect:
    """Parses text with one delimiter. Spaces that pad a delimiter go, and those inside quotes stay."""

    def __init__(self, what: str, delimiter: str) -> None:
        self._what = what
        self.delimiter = delimiter
        self._padding = " \t".replace(delimiter, "")

        pad = f"[{self._padding}]"
        separators = re.escape(delimiter) + r"\n"
        cell_start = f"(?<![^{separators}])"
        quoted = '"(?:[^"]++|"")*+"'
        # Arrow keeps padding, and takes a quote after it for an ordinary character. So the padding goes first.
        self._padding_outside_quotes = re.compile(
            f"{cell_start}(?:{pad}*+({quoted})|{pad}++)|{pad}(?<!{pad}{pad}){pad}*+(?=[{separators}])"
        )
        self._opening_quote = re.compile(f'{cell_start}{pad}*+"'.encode())

    def regular_table(self, text: bytes, lines: int, is_label: list[bool]) -> pa.Table | None:
        """Return the cells as columns, if each line is a row and all are equally wide. Labels come as dictionaries."""
        types = [LABELS if label else pa.string() for label in is_label]
        has_quotes = b'"' in text
        first_line_delimiters = text.count(self.delimiter.encode(), 0, text.find(b"\n"))
        if not has_quotes and first_line_delimiters == len(types):
            types.append(pa.string())  # a delimiter at the end of each row, but not of the header
        try:
            table = self._read(text, types, has_quotes)
        except pa.ArrowInvalid:
            return None
        if len(table) != lines:
            return None
        if not has_quotes and not any(pad.encode() in text for pad in self._padding):
            return table

        columns = []
        for chunked in table.columns:
            column = chunked.chunk(0) if chunked.num_chunks == 1 else chunked.combine_chunks()
            trimmed = _trimmed(column, self._padding + "\n")
            if has_quotes and trimmed is not column:  # Arrow does not say whether a space was inside quotes
                return None
            columns.append(trimmed)
        return pa.table(columns, table.column_names)

    def rows(self, text: str, first_line: int) -> Iterator[Row]:
        """Yield each row that is not an empty line. A quote that is not closed in its own row is refused."""
        has_quotes = '"' in text
        rows, open_line = self._parse(text, first_line, has_quotes)
        for row in rows:
            if has_quotes and self._swallows_rows(row.cells):
                raise self.open_quote(row.line, _from_line(text, row.line - first_line))
            yield row
        if open_line is not None:
            raise self.open_quote(open_line, _from_line(text, open_line - first_line))

    def lenient_rows(self, text: str, first_line: int) -> list[Row]:
        """Return the rows, with a quote that is never closed as an ordinary character, since a title may have one."""
        rows: list[Row] = []
        while True:
            parsed = self._parse(text, first_line, has_quotes='"' in text)
            rows += parsed.rows
            if parsed.open_line is None:
                return rows
            line, _, text = _from_line(text, parsed.open_line - first_line).partition("\n")
            rows += self._parse(line + "\n", parsed.open_line, has_quotes=False).rows
            first_line = parsed.open_line + 1

    def end_of_rows(self, block: bytes) -> int:
        """Return where the last row ends that this block of lines holds whole."""
        if b'"' not in block or count_bytes(block, '"') % 2 == 0 or not self._opening_quote.search(block):
            return len(block)
        open_line = self._parse(block.decode(), 0, has_quotes=True).open_line
        if open_line is None:
            return len(block)
        return len(block) - len(block.split(b"\n", open_line)[-1])

    def open_quote(self, line: int, text: str) -> Refused:
        """Return the refusal of a quote that is left open on this line, with which `text` starts."""
        first_line = text.partition("\n")[0]
        return Refused(
            f"{self._what} opens a quote on line {line:,} ({shown(first_line)}) and does not close it in that row. "
            'Close it, and write a quote inside a quoted label twice: "12"" pipe".'
        )

    def _parse(self, text: str, first_line: int, has_quotes: bool) -> ParsedRows:
        """Parse whole lines, and number each row by its first line."""
        if any(pad in text for pad in self._padding):
            text = self._padding_outside_quotes.sub(r"\1", text)
        lines = text.split("\n")[:-1]
        usual_width = lines[len(lines) // 2].count(self.delimiter) + 1 if lines else 1
        # The last row is the end row, or else the one whose open quote took that in.
        closed_rows = self._cells(text + _END_ROW, min(usual_width, COLUMNS), has_quotes)[:-1]

        rows = []
        index = 0
        for cells in closed_rows:
            while not lines[index]:  # Arrow skips empty lines
                index += 1
            row = Row(first_line + index, cells)
            rows.append(row)
            index = line_after(row) - first_line if '"' in lines[index] else index + 1
        while index < len(lines) and not lines[index]:
            index += 1
        return ParsedRows(rows, first_line + index if index < len(lines) else None)

    def _cells(self, text: str, usual_width: int, has_quotes: bool) -> list[list[str]]:
        """Return the cells of every row, in order.

        Arrow reads rows of one width, and hands back the others. Those are then read together, width by width.
        """
        others_by_width: defaultdict[int, list[csv.InvalidRow]] = defaultdict(list)

        def set_aside(row: csv.InvalidRow) -> str:
            others_by_width[row.actual_columns].append(row)
            return "skip"

        usual_rows = _as_rows(self._read(text.encode(), [pa.string()] * usual_width, has_quotes, set_aside))
        others_by_number = {}
        for width, others in others_by_width.items():
            if width > _MOST_CELLS:
                raise Refused(
                    f"{self._what} has {width:,} columns; the limit is {COLUMNS:,}. Deliver one row for each key."
                )
            same_width = "".join(row.text + "\n" for row in others)
            table = self._read(same_width.encode(), [pa.string()] * width, has_quotes)
            for row, cells in zip(others, _as_rows(table), strict=True):
                others_by_number[row.number] = cells

        count = len(usual_rows) + len(others_by_number)
        remaining = iter(usual_rows)
        return [others_by_number.get(number) or next(remaining) for number in range(1, count + 1)]

    def _read(
        self,
        text: bytes,
        types: list[pa.DataType],
        has_quotes: bool,
        on_other_width: Callable[[csv.InvalidRow], str] | None = None,
    ) -> pa.Table:
        names = [str(position) for position in range(len(types))]
        return csv.read_csv(
            pa.py_buffer(text),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 1),
            csv.ParseOptions(
                delimiter=self.delimiter,
                quote_char='"' if has_quotes else False,
                newlines_in_values=has_quotes,
                invalid_row_handler=on_other_width,
            ),
            csv.ConvertOptions(column_types=dict(zip(names, types)), check_utf8=False, null_values=[]),
        )

    def _swallows_rows(self, cells: list[str]) -> bool:
        """Say whether two stray quotes made one cell of all the rows between them, which leaves the right width.

        The lines `A,"a,1` and `A,c",3` give three cells. The middle one starts with the rest of a row, `a,1`, and ends
        with the start of one, `A,c`.
        """
        if len(cells) == 1:
            return False
        for position, cell in enumerate(cells):
            if "\n" not in cell:
                continue
            lines = cell.split("\n")
            ends_a_row = lines[0].count(self.delimiter) == len(cells) - 1 - position
            starts_a_row = lines[-1].count(self.delimiter) == position
            if ends_a_row and starts_a_row:
                return True
        return False


def _as_rows(table: pa.Table) -> list[list[str]]:
    columns = [column.to_pylist() for column in table.columns]
    return [list(cells) for cells in zip(*columns)]


def _from_line(text: str, skipped: int) -> str:
    """Return the text without its first few lines."""
    return text.split("\n", skipped)[-1]


def _trimmed(column: pa.Array, padding: str) -> pa.Array:
    """Strip the padding from a column's cells. A column that has none is returned itself."""
    is_dictionary = column.type == LABELS
    cells = column.dictionary if is_dictionary else column
    if not any(may_hold(cells, pad) for pad in padding):
        return column
    bare = pc.ascii_trim(cells, padding)
    if pc.sum(pc.binary_length(bare)) == pc.sum(pc.binary_length(cells)):
        return column
    if is_dictionary:
        return bare.take(column.indices).dictionary_encode()
    return bare
