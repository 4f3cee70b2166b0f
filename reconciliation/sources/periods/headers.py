"""Periods as the headers of wide tables name them: fiscal ones, and those with their year on another line."""

import re

from reconciliation.sources.periods.spellings import ANY_MONTH, looks_like_period
from reconciliation.text import fold

_FISCAL_YEAR = r"(?:fy|gj|fiscal(?: year)?)[ '-]?(?:\d\d|[12]\d{3})(?:[-/](?:\d\d|[12]\d{3}))?"
_YEAR = rf"(?:{_FISCAL_YEAR}|(?:cy ?)?[12]\d{{3}}(?:/\d\d)?)"
_WORDS = {
    "week": r"w|wk|cw|kw|week|woche|semaine|semana",
    "month": r"m|month|monat|mois|mes",
    "quarter": r"q|qtr|qrtl|quarter|quartal|t|trim",
}
_FISCAL_WORDS = {"week": "fw", "month": "f?p|fm|per|periode?", "quarter": "fq"}
_MOST = {"week": 53, "month": 13, "quarter": 4}


def year_of(cell: str) -> str | None:
    """A civil year as its number, and a fiscal one as it is written."""
    if civil := re.fullmatch(r"(?:cy ?)?((?:19|20|21)\d\d)|cy ?(\d\d)", fold(cell)):
        return civil[1] or f"20{civil[2]}"
    return cell.strip() if re.fullmatch(_FISCAL_YEAR, fold(cell)) else None


def part_of_year(cell: str, grain: str) -> int | None:
    """The number of a month, quarter or week that is named without its year."""
    text = fold(cell).removesuffix(".")
    if grain == "month" and text in ANY_MONTH:
        return ANY_MONTH[text]
    numbered = re.fullmatch(rf"(?:(?:{_WORDS[grain]}|{_FISCAL_WORDS[grain]})[ .-]?)?(\d\d?)", text, re.ASCII)
    return int(numbered[1]) if numbered and 0 < int(numbered[1]) <= _MOST[grain] else None


def header_of(year: str, part: str, grain: str) -> str:
    """A fiscal period keeps both its names, since they tell nothing of its days."""
    if not year.isdigit() or re.match(rf"(?:{_FISCAL_WORDS[grain]})[ .-]?\d", fold(part)):
        return f"{year} {part}"
    number = part_of_year(part, grain)
    return year + {"month": f"-{number:02}", "quarter": f"-Q{number}", "week": f"-W{number:02}"}[grain]


def is_period_header(name: str, grain: str) -> bool:
    """Also where it names no days, as `FY27 P01` and `Jan` do."""
    if looks_like_period(name, grain):
        return True
    if grain not in _WORDS:
        return grain == "year" and bool(re.fullmatch(_YEAR, fold(name)))
    around = re.fullmatch(rf"{_YEAR}[-/ _.]*(.+)|(.+?)[-/ _.]*{_YEAR}", fold(name))
    if around and (around[1] or around[2]).isdigit():
        return not name[0].isdigit() and part_of_year(around[1] or around[2], grain) is not None
    return not name.isdigit() and part_of_year((around[1] or around[2]) if around else name, grain) is not None
