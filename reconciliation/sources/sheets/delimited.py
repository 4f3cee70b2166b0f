"""Reads delimited text as a sheet: finds its delimiter and its header, and then parses it block by block."""

import re
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice
from typing import NamedTuple

import pyarrow as pa

from reconciliation.errors import Refused
from reconciliation.limits import LINE_BYTES
from reconciliation.plan import File
from reconciliation.sources.formats import FORMATS_READ, is_named_otherwise
from reconciliation.sources.roles import Roles
from reconciliation.sources.sheets.body import Batch, Body, Sheet
from reconciliation.sources.sheets.decoding import utf8_blocks
from reconciliation.sources.sheets.dialect import Dialect, line_after
from reconciliation.sources.sheets.escapes import with_doubled_quotes
from reconciliation.sources.sheets.header import (
    HEAD_ROWS,
    Header,
    Row,
    checked_header,
    filled,
    find_header,
    likely_header,
    no_header,
)
from reconciliation.sources.sheets.lines import count_bytes, line_blocks
from reconciliation.sources.sheets.stacked import with_joined_header
from reconciliation.sources.unpacking import Content

_DELIMITERS = ",;\t|"
_DECLARED_DELIMITER = re.compile(rb'"?sep=([\t -!#-~])"?[,;\t ]*\n', re.IGNORECASE)  # Excel's first line
_HEAD_BYTES = 2 * LINE_BYTES
# This takes twice as many lines as rows are needed, since a row may have several. Empty lines do not count.
_HEAD_LINES = re.compile(rb"(?:\n*+[^\n]++\n){0,%d}" % (2 * HEAD_ROWS))


class _Block(NamedTuple):
    """A block is some whole rows of the file."""

    text: bytes
    first_line: int
    lines: int


class _Merit(NamedTuple):
    """This says how well a delimiter suits a file's first rows. Earlier fields count for more."""

    shows_header: bool
    has_several_columns: bool
    rows_as_wide_as_header: int
    named_columns: int


def read_delimited(
    what: str, content: Content, file: File, roles: Roles | None, notes: list[str], threads: int
) -> Sheet:
    """Find the header now, and return a sheet whose rows are parsed as they are asked for."""
    blocks = line_blocks(what, utf8_blocks(what, content.blocks, file.encoding, notes))
    head = b""
    while len(head) < _HEAD_BYTES and (block := next(blocks, None)):
        head += block

    delimiters = file.delimiter or _DELIMITERS
    first_line = 1
    if declared := _DECLARED_DELIMITER.match(head):
        delimiters = file.delimiter or declared[1].decode()
        first_line = 2
        head = head[declared.end() :]

    dialect, first_rows = _best_dialect(what, head, first_line, delimiters, roles)
    joined_rows = with_joined_header(first_rows, roles)
    header_row = find_header(joined_rows, roles)
    if header_row is None:
        refusal = no_header(what, joined_rows, roles)
        if joined_rows and is_named_otherwise(content.name):  # such as JSON, or a web page saved as .xls
            raise Refused(f"{refusal} It was read as delimited text. {FORMATS_READ}")
        raise refusal
    header = checked_header(what, joined_rows, header_row, roles, notes)

    body_line = line_after(next(row for row in first_rows if row.line == header.line))
    below_header = head.split(b"\n", body_line - first_line)[-1]
    body = Body(what, header, roles, notes)
    body_blocks = with_doubled_quotes(chain([below_header], blocks), dialect.delimiter)
    row_blocks = _row_blocks(body_blocks, body_line, dialect)
    batches = _batches(row_blocks, dialect, body, _label_columns(header, roles), threads)
    return Sheet(body.names, batches, point_is_usual=dialect.delimiter == ",", captions=header.captions)


def _best_dialect(
    what: str, head: bytes, first_line: int, delimiters: str, roles: Roles | None
) -> tuple[Dialect, list[Row]]:
    """Try each delimiter on the start of a file. Return the one of most merit, and the first rows that it gives."""
    first_lines = _HEAD_LINES.match(head, 0, _HEAD_BYTES)
    text = first_lines[0].decode() if first_lines else ""
    rows_by_dialect = {}
    for delimiter in delimiters:
        dialect = Dialect(what, delimiter)
        rows_by_dialect[dialect] = dialect.lenient_rows(text, first_line)[:HEAD_ROWS]
    best = max(rows_by_dialect, key=lambda dialect: _merit(rows_by_dialect[dialect], roles))
    return best, rows_by_dialect[best]


def _merit(first_rows: list[Row], roles: Roles | None) -> _Merit:
    rows = with_joined_header(first_rows, roles)
    expected_header = find_header(rows, roles)
    header = expected_header or likely_header(rows) or Row(0, [])
    return _Merit(
        shows_header=expected_header is not None,
        has_several_columns=filled(header.cells) > 1,
        rows_as_wide_as_header=sum(len(row.cells) == len(header.cells) for row in rows if row.line > header.line),
        named_columns=filled(header.cells),
    )


def _label_columns(header: Header, roles: Roles | None) -> list[bool]:
    """Say for each column whether to read it as a dictionary. Without a plan, any column may hold numbers."""
    if roles is None:
        return [False] * len(header.names)
    return [
        bool(name) and position != header.anchor and not roles.is_number(name)
        for position, name in enumerate(header.names)
    ]


def _row_blocks(blocks: Iterator[bytes], line: int, dialect: Dialect) -> Iterator[_Block]:
    """Turn blocks of whole lines into blocks of whole rows, since a quoted cell may hold a line end."""
    unfinished = b""
    for block in blocks:
        text = unfinished + block
        end = dialect.end_of_rows(text)
        whole_rows = text[:end]
        unfinished = text[end:]
        lines = count_bytes(whole_rows, "\n")
        yield _Block(whole_rows, line, lines)
        line += lines
        if len(unfinished) > LINE_BYTES:
            break
    if unfinished:
        raise dialect.open_quote(line, unfinished.decode())


def _batches(
    blocks: Iterator[_Block], dialect: Dialect, body: Body, is_label: list[bool], threads: int
) -> Iterator[Batch]:
    """Yield the rows of data. Blocks are parsed a few ahead, beside whatever the caller does with each batch."""
    pool = ThreadPoolExecutor(threads)
    waiting: deque[tuple[_Block, Future[pa.Table | None]]] = deque()

    def start_parsing(count: int) -> None:
        for block in islice(blocks, count):
            waiting.append((block, pool.submit(dialect.regular_table, block.text, block.lines, is_label)))

    try:
        start_parsing(threads + 1)
        while waiting:
            block, parsing = waiting.popleft()
            table = parsing.result()
            batch = body.regular(table, block.first_line) if table else None
            if batch:
                yield batch
            else:
                yield from body.batches(dialect.rows(block.text.decode(), block.first_line))
            start_parsing(1)
    finally:
        pool.shutdown(cancel_futures=True)
