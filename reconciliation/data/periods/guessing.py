"""Guesses whether a column that the plan does not name as time holds periods, and of which grain."""

import re
from collections.abc import Collection
from itertools import pairwise

from reconciliation.data.periods.spans import DAYS_IN
from reconciliation.errors import Refused
from reconciliation.plan import Time
from reconciliation.sources.periods.civil import period_of
from reconciliation.sources.periods.headers import is_period_header, part_of_year
from reconciliation.sources.periods.spellings import looks_like_period, parse_periods
from reconciliation.text import plain_number, words_of

_GRAIN_WORDS = {
    "week": r"weeks?|wk|ww|[cfk]w|woche|semaine|semana|settimana|vecka|tydzień|неделя|周|週",
    "month": r"months?|mth|mm|monat|mois|mes|mês|mese|maand|månad|miesiąc|месяц|月",
    "quarter": r"quarters?|qtr|quartal|trimestre|kwartaal|квартал",
    "date": r"dates?|days?|dt|datum|tag|jour|fecha|día|dia|giorno|дата|日期|日付",
    "year": r"years?|yr|fy|jahr|année|año|ano|anno|jaar|год|年",
}
_PREFIXES = r"(?:cal|fisc|fiscal|year|yyyy|iso|fcst|forecast|plan|kalender|liefer)*"
_SUFFIX = r"(?:num|no|nr|id|start|end|ending)?"
_LETTER = r"[^\W\d]"
_GRAIN_NAMES = {
    grain: re.compile(rf"(?<!{_LETTER}){_PREFIXES}(?:{words}){_SUFFIX}(?!{_LETTER})")
    for grain, words in _GRAIN_WORDS.items()
}
_ANY_PERIOD = re.compile(r"period|période|bucket|fiscper|\btime\b|\bds\b")
# Codes and attributes of a product or a run, which can look like periods.
ATTRIBUTE = re.compile(
    r"product|sku|item|article|part|plant|store|site|group|launch|model|lead|life|creat|updat|snapshot|cutoff|origin"
    r"|as ?_?of|vintage|expir|per[ _][a-z]"
)


def grain_by_name(name: str) -> str | None:
    """Return the grain that a column's name mentions: `FiscalWeekNo` gives `week`."""
    words = words_of(name)
    for grain, pattern in _GRAIN_NAMES.items():
        if pattern.search(words):
            return grain
    return None


def could_name_periods(name: str) -> bool:
    """Tell whether a name suits a time column. `Bucket` does, and `Launch Date` does not."""
    words = words_of(name)
    if ATTRIBUTE.search(words):
        return False
    return bool(grain_by_name(name) or _ANY_PERIOD.search(words))


def grain_of_days(labels: Collection[str]) -> str | None:
    """Return the coarser grain that dates stand for, if any: 2027-03-01, 03-08 and 03-22 are weeks."""
    for day_first in (None, True, False):
        try:
            periods = parse_periods(list(labels), "date", Time(day_first=day_first, zone="UTC"), "")
        except Refused:
            continue
        days = sorted({period.first for period in periods if period.first})
        grain = _grain_of_steps([later - earlier for earlier, later in pairwise(days)])
        # 11/06 to 11/08 are a month apart with the day first, but nobody names months by their 11th.
        if (
            day_first is None
            or grain == "week"
            or (grain and all(day == period_of(day, "month").first for day in days))
        ):
            return grain
    return None


def _grain_of_steps(steps: list[int]) -> str | None:
    """Return the grain whose length the shortest step has. Weeks must also all be whole weeks apart."""
    if not steps:
        return None
    shortest = min(steps)
    if shortest == 7 and any(step % 7 for step in steps):
        return None
    for grain, lengths in DAYS_IN.items():
        if shortest in lengths:
            return grain
    return None


def guess_grain(name: str, labels: Collection[str]) -> str | None:
    """Guess a column's grain from its name and labels, or return None if it holds no periods.

    Plain numbers, such as 202709, could be anything. They count only where the name says so too.
    """
    labels = [plain_number(label.strip()) for label in labels]
    words = words_of(name)
    named_grain = grain_by_name(name)
    is_attribute = ATTRIBUTE.search(words)
    are_numbers = all(label.isdigit() for label in labels)
    if not labels or (are_numbers and is_attribute):
        return None

    if _all_look_like(labels, "date"):
        are_of_this_century = len(labels) > 1 and all(label.startswith("20") for label in labels)
        if are_numbers and not named_grain and not are_of_this_century:
            return None
        if len(labels) == 1:  # one date has no steps to go by
            return named_grain or "date"
        return grain_of_days(labels) or "date"

    if named_grain and not is_attribute and all(_can_name(label, named_grain) for label in labels):
        return named_grain
    if are_numbers:
        have_six_digits = all(len(label) == 6 for label in labels)
        if not (have_six_digits and _ANY_PERIOD.search(words)):
            return None
    for grain in ("month", "week", "quarter"):
        if _all_look_like(labels, grain):
            return grain
    return None


def _all_look_like(labels: Collection[str], grain: str) -> bool:
    return all(looks_like_period(label, grain) for label in labels)


def _can_name(label: str, grain: str) -> bool:
    """Tell whether a label can name a period of this grain, if only by its number within the year."""
    if is_period_header(label, grain):
        return True
    return grain not in ("date", "year") and part_of_year(label, grain) is not None
