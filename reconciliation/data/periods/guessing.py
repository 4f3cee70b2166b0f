"""Whether a column that the plan does not name as time holds periods, and of which grain."""

import re
from collections.abc import Collection
from contextlib import suppress

from reconciliation.errors import Refused
from reconciliation.plan import Time
from reconciliation.sources.periods.headers import is_period_header, part_of_year
from reconciliation.sources.periods.spellings import looks_like_period, parse_periods
from reconciliation.text import plain_number, words_of

_WORDS = {
    "week": r"weeks?|wk|ww|[cfk]w|woche|semaine|semana|settimana|vecka|tydzień|неделя|周|週",
    "month": r"months?|mth|mm|monat|mois|mes|mês|mese|maand|månad|miesiąc|месяц|月",
    "quarter": r"quarters?|qtr|quartal|trimestre|kwartaal|квартал",
    "date": r"dates?|days?|dt|datum|tag|jour|fecha|día|dia|giorno|дата|日期|日付",
    "year": r"years?|yr|fy|jahr|année|año|ano|anno|jaar|год|年",
}
_BEFORE = r"(?:cal|fisc|fiscal|year|yyyy|iso|fcst|forecast|plan|kalender|liefer)*"
_NAMED = {
    grain: re.compile(rf"(?<![^\W\d]){_BEFORE}(?:{words})(?:num|no|nr|id|start|end|ending)?(?![^\W\d])")
    for grain, words in _WORDS.items()
}
_ANY_PERIOD = re.compile(r"period|période|bucket|fiscper|\btime\b|\bds\b")
# Codes and attributes of a product or a run, which can look like periods.
ATTRIBUTE = re.compile(
    r"product|sku|item|article|part|plant|store|site|group|launch|model|lead|life|creat|updat|snapshot|cutoff|origin"
    r"|as ?_?of|vintage|expir|per[ _][a-z]"
)
_STEPS = {"week": (7,), "month": range(28, 32), "quarter": range(89, 93), "year": (365, 366)}  # in days


def grain_by_name(name: str) -> str | None:
    return next((grain for grain, words in _NAMED.items() if words.search(words_of(name))), None)


def could_name_periods(name: str) -> bool:
    return bool(grain_by_name(name) or _ANY_PERIOD.search(words_of(name))) and not ATTRIBUTE.search(words_of(name))


def grain_of_days(labels: Collection[str]) -> str | None:
    """Dates that are all a week or a month apart, or several, stand for weeks or months."""
    for day_first in (None, True, False):
        with suppress(Refused):
            periods = parse_periods(list(labels), "date", Time(day_first=day_first, zone="UTC"), "")
            days = sorted({period.first for period in periods if period.first})
            steps = [later - earlier for earlier, later in zip(days, days[1:])]
            grain = next((grain for grain, usual in _STEPS.items() if steps and min(steps) in usual), None)
            if grain and (grain != "week" or not any(step % 7 for step in steps)):
                return grain
    return None


def guess_grain(name: str, labels: Collection[str]) -> str | None:
    """Plain numbers, such as 202709, could be anything. They count only where the name says so too."""
    labels = [plain_number(label.strip()) for label in labels]
    named, is_attribute = grain_by_name(name), ATTRIBUTE.search(words_of(name))
    are_numbers = all(label.isdigit() for label in labels)
    if not labels or (are_numbers and is_attribute):
        return None
    if all(looks_like_period(label, "date") for label in labels):
        if named or not are_numbers or (len(labels) > 1 and all(label.startswith("20") for label in labels)):
            return grain_of_days(labels) or (named if len(labels) == 1 else None) or "date"
        return None
    if named and not is_attribute and all(_can_name(label, named) for label in labels):
        return named
    if are_numbers and not (_ANY_PERIOD.search(words_of(name)) and all(len(label) == 6 for label in labels)):
        return None
    fitting = (grain for grain in ("month", "week", "quarter") if all(looks_like_period(x, grain) for x in labels))
    return next(fitting, None)


def _can_name(label: str, grain: str) -> bool:
    return is_period_header(label, grain) or (grain not in ("date", "year") and part_of_year(label, grain) is not None)
