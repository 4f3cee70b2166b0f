"""Phrases that messages share, and the one way in which names are compared."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from functools import lru_cache

# As floats and decimals are written: 12.0, 8.500 or 4.006381333931e+12. A code such as 007.0 or 1E5 is neither.
_FLOAT_SPELLING = re.compile(r"-?(?:0|[1-9][0-9]*)\.[0-9]*0|-?[1-9](?:\.[0-9]+)?e\+[0-9][0-9]?")


@lru_cache(2**12)  # column names come again for every file
def fold(text: str) -> str:
    """The text without differences of case, spacing or accent form."""
    return " ".join(unicodedata.normalize("NFKC", text).replace("\ufeff", "").replace("\u200b", "").casefold().split())


def plain_number(label: str) -> str:
    """The label without the zeros or the exponent that a column of floats or decimals has given it."""
    if not _FLOAT_SPELLING.fullmatch(label):
        return label
    digits = f"{Decimal(label):f}"
    return digits.rstrip("0").removesuffix(".") if "." in digits else digits


def matched(label: str) -> str:
    """Labels for which this is the same are one label, unless some table has both."""
    return plain_number(fold(label))


def loosely(label: str) -> str:
    """A label without accents, spaces, leading zeros or a trailing `.0` either. Such labels are near misses."""
    letters = unicodedata.normalize("NFD", matched(label))
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter) and letter != " ")
    return bare.removesuffix(".0").lstrip("0")


def words_of(name: str) -> str:
    """A column's name as folded words: `FcstWeek_2` is `fcst week 2`."""
    return fold(re.sub(r"(?<=[a-z])(?=[A-Z])|[_-]", " ", name))


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(items: Iterable[str], most: int = 5, total: int | None = None, separator: str = ", ") -> str:
    items = list(items)
    shown = items[:most]
    rest = (len(items) if total is None else total) - len(shown)
    return separator.join(shown) + (f" and {rest:,} more" if rest > 0 else "")


def shown(label: object) -> str:
    """A label as a message prints it: quoted where its edges or control characters would be lost."""
    text = "" if label is None else str(label)
    if len(text) > 80:
        text = text[:77] + "..."
    return text if text and text == text.strip() and text.isprintable() else repr(text)


def key_text(key: Mapping[str, object]) -> str:
    return ", ".join(f"{column}={shown(label)}" for column, label in key.items()) or "the grand total"


def sample_keys(keys: Iterable[Mapping[str, object]], total: int | None = None) -> str:
    return listed((f"({key_text(key)})" for key in keys), 3, total)


def nearest(word: str, known: Iterable[str]) -> str:
    """A sentence that suggests the nearest known word, or else lists them."""
    known = list(known)
    spelt = {one.lower(): one for one in known}
    close = difflib.get_close_matches(word.lower()[:100], spelt, n=1)
    return f"Did you mean `{spelt[close[0]]}`?" if close else f"Known: {listed(map(shown, known), 20)}."


def amount(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.6g}"


def byte_size(size: float) -> str:
    return f"{size / 2**30:.1f} GiB" if size >= 2**30 else f"{size / 2**20:.0f} MiB"


def aligned(rows: Sequence[Sequence[str]], text_columns: int = 1) -> list[str]:
    """Rows as lines of a table: text to the left, then figures to the right."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    padded = (
        [
            cell.ljust(width) if at < text_columns else cell.rjust(width)
            for at, (cell, width) in enumerate(zip(row, widths))
        ]
        for row in rows
    )
    return ["  ".join(cells).rstrip() for cells in padded]


def signed(value: float) -> str:
    return ("-" if value < 0 else "+") + amount(abs(value))
