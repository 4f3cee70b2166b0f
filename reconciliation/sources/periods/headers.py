"""Reads periods in the headers of wide tables, which may be fiscal, or have their year on another line."""

import re

from reconciliation.sources.periods.labels import ANY_MONTH
from reconciliation.sources.periods.spellings import looks_like_period
from reconciliation.text import fold

_FISCAL_YEAR = r"(?:fy|gj|fiscal(?: year)?)[ '-]?(?:\d\d|[12]\d{3})(?:[-/](?:\d\d|[12]\d{3}))?"  # fy27, gj 2026/27
_ANY_YEAR = rf"(?:{_FISCAL_YEAR}|(?:cy ?)?[12]\d{{3}}(?:/\d\d)?)"
_CIVIL_PREFIXES = {
    "week": r"w|wk|cw|kw|week|woche|semaine|semana",
    "month": r"m|month|monat|mois|mes",
    "quarter": r"q|qtr|qrtl|quarter|quartal|t|trim",
}
_FISCAL_PREFIXES = {"week": "fw", "month": "f?p|fm|per|periode?", "quarter": "fq"}
_MOST_IN_A_YEAR = {"week": 53, "month": 13, "quarter": 4}


def year_of(cell: str) -> str | None:
    """Return a civil year as its number (`CY27` is `2027`), a fiscal one as it is written, and else None."""
    text = fold(cell)
    civil = re.fullmatch(r"(?:cy ?)?(?P<long>(?:19|20|21)\d\d)|cy ?(?P<short>\d\d)", text)
    if civil:
        return civil["long"] or f"20{civil['short']}"
    if re.fullmatch(_FISCAL_YEAR, text):
        return cell.strip()
    return None


def part_of_year(cell: str, grain: str) -> int | None:
    """Return the number of a month, quarter or week that is named without its year: `Mar`, `P03` and `3` give 3."""
    text = fold(cell).removesuffix(".")
    if grain == "month" and text in ANY_MONTH:
        return ANY_MONTH[text]
    prefix = rf"(?:{_CIVIL_PREFIXES[grain]}|{_FISCAL_PREFIXES[grain]})[ .-]?"
    numbered = re.fullmatch(rf"(?:{prefix})?(\d\d?)", text, re.ASCII)
    if not numbered:
        return None
    number = int(numbered[1])
    return number if 1 <= number <= _MOST_IN_A_YEAR[grain] else None


def header_of(year: str, part: str, grain: str) -> str:
    """Join a year and a part of it into one header: `2027` and `Mar` give `2027-03`.

    A fiscal period keeps both its names, as in `FY27 P03`, since they tell nothing of its days.
    """
    is_fiscal = not year.isdigit() or re.match(rf"(?:{_FISCAL_PREFIXES[grain]})[ .-]?\d", fold(part))
    if is_fiscal:
        return f"{year} {part}"
    number = part_of_year(part, grain)
    suffixes = {"month": f"-{number:02}", "quarter": f"-Q{number}", "week": f"-W{number:02}"}
    return year + suffixes[grain]


def is_period_header(name: str, grain: str) -> bool:
    """Tell whether a header names a period, even one without days, such as `FY27 P01` or `Jan`."""
    if looks_like_period(name, grain):
        return True
    if grain == "year":
        return bool(re.fullmatch(_ANY_YEAR, fold(name)))
    if grain not in _CIVIL_PREFIXES:
        return False
    beside_year = re.fullmatch(rf"{_ANY_YEAR}[-/ _.]*(?P<after>.+)|(?P<before>.+?)[-/ _.]*{_ANY_YEAR}", fold(name))
    part = name
    if beside_year:
        part = beside_year["after"] or beside_year["before"]
        if part.isdigit() and name[0].isdigit():  # a bare number counts only after a word, as in FY27 01
            return False
    return not name.isdigit() and part_of_year(part, grain) is not None
