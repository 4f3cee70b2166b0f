"""Phrases that messages share, and the one way in which names are compared."""

import difflib
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache


@lru_cache(2**12)  # column names come again for every file
def fold(text: str) -> str:
    """The text without differences of case, spacing or accent form."""
    return " ".join(unicodedata.normalize("NFKC", text).replace("\ufeff", "").replace("\u200b", "").casefold().split())


def loosely(label: str) -> str:
    """A label without accents, spaces, leading zeros or a trailing `.0` either. Such labels are near misses."""
    letters = unicodedata.normalize("NFD", fold(label))
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter) and letter != " ")
    return bare.removesuffix(".0").lstrip("0")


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
    close = difflib.get_close_matches(word.lower()[:100], known, n=1)
    return f"Did you mean `{close[0]}`?" if close else f"Known: {listed(map(shown, known), 20)}."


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
