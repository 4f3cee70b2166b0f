"""Reads the names of periods under `fiscal_year_starts`. If years begin in April, these are all the same days:

2028, FY28, 2027/28        2027-04-01 to 2028-03-31
2028-Q1, Q1 FY28           2027-04-01 to 2027-06-30
FY28 P01, 2027/28 Apr      2027-04-01 to 2027-04-30
"""

import re

from reconciliation.sources.periods.civil import Period, month_start, period_of
from reconciliation.sources.periods.labels import ANY_MONTH
from reconciliation.text import fold, plain_number, words_of

_NUMBER = r"[12]\d{3}|\d\d"
_YEAR = rf"(?P<prefix>(?:fy|gj|fiscal(?: year)?)[ '-]?)?(?P<first>{_NUMBER})(?:[-/](?P<second>{_NUMBER}))?"
_PARTS = {
    "quarter": r"(?:f?q|qtr|quarter) ?(?P<quarter>[1-4])",
    "month": r"(?:f?p|fm|per|periode?)[ .-]?(?P<period>0?[1-9]|1[0-2])|(?P<name>[a-zäéû]{3,10})\.?",
}
_FISCAL_NAME = re.compile(r"fisc|financial|geschäftsjahr|wirtschaftsjahr|exercice|(?<![a-z])(?:f[yqpm]|gj)(?![a-z])")


def is_named_fiscal(column: str) -> bool:
    """Say whether a column's name is such as `Fiscal Year` or `FY`."""
    return bool(_FISCAL_NAME.search(words_of(column)))


def fiscal_period(label: str, grain: str, year_start: int) -> Period | None:
    """Return the period that a label names, or None if it is not spelt as one of a fiscal year."""
    text = plain_number(fold(label))
    if grain == "year":
        match = re.fullmatch(_YEAR, text)
    elif grain in _PARTS:
        part = f"(?:{_PARTS[grain]})"
        match = re.fullmatch(rf"{_YEAR}[-/ _.]*{part}", text) or re.fullmatch(rf"{part}[-/ _.']*{_YEAR}", text)
    else:
        return None
    if match is None:
        return None
    groups = {name: text for name, text in match.groupdict().items() if text}
    last_year = _last_year(groups, year_start)
    months = _months_into_year(groups, year_start)
    if last_year is None or months is None:
        return None
    first_year = last_year if year_start == 1 else last_year - 1
    return period_of(month_start(first_year, year_start + months), grain, year_start=year_start)


def _last_year(groups: dict[str, str], year_start: int) -> int | None:
    """Return the civil year in which the fiscal one ends. Of `2027/28`, the two must follow each other."""
    year = int(groups["first"]) + (2000 if len(groups["first"]) == 2 else 0)
    if "second" not in groups:
        return year
    follows = int(groups["second"]) in (year + 1, (year + 1) % 100)
    return year + 1 if follows and year_start > 1 else None


def _months_into_year(groups: dict[str, str], year_start: int) -> int | None:
    if "quarter" in groups:
        return 3 * (int(groups["quarter"]) - 1)
    if "period" in groups:
        return int(groups["period"]) - 1
    if "name" not in groups:
        return 0
    is_year_fiscal = "prefix" in groups or "second" in groups  # `Apr 2027` is a civil month in any plan
    return (ANY_MONTH[groups["name"]] - year_start) % 12 if is_year_fiscal and groups["name"] in ANY_MONTH else None
