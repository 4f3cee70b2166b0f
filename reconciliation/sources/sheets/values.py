"""Reads numbers and flags from text. Whether `1.234` is about one or a thousand is settled by its whole column."""

import re
from collections.abc import Callable
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.errors import Refused
from reconciliation.text import listed, shown

Place = Callable[[int], str]  # from a cell's position to words such as " on line 7"

_NO_TEXT = pa.scalar(None, pa.string())
_DECIMAL_MARKS = (".", ",")
_FIRST_LOOK = 1000  # cells, which mostly settle the decimal mark
_CURRENCY = "[$€£¥₹]"
_NEEDS_RESPELLING = r"[^\d.,eE+-]|-$"
_RESPELLINGS = [
    (r"[\x{a0}\x{202f}\x{2009}]", " "),
    (r"[\x{2212}\x{2013}]", "-"),
    ("’", "'"),
    *zip("０１２３４５６７８９．，－", "0123456789.,-"),
    (rf"^([-+(]?) ?{_CURRENCY} *", r"\1"),
    (rf" *{_CURRENCY}(\)?)$", r"\1"),
    (r"^\( ?([\d.,' ]*\d) ?\)$", r"-\1"),  # accountants' negative
    (r"^([\d.,' ]*\d)-$", r"-\1"),  # SAP's
]
_COMMA_WITHOUT_POINT = r"^[^.]*\d,\d[^.]*$"
_TRUE = ["true", "yes", "t", "y", "1", "1.0"]
_FALSE = ["false", "no", "f", "n", "0", "0.0"]


def _thousands_separators(decimal: str) -> tuple[str, ...]:
    other_mark = "," if decimal == "." else "."
    return other_mark, " ", "'"


def _grammar(decimal: str) -> str:
    """Return the pattern of a number that has this decimal mark."""
    wholes = [r"\d+"]
    for separator in _thousands_separators(decimal):
        wholes.append(rf"[1-9]\d{{0,2}}(?:[{separator}]\d{{3}})+")
    if decimal == ".":
        wholes.append(r"[1-9]\d?(?:,\d\d)+,\d{3}")  # lakhs, as in 12,34,567
    whole = "|".join(wholes)
    number = rf"(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    return rf"^[-+]?(?:{number}|(?i:nan|inf|infinity))$"


_GRAMMARS = {decimal: _grammar(decimal) for decimal in _DECIMAL_MARKS}
_ANY_NUMBER = re.compile("|".join(_GRAMMARS.values()), re.ASCII)


def looks_like_number(text: str) -> bool:
    """Say whether a cell is a number with either decimal mark. Words such as `nan` are not."""
    bare = re.sub(r"\s", " ", text).strip(" $€£¥₹()")
    return bool(_ANY_NUMBER.match(bare)) and not text.isalpha()


def may_hold(texts: pa.Array | pa.ChunkedArray, character: str) -> bool:
    """Look for a character once through all the cells' bytes, which mostly rules it out."""
    chunks = texts.chunks if isinstance(texts, pa.ChunkedArray) else [texts]
    for chunk in chunks:
        _validity, _offsets, data = chunk.buffers()
        if data and character.encode() in data.to_pybytes():
            return True
    return False


def _nowhere(row: int) -> str:
    return ""


def _trimmed_texts(values: pa.Array) -> pa.Array:
    """Return any column as trimmed strings, with null for an empty cell."""
    if isinstance(values, pa.ChunkedArray):
        values = values.combine_chunks()
    trimmed = pc.utf8_trim_whitespace(values.cast(pa.string()))
    return pc.if_else(pc.equal(trimmed, ""), _NO_TEXT, trimmed)


def _respelt(texts: pa.Array) -> pa.Array:
    """Bring numbers to the spelling that the grammars know: `($1 200)` becomes `-1 200`."""
    texts = _trimmed_texts(texts)
    if pc.any(pc.match_substring_regex(texts, _NEEDS_RESPELLING)).as_py():
        for pattern, replacement in _RESPELLINGS:
            texts = pc.replace_substring_regex(texts, pattern, replacement)
    return texts


def _first_true(mask: pa.Array) -> int | None:
    position = pc.index(mask, True).as_py()
    return None if position < 0 else position


def _examples(texts: pa.Array, mask: pa.Array) -> str:
    distinct = pc.unique(texts.filter(mask))
    return listed(map(shown, distinct[:3].to_pylist()))


def _cell_and_place(texts: pa.Array, row: int, place: Place) -> str:
    return f"{shown(texts[row].as_py())}{place(row)}"


class Numbers:
    """Reads one column, a batch at a time: `study` each, and `read` it once nothing `is_in_doubt`, or after `settle`.

    `1.234` fits both decimal marks, and so raises a doubt. A later `0,5` fits only the comma, which makes it 1234.
    """

    def __init__(self, what: str, column: str, decimal: str | None) -> None:
        self._subject = f"{what}: the column {shown(column)}"
        self._decimal = decimal
        self._reason = f'it is read with `decimal: "{decimal}"`'  # why the decimal mark is what it is
        self._doubts: dict[str, str] = {}  # for each mark, the first value in which it could be either kind

    @property
    def is_in_doubt(self) -> bool:
        return self._decimal is None and bool(self._doubts)

    def study(self, texts: pa.Array, place: Place = _nowhere) -> None:
        """Look for a value that only one decimal mark explains."""
        if self._decimal or not any(may_hold(texts, mark) for mark in _DECIMAL_MARKS):
            return
        if len(texts) > _FIRST_LOOK:
            self.study(texts[:_FIRST_LOOK], place)
            if self._decimal:
                return
        respelt = _respelt(texts)
        fits_point = pc.match_substring_regex(respelt, _GRAMMARS["."])
        fits_comma = pc.match_substring_regex(respelt, _GRAMMARS[","])
        row = _first_true(pc.xor(fits_point, fits_comma))
        if row is not None:
            self._decimal = "." if fits_point[row].as_py() else ","
            self._reason = f"it also holds {_cell_and_place(texts, row, place)}"
            return
        for mark in _DECIMAL_MARKS:
            row = _first_true(pc.and_(fits_point, pc.match_substring(respelt, mark)))
            if row is not None:
                self._doubts.setdefault(mark, _cell_and_place(texts, row, place))

    def settle(self, point_is_usual: bool) -> None:
        """Decide on the decimal mark or refuse the column, now that all of it has been seen."""
        if not self.is_in_doubt:
            return
        if not point_is_usual or "," in self._doubts:
            raise Refused(
                f"{self._subject} holds {self._doubts.get(',') or self._doubts['.']}, which is ambiguous: the mark "
                "could be a decimal mark or a thousands separator, and no other value shows which. "
                'Set `decimal: "."` or `decimal: ","` beside its `path` in the plan.'
            )
        self._decimal = "."

    def read(self, texts: pa.Array, place: Place = _nowhere) -> pa.Array:
        """Return a batch as float64, with null for an empty cell."""
        decimal = self._decimal or "."
        if decimal == ".":
            with suppress(pa.ArrowInvalid):  # most columns are plain, and need no more than this
                return texts.cast(pa.float64())

        respelt = _respelt(texts)
        is_wrong = pc.invert(pc.match_substring_regex(respelt, _GRAMMARS[decimal]))
        row = _first_true(is_wrong)
        if row is not None:
            fault = f"{self._subject} holds {_cell_and_place(texts, row, place)}"
            if _ANY_NUMBER.match(respelt[row].as_py()):
                raise Refused(
                    f"{fault}, but {self._reason}. Write every number the same way, or set `decimal` in the plan."
                )
            raise Refused(
                f"{fault}, which is not a number (of that kind: {_examples(texts, is_wrong)}). "
                "Write a plain number in each cell, and 0 where there is no demand."
            )
        for separator in _thousands_separators(decimal):
            respelt = pc.replace_substring(respelt, separator, "")
        return pc.replace_substring(respelt, ",", ".").cast(pa.float64())


def typed_numbers(what: str, column: str, texts: pa.Array, decimal: str | None) -> pa.Array:
    """Return some text as float64, with null for an empty cell. Nothing is inferred, so all batches read alike."""
    texts = _trimmed_texts(texts)
    if decimal is None:
        row = _first_true(pc.match_substring_regex(texts, _COMMA_WITHOUT_POINT))
        if row is not None:
            raise Refused(
                f"{what}: the column {shown(column)} holds text such as {shown(texts[row].as_py())}. Deliver it as "
                'numbers, or give its decimal mark: `decimal: "."` or `decimal: ","` beside its `path` in the plan.'
            )
    return Numbers(what, column, decimal or ".").read(texts)


def typed_flags(what: str, column: str, values: pa.Array, place: Place = _nowhere) -> pa.Array:
    """Return true/false, yes/no or 1/0 as booleans, with null for an empty cell."""
    try:
        texts = _trimmed_texts(values)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        raise Refused(f"{what}: the column {shown(column)} holds {values.type}, not true or false.") from None
    lowered = pc.utf8_lower(texts)
    is_wrong = pc.invert(pc.is_in(lowered, pa.array([*_TRUE, *_FALSE, None])))
    row = _first_true(is_wrong)
    if row is not None:
        raise Refused(
            f"{what}: the column {shown(column)} says which rows are `fixed`, but holds "
            f"{_cell_and_place(texts, row, place)} (of that kind: {_examples(texts, is_wrong)}). "
            "Write true or false, yes or no, or 1 or 0."
        )
    is_true = pc.is_in(lowered, pa.array(_TRUE))
    return pc.if_else(pc.is_null(texts), pa.scalar(None, pa.bool_()), is_true)
