"""Phrases that messages share, and the one way in which names are compared."""

import difflib
import json
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from functools import lru_cache

# As floats and decimals are written: 12.0, 8.500 or 4.006381333931e+12. A code such as 007.0 or 1E5 is neither.
_FLOAT_SPELLING = re.compile(r"-?(?:0|[1-9][0-9]*)\.[0-9]*0|-?[1-9](?:\.[0-9]+)?e\+[0-9][0-9]?")
_FRACTION = re.compile(r"-?[0-9]+\.([0-9]+)")
_BYTE_ORDER_MARK = "\ufeff"
_ZERO_WIDTH_SPACE = "\u200b"
_SHOWN_CHARACTERS = 80
_COMPARED_CHARACTERS = 100  # of a misspelt word


@lru_cache(2**12)  # column names come again for every file
def fold(text: str) -> str:
    """Remove differences of case, spacing and accent form from a text."""
    normalised = unicodedata.normalize("NFKC", text)
    visible = normalised.replace(_BYTE_ORDER_MARK, "").replace(_ZERO_WIDTH_SPACE, "")
    return " ".join(visible.casefold().split())


def plain_number(label: str) -> str:
    """Remove the zeros or the exponent that a column of floats or decimals has given a label: `12.0` becomes `12`."""
    if not _FLOAT_SPELLING.fullmatch(label):
        return label
    digits = f"{Decimal(label):f}"
    if "." not in digits:
        return digits
    return digits.rstrip("0").removesuffix(".")


def fractions_are_codes(labels: Iterable[str]) -> bool:
    """Say whether a column's fractions must be taken as spelt. No format of numbers writes both `1.10` and `1.2`."""
    decimals = [fraction[1] for label in labels if (fraction := _FRACTION.fullmatch(label))]
    has_padded = any(digits.endswith("0") and digits.strip("0") for digits in decimals)
    return has_padded and len(set(map(len, decimals))) > 1


def matched(label: str) -> str:
    """Return the form in which labels match. Labels of the same form are one label, unless some table has both."""
    return plain_number(fold(label))


def loosely(label: str) -> str:
    """Return the form in which near misses match: without accents, spaces, leading zeros or a trailing `.0` either."""
    letters = unicodedata.normalize("NFD", matched(label))
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter) and letter != " ")
    return bare.removesuffix(".0").lstrip("0")


def words_of(name: str) -> str:
    """Split a column's name into folded words: `FcstWeek_2` is `fcst week 2`."""
    return fold(re.sub(r"(?<=[a-z])(?=[A-Z])|[_-]", " ", name))


def counted(number: int, noun: str) -> str:
    """Write a number with its noun: `1 row`, `1,200 rows`."""
    ending = "" if number == 1 else "s"
    return f"{number:,} {noun}{ending}"


def listed(items: Iterable[str], most: int = 5, total: int | None = None, separator: str = ", ") -> str:
    """List the first few items, as in `a, b and 3 more`. Give `total` if the items are only a sample."""
    items = list(items)
    if total is None:
        total = len(items)
    first_items = items[:most]
    text = separator.join(first_items)
    left_out = total - len(first_items)
    return f"{text} and {left_out:,} more" if left_out > 0 else text


def shown(label: object) -> str:
    """Write a label for a message: shortened, and quoted where its edges or control characters would be lost."""
    text = "" if label is None else str(label)
    if len(text) > _SHOWN_CHARACTERS:
        text = text[: _SHOWN_CHARACTERS - len("...")] + "..."
    is_plain = text and text == text.strip() and text.isprintable()
    return text if is_plain else repr(text)


def in_yaml(label: str) -> str:
    """Write a label as a planner must type it in a list, in quotes if it is more than plain words."""
    text = shown(label)
    is_plain = re.fullmatch(r"\w[\w ./+()-]*", label) and label.lower() != "null"
    return text if is_plain or text != label else json.dumps(label, ensure_ascii=False)


def where_text(where: Mapping[str, Sequence[str]]) -> str:
    """Write a choice of rows as `family=Toys, Rugs; month=2027-03`."""
    return "; ".join(f"{column}={listed(map(shown, labels))}" for column, labels in where.items())


def key_text(key: Mapping[str, object]) -> str:
    """Write a key as `family=Toys, month=2027-03`."""
    if not key:
        return "the grand total"
    return ", ".join(f"{column}={shown(label)}" for column, label in key.items())


def sample_keys(keys: Iterable[Mapping[str, object]], total: int | None = None) -> str:
    """List up to three keys, each in brackets."""
    return listed([f"({key_text(key)})" for key in keys], most=3, total=total)


def nearest(word: str, known: Iterable[str]) -> str:
    """Return a sentence that suggests the nearest known word, or else lists them."""
    known = list(known)
    spelling_of = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower()[:_COMPARED_CHARACTERS], spelling_of, n=1)
    if close:
        return f"Did you mean `{spelling_of[close[0]]}`?"
    return f"Known: {listed(map(shown, known), most=20)}."


def amount(value: float) -> str:
    """Write a quantity: `12,346` if it is large, and else to six digits."""
    if 1000 <= abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value:.6g}"


def signed(value: float) -> str:
    """Write a quantity with its sign, even if that is a plus."""
    sign = "-" if value < 0 else "+"
    return sign + amount(abs(value))


def byte_size(size: float) -> str:
    """Write a number of bytes in GiB or MiB."""
    if size >= 2**30:
        return f"{size / 2**30:.1f} GiB"
    return f"{size / 2**20:.0f} MiB"


def aligned(rows: Sequence[Sequence[str]], text_columns: int = 1) -> list[str]:
    """Lay out rows as the lines of a table, with text to the left, and then figures to the right."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = []
    for row in rows:
        cells = []
        for position, (cell, width) in enumerate(zip(row, widths)):
            cells.append(cell.ljust(width) if position < text_columns else cell.rjust(width))
        lines.append("  ".join(cells).rstrip())
    return lines
