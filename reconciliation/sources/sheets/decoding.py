"""From a file's bytes, in any encoding, to UTF-8 with `\\n` line ends."""

import codecs
import re
from collections.abc import Iterator
from itertools import chain

import numpy as np

from reconciliation import limits
from reconciliation.errors import Refused
from reconciliation.text import byte_size, shown

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\x84][\x80-\xbf]")
# What other code pages look like when read as cp1252: whole words of accents, and symbols or capitals inside words.
_NOT_WESTERN = re.compile(
    r"[À-ÿ]{4}|(?<![A-Za-zÀ-ÿ])[À-ÿ]{2,}(?![A-Za-zÀ-ÿ])|[ƒ†‡ˆ‰‹›˜¤¦¨¬¯¸‚Ÿ\ufffd]|[a-z][À-ÖØ-ÞŠŽŒ]|Ž[a-z]{0,2}Ž"
    r"|[A-Za-zÀ-ÿ][¡¢£¥§©±²³¶¹¼½¾¿÷„“”•…][a-zà-ÿ]|[¡-¿]{3}"
)


def utf8_blocks(what: str, blocks: Iterator[bytes], encoding: str | None, notes: list[str]) -> Iterator[bytes]:
    """Blocks that each end a line."""
    rest = b""
    for block in _decoded(what, blocks, encoding, notes):
        if b"\r" not in block and b"\r" not in rest and (cut := block.rfind(b"\n") + 1):
            block, rest = b"".join([rest, memoryview(block)[:cut]]), block[cut:]  # one copy only
        else:
            block = rest + block
            end = len(block.rstrip(b"\r"))  # the matching \n may be in the next block
            block, rest = _with_newlines(block[:end]), block[end:][:2]
            cut = block.rfind(b"\n") + 1
            block, rest = block[:cut], block[cut:] + rest
        _check_lines(what, block)
        _check_lines(what, rest)
        if block:
            yield _checked_text(what, block)
    if rest := rest.rstrip(b"\r\x1a\x00"):  # DOS ends a file with Ctrl-Z
        yield _checked_text(what, rest + b"\n")


def count_bytes(block: bytes, character: str) -> int:
    """Several times as fast as `bytes.count`, and without the GIL."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord(character)))


def _with_newlines(block: bytes) -> bytes:
    if b"\r" not in block:
        return block
    data = np.frombuffer(block, np.uint8)
    if (data.take(np.flatnonzero(data == ord("\r")) + 1, mode="clip") == ord("\n")).all():
        return block.replace(b"\r", b"")  # far quicker than a search for two bytes
    return block.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _check_lines(what: str, block: bytes) -> None:
    start = 0
    while len(block) - start > limits.LINE_BYTES:
        start = block.rfind(b"\n", start, start + limits.LINE_BYTES + 1) + 1
        if not start:
            raise Refused(
                f"{what} has a line longer than the limit of {byte_size(limits.LINE_BYTES)}. Put each row on a line."
            )


def _checked_text(what: str, block: bytes) -> bytes:
    if b"\x00" in block:
        raise Refused(f"{what} holds zero bytes, so it is damaged or not text. Export it again, or set its `encoding`.")
    # Files that were joined end to end have a byte-order mark at each seam.
    return block if block.isascii() else block.replace(codecs.BOM_UTF8, b"")


def _marked_encoding(head: bytes) -> str | None:
    return next((encoding for mark, encoding in _MARKS.items() if head.startswith(mark)), None)


def _unmarked_utf16(head: bytes) -> str | None:
    """Digits and delimiters have a zero in every other byte."""
    even, odd = head[0:4096:2].count(0), head[1:4096:2].count(0)
    if max(even, odd) < max(min(len(head), 4096) / 10, 4 * min(even, odd)):
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _decoded(what: str, blocks: Iterator[bytes], encoding: str | None, notes: list[str]) -> Iterator[bytes]:
    head = next(blocks, b"")
    encoding = _marked_encoding(head) or encoding or _unmarked_utf16(head)
    blocks = chain([head], blocks)
    line, guessed = 1, False
    if encoding is None:
        # ASCII reads alike in every candidate, so the first other byte decides, however late it comes.
        for block in blocks:
            if not block.isascii():
                block += next(blocks, b"")
                guessed = not _is_utf8(block)
                blocks = chain([block], blocks)
                break
            line += count_bytes(block, "\n")
            yield block
        encoding = "cp1252" if guessed else "utf-8"
    if guessed:
        notes.append(f"{what} is not UTF-8, and was read as Windows-1252. If its labels look wrong, set `encoding`.")
    decoder = codecs.getincrementaldecoder(encoding)("replace" if guessed else "strict")
    try:
        for block in blocks:
            text = decoder.decode(block)
            if guessed:
                _check_western(what, block, text, line)
            line += text.count("\n")
            yield text.encode()
        yield decoder.decode(b"", final=True).encode()
    except UnicodeError as error:
        if isinstance(error, UnicodeDecodeError):
            line += error.object[: error.start].count(b"\n")
        raise Refused(
            f"{what} is not valid {encoding} on line {line:,}. Save all of it as UTF-8, or set its `encoding`."
        ) from None


def _is_utf8(block: bytes) -> bool:
    try:
        codecs.getincrementaldecoder("utf-8")().decode(block)
    except UnicodeDecodeError:
        return False
    return True


def _check_western(what: str, block: bytes, text: str, line: int) -> None:
    # cp1252 has one byte a character, so both matches index the text.
    if odd := _UTF8_LETTER.search(block) or _NOT_WESTERN.search(text):
        start = text.rfind("\n", 0, odd.start()) + 1
        line += text.count("\n", 0, start)
        sample = text[start : start + 200].splitlines()[0]
        raise Refused(
            f"{what} is not UTF-8 throughout, and its encoding is unclear: as Windows-1252, line {line:,} reads "
            f"{shown(sample)}. Save it as UTF-8, or set its `encoding` (cp1252, cp1250, cp1251, cp850, shift_jis, ...)."
        )
