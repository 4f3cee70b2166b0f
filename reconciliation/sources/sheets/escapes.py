r"""Respells quotes as Spark and Hive write them inside a quoted cell, `"12\" pipe"`, in the usual way: `"12"" pipe"`.

The usual way also allows `"C:\temp\"`. So backslashes count as escapes only once some cell has no other reading.
"""

import re
from collections.abc import Iterator


def with_doubled_quotes(blocks: Iterator[bytes], delimiter: str) -> Iterator[bytes]:
    """Yield the same blocks of whole lines."""
    separators = re.escape(delimiter).encode() + rb"\n"
    usual = rb'"(?:[^"]++|"")*+"'
    escaped = rb'"(?P<escaped>(?:[^"\\]++|\\.)*+)"'

    def cell(*spellings: bytes) -> re.Pattern[bytes]:
        return re.compile(rb"(?<![^%b]) *+(?:%b) *+(?=[%b])" % (separators, b"|".join(spellings), separators))

    usual_first = cell(usual, escaped)
    escaped_first = cell(escaped, usual)
    has_escapes = False
    for block in blocks:
        if not has_escapes and b'\\"' in block:
            has_escapes = any(match["escaped"] is not None for match in usual_first.finditer(block))
        yield escaped_first.sub(_respelt, block) if has_escapes and b"\\" in block else block


def _respelt(cell: re.Match[bytes]) -> bytes:
    if cell["escaped"] is None:
        return cell[0]
    return b'"%b"' % re.sub(rb'\\(["\\])', rb"\1", cell["escaped"]).replace(b'"', b'""')
