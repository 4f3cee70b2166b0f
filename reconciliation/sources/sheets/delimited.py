"""Delimited text. Arrow parses each block of regular rows; a block with anything else is split line by line."""

import operator
import re
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, islice
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from reconciliation import limits
from reconciliation.errors import Refused
from reconciliation.plan import File
from reconciliation.sources.parts import LABELS
from reconciliation.sources.roles import Roles
from reconciliation.sources.sheets.body import Batch, Body, Sheet
from reconciliation.sources.sheets.decoding import count_bytes, utf8_blocks
from reconciliation.sources.sheets.header import (
    HEAD_ROWS,
    Row,
    checked_header,
    filled,
    find_header,
    likely_header,
    no_header,
)
from reconciliation.sources.sheets.stacked import with_joined_header
from reconciliation.sources.sheets.values import may_hold
from reconciliation.sources.unpacking import Content
from reconciliation.text import shown

_DELIMITERS = ",;\t|"
_DECLARED = re.compile(rb'"?sep=([\t -!#-~])"?[,;\t ]*\n', re.IGNORECASE)
_EMPTY_LINES = re.compile(r"\n+")
_HEAD_BYTES = 2 * limits.LINE_BYTES


class _Block(NamedTuple):
    text: bytes
    line: int  # its first
    lines: int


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
        if b'"' not in block or count_bytes(block, '"') % 2 == 0:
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
            yield Row(line, cells), end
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


def read_delimited(
    what: str, content: Content, file: File, roles: Roles | None, notes: list[str], threads: int
) -> Sheet:
    blocks = utf8_blocks(what, content.blocks, file.encoding, notes)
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
    is_label = [
        bool(name) and at != header.anchor and not (roles is None or roles.is_number(name))
        for at, name in enumerate(header.names)
    ]
    batches = _batches(_whole_rows(blocks, line + consumed.count("\n"), splitter), splitter, body, is_label, threads)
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


def _whole_rows(blocks: Iterator[bytes], line: int, splitter: Splitter) -> Iterator[_Block]:
    rest = b""
    for block in blocks:
        block = rest + block
        end = splitter.end_of_rows(block)
        block, rest = block[:end], block[end:]
        yield _Block(block, line, count := count_bytes(block, "\n"))
        line += count
        if len(rest) > limits.LINE_BYTES:
            break
    if rest:
        raise splitter.open_quote(line, rest.partition(b"\n")[0].decode())


def _batches(
    blocks: Iterator[_Block], splitter: Splitter, body: Body, is_label: list[bool], threads: int
) -> Iterator[Batch]:
    """Blocks are parsed a few ahead, beside whatever the caller does with each batch."""
    pool = ThreadPoolExecutor(threads)
    try:
        parsing = ((block, pool.submit(_parsed, block, splitter, is_label)) for block in blocks)
        waiting = deque(islice(parsing, threads + 1))
        while waiting:
            block, parsed = waiting.popleft()
            if (table := parsed.result()) and (batch := body.regular(table, block.line)):
                yield batch
            else:
                yield from body.batches(row for row, _ in splitter.rows(block.text.decode(), block.line))
            waiting.extend(islice(parsing, 1))
    finally:
        pool.shutdown(cancel_futures=True)


def _parsed(block: _Block, splitter: Splitter, is_label: list[bool]) -> pa.Table | None:
    """The block's cells, if each line is a row and all are equally wide. Labels come as dictionaries."""
    text, kinds = block.text, [LABELS if label else pa.string() for label in is_label]
    has_quotes = b'"' in text
    if not has_quotes and text.count(splitter.delimiter.encode(), 0, text.find(b"\n")) == len(kinds):
        kinds.append(pa.string())  # a delimiter at the end of each row, but not of the header
    names = [str(position) for position in range(len(kinds))]
    try:
        table = csv.read_csv(
            pa.py_buffer(text),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 1),
            csv.ParseOptions(
                delimiter=splitter.delimiter, quote_char=has_quotes and '"', newlines_in_values=has_quotes
            ),
            csv.ConvertOptions(column_types=dict(zip(names, kinds)), check_utf8=False, null_values=[]),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != block.lines:
        return None
    if not has_quotes and not any(pad.encode() in text for pad in splitter.padding):
        return table
    columns = [column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table.columns]
    trimmed = [_trimmed(column, splitter.padding + "\n") for column in columns]
    # Arrow does not say whether a space was inside quotes.
    return None if has_quotes and any(map(operator.is_not, trimmed, columns)) else pa.table(trimmed, names)


def _trimmed(column: pa.Array, padding: str) -> pa.Array:
    """The column itself, if it has no padding."""
    cells = column.dictionary if column.type == LABELS else column
    if not any(may_hold(cells, pad) for pad in padding):
        return column
    if pc.sum(pc.binary_length(bare := pc.ascii_trim(cells, padding))) == pc.sum(pc.binary_length(cells)):
        return column
    return bare.take(column.indices).dictionary_encode() if column.type == LABELS else bare
