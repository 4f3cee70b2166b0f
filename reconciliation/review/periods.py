"""Periods in a column that is not known as time. A tie sums over them, without knowing which days they cover."""

import re
from collections.abc import Iterator

from reconciliation.data.coverage import Coverage
from reconciliation.data.periods.guessing import ATTRIBUTE
from reconciliation.model.constraints.blocks import FAR_APART
from reconciliation.model.constraints.ties.pairings import Pairing
from reconciliation.model.constraints.ties.sets import all_pairings
from reconciliation.review.clues import ClueFinder
from reconciliation.review.evidence import Evidence, Review, times_apart
from reconciliation.sources.periods.spellings import MONTH_NUMBERS, looks_like_period
from reconciliation.text import amount, fold, listed, shown

_NAME = re.compile(
    r"(?<![a-z])(?:periode?s?|période|periodo|per|fiscal|fisc|fy|fw|fp|wk|weeks?|woche|kw|semaine|semana|months?|mth"
    r"|monat|mois|mes|quarters?|qtr|quartal|years?|yr|jahr|days?|date|datum|ds|time|bucket|horizon"
    r"|(?:year|fiscal|fisc|cal)(?:month|week|year|period|per))(?![a-z])"
)
_PLAIN = re.compile(r"(?:fy|cy|period |week |wk ?|kw ?|cw ?|month |quarter )\d+.*|(?:19|20)\d\d[-/ _]?[pmwqh] ?\d\d?")
_SHORT = re.compile(r"[pmwqh][ -]?\d\d?(?:[-/ ]\d\d(?:\d\d)?)?|20\d\d(?:[0-5]\d)?")


def check_periods(evidence: Evidence, review: Review) -> None:
    seen = set()
    for pairing in (
        all_pairings(evidence.scope)
        if not all(table.grain for table in evidence.coverages.values()) and not review.accepts("periods")
        else ()
    ):
        for one, other in (pairing.coverages, pairing.coverages[::-1]):
            if (
                one.grain
                or pairing.names_columns
                or not (other.grain or any(_period_columns(evidence, other, pairing)))
            ):
                continue
            for key, labels, is_plain in _period_columns(evidence, one, pairing):
                if (one.table, key) not in seen:
                    seen.add((one.table, key))
                    _judge(evidence, one, other, key, labels, is_plain, review)


def _period_columns(evidence: Evidence, coverage: Coverage, pairing: Pairing) -> Iterator[tuple[str, list[str], bool]]:
    """Those that the tie sums over, with some labels, and whether there is little doubt that they are periods."""
    survey = evidence.surveys[coverage.table]
    for key in (key for key in coverage.layout.dimensions if key not in pairing.labels and key not in coverage.times):
        labels = sorted(survey.gathered_by(ClueFinder).labels.get(key, {}).values())
        folded = [fold(label) for label in labels]
        is_plain = bool(_NAME.search(key)) or (len(labels) > 1 and all(map(_is_plainly_a_period, folded)))
        if not ATTRIBUTE.search(key) and (is_plain or (len(labels) > 1 and all(map(_SHORT.fullmatch, folded)))):
            yield key, labels, is_plain


def _is_plainly_a_period(label: str) -> bool:
    is_spelt = not label.isdigit() and any(looks_like_period(label, grain) for grain in ("month", "week", "quarter"))
    return is_spelt or label in MONTH_NUMBERS or bool(_PLAIN.fullmatch(label))


def _judge(
    evidence: Evidence, one: Coverage, other: Coverage, key: str, labels: list[str], is_plain: bool, review: Review
) -> None:
    ours, theirs = (coverage.layout.measures.counted(evidence.measured).sum() for coverage in (one, other))
    name, samples = one.layout.name_of(key), f" ({listed(map(shown, labels), 3)})" if labels else ""
    text = (
        f"`{name}` in {one.table} looks like periods{samples}, but is not known as time. So its total of "
        f"{amount(ours)} is tied to the {amount(theirs)} of {other.table}, and nothing says that they cover the same "
        f"days. Name its grain, as in `time: {{month: {name}}}`, with a calendar under `lookups` if its labels name no "
        "days. If they do cover the same days, give the tie's `by` under `agree`."
    )
    if times_apart(ours, theirs) > FAR_APART:
        review.refusals.add(text)
    elif is_plain:
        review.warn("periods", [one.table, other.table], text)
