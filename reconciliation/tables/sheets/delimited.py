"""Delimited text. Arrow parses each block of regular rows; a block with anything else is split line by line."""

import re
from collections.abc import Iterator
from itertools import chain, islice

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from reconciliation import limits
from reconciliation.errors import Refused
from reconciliation.plan import File
from reconciliation.tables.roles import Roles
from reconciliation.tables.sheets.body import Batch, Body, Sheet
from reconciliation.tables.sheets.decoding import utf8_blocks
from reconciliation.tables.sheets.header import (
    HEAD_ROWS,
    Row,
    checked_header,
    filled,
    find_header,
    likely_header,
    no_header,
)
from reconciliation.tables.sheets.stacked import with_joined_header
from reconciliation.text import shown

_DELIMITERS = ",;\t|"
_DECLARED = re.compile(rb'"?sep=([\t -!#-~])"?[,;\t ]*\n', re.IGNORECASE)
_EMPTY_LINES = re.compile(r"\n+")
_HEAD_BYTES = 2 * limits.LINE_BYTES


class Splitter:
    """Cells from text. Spaces that pad a delimiter go, and those inside quotes stay."""

    def __init__(self, what: str, delimiter: str) -> None:
        self._what, self.delimiter = what, delimiter
        self.padding = " \t".replace(delimiter, "")
        mark, pad = re.escape(delimiter), f"[{self.padding}]*+"
        cell = rf'{pad}(?:"((?:[^"]++|"")*+)"|(?!"))([^{mark}\n]*+)'
        self._cell = re.compile(rf"{cell}([{mark}\n])")
        bare = rf'{pad}(?:"(?:[^"]++|"")*+"|(?!"))[^{mark}\n]*+'
        self._whole_rows = re.compile(rf"(?:{bare}(?:{mark}{bare})*+\n)*+".encode())

    def end_of_rows(self, block: bytes) -> int:
        """Where the last row ends that this block holds whole."""
        if b'"' not in block or block.count(b'"') % 2 == 0:
            return len(block)
        rows = self._whole_rows.match(block)
        return rows.end() if rows else 0

    def rows(self, text: str, line: int, lenient: bool = False) -> Iterator[tuple[Row, int]]:
        """Each row that is not an empty line, and the position after it."""
        start = 0
        while (end := text.find("\n", start) + 1) > 0:
            if empty := _EMPTY_LINES.match(text, start):
                start, line = empty.end(), line + empty.end() - start
                continue
            plain = text[start : end - 1]
            quoted = self._quoted(text, start) if '"' in plain else None
            if quoted:
                cells, end = quoted
            elif '"' in plain and not lenient:
                raise self.open_quote(line, plain)
            else:
                cells = [cell.strip(self.padding) for cell in plain.split(self.delimiter)]
            breaks = text.count("\n", start, end) if quoted else 1
            if breaks > 1 and not lenient and self._swallows_rows(cells):
                raise self.open_quote(line, plain)
            yield (line, cells), end
            start, line = end, line + breaks

    def _quoted(self, text: str, position: int) -> tuple[list[str], int] | None:
        cells = []
        while cell := self._cell.match(text, position):
            inside, outside, after = cell.groups("")
            cells.append(inside.replace('""', '"') + outside.rstrip(self.padding))
            position = cell.end()
            if after == "\n":
                return cells, position
        return None

    def _swallows_rows(self, cells: list[str]) -> bool:
        """Two stray quotes make one cell of all the rows between them, and the result has the right width."""
        for position, cell in enumerate(cells):
            first, *later = cell.split("\n")
            marks = first.count(self.delimiter), later[-1].count(self.delimiter) if later else -1
            if marks == (len(cells) - 1 - position, position) and len(cells) > 1:
                return True
        return False

    def open_quote(self, line: int, text: str) -> Refused:
        return Refused(
            f"{self._what} opens a quote on line {line:,} ({shown(text)}) and does not close it in that row. "
            'Close it, and write a quote inside a quoted label twice: "12"" pipe".'
        )


def read_delimited(what: str, content: Iterator[bytes], file: File, roles: Roles | None, notes: list[str]) -> Sheet:
    blocks = utf8_blocks(what, content, file.encoding, notes)
    head = b""
    while len(head) < _HEAD_BYTES and (block := next(blocks, None)):
        head += block
    delimiters, line = file.delimiter or _DELIMITERS, 1
    if declared := _DECLARED.match(head):
        delimiters, line, head = file.delimiter or declared[1].decode(), 2, head[declared.end() :]
    text = head[: head.rfind(b"\n", 0, _HEAD_BYTES) + 1].decode()
    splitter, ends = _best_split(what, text, line, delimiters, roles)
    rows = with_joined_header([row for row, _ in ends], roles)
    found = find_header(rows, roles)
    if found is None:
        raise no_header(what, rows, roles)
    header = checked_header(what, rows, found, roles, notes)
    body = Body(what, header, roles, notes)
    consumed = text[: next(end for row, end in ends if row[0] == header.line)]
    blocks = chain([head[len(consumed.encode()) :]], blocks)
    batches = _batches(blocks, line + consumed.count("\n"), splitter, body, len(found[1]))
    return Sheet(body.names, batches, splitter.delimiter == ",", header.captions)


def _best_split(
    what: str, text: str, line: int, delimiters: str, roles: Roles | None
) -> tuple[Splitter, list[tuple[Row, int]]]:
    """The delimiter that shows the expected header, with the most rows of that header's width below it."""

    def merit(split: tuple[Splitter, list[tuple[Row, int]]]) -> tuple[bool, bool, int, int]:
        rows = with_joined_header([row for row, _ in split[1]], roles)
        found = find_header(rows, roles)
        header_line, names = found or likely_header(rows) or (0, [])
        fitting = sum(len(cells) == len(names) for line, cells in rows if line > header_line)
        return found is not None, filled(names) > 1, fitting, filled(names)

    splitters = [Splitter(what, delimiter) for delimiter in delimiters]
    return max(((each, list(islice(each.rows(text, line, lenient=True), HEAD_ROWS))) for each in splitters), key=merit)


def _batches(blocks: Iterator[bytes], line: int, splitter: Splitter, body: Body, width: int) -> Iterator[Batch]:
    rest = b""
    for block in blocks:
        block = rest + block
        end = splitter.end_of_rows(block)
        block, rest = block[:end], block[end:]
        count = block.count(b"\n")
        table = _parsed(block, count, splitter, width)
        if table and (batch := body.regular(table, line)):
            yield batch
        else:
            yield from body.batches(row for row, _ in splitter.rows(block.decode(), line))
        line += count
        if len(rest) > limits.LINE_BYTES:
            break
    if rest:
        raise splitter.open_quote(line, rest.partition(b"\n")[0].decode())


def _parsed(block: bytes, lines: int, splitter: Splitter, width: int) -> pa.Table | None:
    """The block's cells, if each line is a row and all are equally wide."""
    has_quotes = b'"' in block
    if not has_quotes and block.partition(b"\n")[0].count(splitter.delimiter.encode()) == width:
        width += 1  # a delimiter at the end of each row, but not of the header
    names = [str(position) for position in range(width)]
    try:
        table = csv.read_csv(
            pa.py_buffer(block),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(block) + 1),
            csv.ParseOptions(delimiter=splitter.delimiter, newlines_in_values=True),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False, null_values=[]),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != lines:
        return None
    if not has_quotes and not any(pad.encode() in block for pad in splitter.padding):
        return table
    trimmed = pa.table([pc.ascii_trim(column, splitter.padding + "\n") for column in table.columns], names)
    # Arrow does not say whether a space was inside quotes.
    return None if has_quotes and not trimmed.equals(table) else trimmed
