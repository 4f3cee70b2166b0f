"""Cuts UTF-8 text into blocks of whole lines, each ended by `\\n` alone."""

import codecs
from collections.abc import Iterator

import numpy as np

from reconciliation.errors import Refused
from reconciliation.limits import LINE_BYTES
from reconciliation.sources.unpacking import cut_short
from reconciliation.text import byte_size

_FILE_ENDINGS = b"\r\x1a"  # DOS ends a file with Ctrl-Z


def line_blocks(what: str, blocks: Iterator[bytes]) -> Iterator[bytes]:
    """Yield the same text in blocks that each end a line. A line that is too long, or a zero byte, is refused."""
    unfinished = b""
    for block in blocks:
        lines, unfinished = _cut_after_last_line(unfinished, block)
        _check_line_lengths(what, lines)
        if unfinished.endswith(b"\0\0"):
            raise cut_short(what)
        _check_line_lengths(what, unfinished)
        if lines:
            yield _plain_text(what, lines)
    last_line = unfinished.rstrip(_FILE_ENDINGS)
    if last_line.endswith(b"\0") and last_line != b"\0":  # one alone, after a whole line, is how C ends a text
        raise cut_short(what)
    if last_line.strip(b"\0"):
        yield _plain_text(what, last_line + b"\n")


def count_bytes(block: bytes, character: str) -> int:
    """Count an ASCII character, several times as fast as `bytes.count` does, and without the GIL."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord(character)))


def _cut_after_last_line(unfinished: bytes, block: bytes) -> tuple[bytes, bytes]:
    """Join an unfinished line to the next block. Return the whole lines, and what is still unfinished."""
    if b"\r" not in block and b"\r" not in unfinished:
        end = block.rfind(b"\n") + 1
        if end:
            return b"".join([unfinished, memoryview(block)[:end]]), block[end:]  # one copy only

    text = unfinished + block
    # A \r at the very end waits, since its \n may be in the next block. A line end has at most two.
    settled = len(text.rstrip(b"\r"))
    waiting = text[settled : settled + 2]
    text = _with_newlines(text[:settled])
    end = text.rfind(b"\n") + 1
    return text[:end], text[end:] + waiting


def _with_newlines(block: bytes) -> bytes:
    """Replace each kind of line end by `\\n`."""
    if b"\r" not in block:
        return block
    data = np.frombuffer(block, np.uint8)
    after_returns = data.take(np.flatnonzero(data == ord("\r")) + 1, mode="clip")
    if (after_returns == ord("\n")).all():
        return block.replace(b"\r", b"")  # far quicker than a search for two bytes
    return block.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _check_line_lengths(what: str, block: bytes) -> None:
    """Refuse a line past the limit, by jumping from one line end to the furthest one within the limit."""
    start = 0
    while len(block) - start > LINE_BYTES:
        line_end = block.rfind(b"\n", start, start + LINE_BYTES + 1)
        if line_end < 0:
            raise Refused(
                f"{what} has a line longer than the limit of {byte_size(LINE_BYTES)}. Put each row on a line."
            )
        start = line_end + 1


def _plain_text(what: str, block: bytes) -> bytes:
    """Refuse zero bytes, and drop byte-order marks. Files that were joined end to end have one at each seam."""
    if b"\x00" in block:
        raise Refused(f"{what} holds zero bytes, so it is damaged or not text. Export it again, or set its `encoding`.")
    if block.isascii():
        return block
    return block.replace(codecs.BOM_UTF8, b"")
