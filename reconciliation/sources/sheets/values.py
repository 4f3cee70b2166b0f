"""Numbers and flags from text. Whether `1.234` is about one or about a thousand is settled by its whole column."""

import re
from collections.abc import Callable

import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.errors import Refused
from reconciliation.text import listed, shown

Place = Callable[[int], str]  # from a cell's position to words such as " on line 7"

_NO_TEXT = pa.scalar(None, pa.string())
_FIRST_LOOK = 1000
_CURRENCY = "[$€£¥₹]"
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
_TRUE, _FALSE = ["true", "yes", "t", "y", "1", "1.0"], ["false", "no", "f", "n", "0", "0.0"]


def _grammar(decimal: str) -> str:
    other = "," if decimal == "." else r"\."
    grouped = "|".join(rf"[1-9]\d{{0,2}}(?:{mark}\d{{3}})+" for mark in (other, " ", "'"))
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if decimal == "." else ""
    number = rf"(?:(?:\d+|{grouped}{lakhs})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    return rf"^[-+]?(?:{number}|(?i:nan|inf|infinity))$"


_GRAMMARS = {decimal: _grammar(decimal) for decimal in ".,"}
_ANY_NUMBER = re.compile("|".join(_GRAMMARS.values()), re.ASCII)


def looks_like_number(text: str) -> bool:
    return bool(_ANY_NUMBER.match(re.sub(r"\s", " ", text).strip(" $€£¥₹()"))) and not text.isalpha()


def may_hold(texts: pa.Array | pa.ChunkedArray, character: str) -> bool:
    """One look through all the cells' bytes mostly rules a character out."""
    buffers = (chunk.buffers()[2] for chunk in (texts.chunks if isinstance(texts, pa.ChunkedArray) else [texts]))
    return any(data and character.encode() in data.to_pybytes() for data in buffers)


def _nowhere(row: int) -> str:
    return ""


def _texts(values: pa.Array) -> pa.Array:
    """Trimmed strings, with null for an empty cell."""
    values = values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
    trimmed = pc.utf8_trim_whitespace(values.cast(pa.string()))
    return pc.if_else(pc.equal(trimmed, ""), _NO_TEXT, trimmed)


def _plain(texts: pa.Array) -> pa.Array | None:
    try:
        return texts.cast(pa.float64())
    except pa.ArrowInvalid:
        return None


def _respelt(texts: pa.Array) -> pa.Array:
    texts = _texts(texts)
    if pc.any(pc.match_substring_regex(texts, r"[^\d.,eE+-]|-$")).as_py():
        for pattern, replacement in _RESPELLINGS:
            texts = pc.replace_substring_regex(texts, pattern, replacement)
    return texts


def _first(mask: pa.Array) -> int | None:
    position = pc.index(mask, True).as_py()
    return None if position < 0 else position


def _samples(texts: pa.Array, mask: pa.Array) -> str:
    return listed(map(shown, pc.unique(texts.filter(mask))[:3].to_pylist()))


class Numbers:
    """One column, a batch at a time: `study` each, and `read` it once there is no `doubt`, or after `settle`."""

    def __init__(self, what: str, column: str, decimal: str | None) -> None:
        self._subject = f"{what}: the column {shown(column)}"
        self._decimal = decimal
        self._reason = f'it is read with `decimal: "{decimal}"`'
        self._doubts: dict[str, str] = {}  # for each mark, the first value in which it could be either kind

    @property
    def doubt(self) -> bool:
        return self._decimal is None and bool(self._doubts)

    def study(self, texts: pa.Array, place: Place = _nowhere) -> None:
        """Look for a value that only one decimal mark explains."""
        if self._decimal or not any(may_hold(texts, mark) for mark in ".,"):
            return
        if len(texts) > _FIRST_LOOK:  # the first few mostly settle it
            self.study(texts[:_FIRST_LOOK], place)
            if self._decimal:
                return
        respelt = _respelt(texts)
        point, comma = (pc.match_substring_regex(respelt, _GRAMMARS[mark]) for mark in ".,")
        if (row := _first(pc.xor(point, comma))) is not None:
            self._decimal = "." if point[row].as_py() else ","
            self._reason = f"it also holds {shown(texts[row].as_py())}{place(row)}"
            return
        for mark in ".,":
            if (row := _first(pc.and_(point, pc.match_substring(respelt, mark)))) is not None:
                self._doubts.setdefault(mark, f"{shown(texts[row].as_py())}{place(row)}")

    def settle(self, point_is_usual: bool) -> None:
        """Decide, now that the whole column has been seen."""
        if not self.doubt:
            return
        if not point_is_usual or "," in self._doubts:
            raise Refused(
                f"{self._subject} holds {self._doubts.get(',') or self._doubts['.']}, which is ambiguous: the mark "
                "could be a decimal mark or a thousands separator, and no other value shows which. "
                'Set `decimal: "."` or `decimal: ","` beside its `path` in the plan.'
            )
        self._decimal = "."

    def read(self, texts: pa.Array, place: Place = _nowhere) -> pa.Array:
        if self._decimal != "," and (numbers := _plain(texts)) is not None:
            return numbers
        decimal, respelt = self._decimal or ".", _respelt(texts)
        wrong = pc.invert(pc.match_substring_regex(respelt, _GRAMMARS[decimal]))
        if (row := _first(wrong)) is not None:
            found = f"{self._subject} holds {shown(texts[row].as_py())}{place(row)}"
            if _ANY_NUMBER.match(respelt[row].as_py()):
                raise Refused(
                    f"{found}, but {self._reason}. Write every number the same way, or set `decimal` in the plan."
                )
            raise Refused(
                f"{found}, which is not a number (of that kind: {_samples(texts, wrong)}). "
                "Write a plain number in each cell, and 0 where there is no demand."
            )
        for mark in ("," if decimal == "." else ".", " ", "'"):
            respelt = pc.replace_substring(respelt, mark, "")
        return pc.replace_substring(respelt, ",", ".").cast(pa.float64())


def typed_numbers(what: str, column: str, texts: pa.Array, decimal: str | None) -> pa.Array:
    """float64 from a batch of text; an empty cell is null. Nothing is inferred, so all batches read alike."""
    texts = _texts(texts)
    if decimal is None and (row := _first(pc.match_substring_regex(texts, r"^[^.]*\d,\d[^.]*$"))) is not None:
        raise Refused(
            f"{what}: the column {shown(column)} holds text such as {shown(texts[row].as_py())}. Deliver it as "
            'numbers, or give its decimal mark: `decimal: "."` or `decimal: ","` beside its `path` in the plan.'
        )
    return Numbers(what, column, decimal or ".").read(texts)


def typed_flags(what: str, column: str, values: pa.Array, place: Place = _nowhere) -> pa.Array:
    """bool from true/false, yes/no or 1/0. An empty cell is null."""
    try:
        texts = _texts(values)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        raise Refused(f"{what}: the column {shown(column)} holds {values.type}, not true or false.") from None
    lowered = pc.utf8_lower(texts)
    wrong = pc.invert(pc.is_in(lowered, pa.array([*_TRUE, *_FALSE, None])))
    if (row := _first(wrong)) is not None:
        raise Refused(
            f"{what}: the column {shown(column)} says which rows are `fixed`, but holds {shown(texts[row].as_py())}"
            f"{place(row)} (of that kind: {_samples(texts, wrong)}). Write true or false, yes or no, or 1 or 0."
        )
    return pc.if_else(pc.is_null(texts), pa.scalar(None, pa.bool_()), pc.is_in(lowered, pa.array(_TRUE)))
