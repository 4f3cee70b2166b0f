"""Turns a file's bytes into UTF-8, a block at a time. charset_normalizer says which encoding they are in."""

import codecs
import math
import re
from collections.abc import Iterator
from itertools import chain

from reconciliation.errors import Refused
from reconciliation.sources.sheets.lines import count_bytes

_WITH_MARK = ["utf_16", "utf_32"]  # the library takes these only after a byte-order mark
_WITHOUT_ZEROS = ["utf_8", "cp1252"]
_WITH_ZEROS = ["utf_16_le", "utf_16_be"]  # a delimiter or a line end has a zero byte
_ZERO_IN_FIRST_LINE = re.compile(rb"[^\r\n\0]*+[\r\n]?\0")
_MOST_CHAOS = 0.4  # the library's score as Windows-1252: three rows of Finnish get 0.32, and of Russian 0.75
_SAMPLE_BYTES = 2**16  # past the block that has the first byte outside ASCII


def utf8_blocks(what: str, blocks: Iterator[bytes], stated: str | None, notes: list[str]) -> Iterator[bytes]:
    """Yield the same text as UTF-8. `stated` is the plan's `encoding`, and only a byte-order mark overrules it.

    Every block is decoded strictly, so bytes that do not fit the encoding are refused however late they come.
    """
    block = next(blocks, b"")
    has_zeros = bool(_ZERO_IN_FIRST_LINE.match(block))
    line = 1
    if stated is None and not has_zeros:
        # ASCII reads alike in UTF-8 and Windows-1252, so the question waits for the first other byte.
        while block and block.isascii():
            line += count_bytes(block, "\n")
            yield block
            block = next(blocks, b"")
    if not block:
        return

    sample_bytes = len(block) + _SAMPLE_BYTES
    while len(block) <= sample_bytes and (following := next(blocks, b"")):
        block += following
    encoding = _encoding_of(what, _whole_characters(block, sample_bytes), stated, has_zeros)
    if encoding == "cp1252" and stated is None:
        notes.append(f"{what} is not UTF-8, and was read as Windows-1252. If its labels look wrong, set `encoding`.")
    yield from _recoded(what, chain([block], blocks), encoding, line)


def _encoding_of(what: str, sample: bytes, stated: str | None, has_zeros: bool) -> str:
    """Ask the library for the encoding of a sample, and refuse the file if it finds none."""
    from charset_normalizer import from_bytes

    candidates = _WITH_MARK + (_WITH_ZEROS if has_zeros else _WITHOUT_ZEROS)
    # The scores are made for prose: in a short table, `â‚¬` beats `€`. So valid UTF-8 wins, whatever its score.
    matches = from_bytes(sample, cp_isolation=candidates, threshold=math.inf, preemptive_behaviour=False)
    match = next((match for match in matches if match.encoding == "utf_8"), matches.best())

    if stated and not (match and match.bom):
        return stated
    if match is None or (match.encoding == "cp1252" and match.chaos > _MOST_CHAOS):
        raise Refused(
            f"{what} is not text in UTF-8, UTF-16 or Western Windows-1252. "
            "Save it as UTF-8, or set its `encoding` (cp1252, cp1250, cp1251, cp850, shift_jis, ...)."
        )
    return codecs.lookup(match.encoding).name


def _whole_characters(data: bytes, size: int) -> bytes:
    """Return at most `size` bytes from the start, without cutting a character in two.

    Two ASCII bytes at a multiple of four begin a character in every candidate encoding.
    """
    if len(data) <= size:
        return data
    end = size - size % 4
    while end and not data[end : end + 2].isascii():
        end -= 4
    return data[:end]


def _recoded(what: str, blocks: Iterator[bytes], encoding: str, line: int) -> Iterator[bytes]:
    """Yield blocks of a known encoding as UTF-8. `line` is the number of their first line."""
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for block in blocks:
            text = decoder.decode(block)
            line += text.count("\n")
            yield text.encode()
        yield decoder.decode(b"", final=True).encode()
    except UnicodeError as error:
        if isinstance(error, UnicodeDecodeError):
            line += error.object[: error.start].count(b"\n")
        raise Refused(
            f"{what} is not valid {encoding} on line {line:,}. Save all of it as UTF-8, or set its `encoding`."
        ) from None
