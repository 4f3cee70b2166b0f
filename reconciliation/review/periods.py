"""Periods in a column that is not known as time. A tie sums over them, without knowing which days they cover."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from reconciliation.data.coverage import Coverage
from reconciliation.data.periods.guessing import ATTRIBUTE
from reconciliation.model.constraints.blocks import FAR_APART
from reconciliation.model.constraints.ties.pairings import Pairing
from reconciliation.model.constraints.ties.sets import all_pairings
from reconciliation.remarks import Refusal, Remark, ReviewWarning
from reconciliation.review.evidence import Evidence, give_levels, times_apart
from reconciliation.review.label_samples import LabelSampler
from reconciliation.review.lookalikes import kind_of
from reconciliation.sources.periods.spellings import MONTH_NUMBERS, looks_like_period
from reconciliation.text import amount, fold, listed, shown

_NAME = re.compile(
    r"(?<![a-z])(?:periode?s?|période|periodo|per|fiscal|fisc|fy|fw|fp|wk|weeks?|woche|kw|semaine|semana|months?|mth"
    r"|monat|mois|mes|quarters?|qtr|quartal|years?|yr|jahr|days?|date|datum|ds|time|bucket|horizon"
    r"|(?:year|fiscal|fisc|cal)(?:month|week|year|period|per))(?![a-z])"
)
_PLAIN_LABEL = re.compile(
    r"(?:fy|cy|period |week |wk ?|kw ?|cw ?|month |quarter )\d+.*|(?:19|20)\d\d[-/ _]?[pmwqh] ?\d\d?"
)
# Such as P01 or 202714, which can just as well be products.
_SHORT_LABEL = re.compile(r"[pmwqh][ -]?\d\d?(?:[-/ ]\d\d(?:\d\d)?)?|20\d\d(?:[0-5]\d)?")


class _PeriodColumn(NamedTuple):
    key: str
    labels: list[str]  # a sample
    is_plain: bool  # whether there is little doubt that it holds periods


def check_periods(evidence: Evidence) -> Iterator[Remark]:
    if "periods" in evidence.plan.validation.accept:
        return
    if all(coverage.grain for coverage in evidence.coverages.values()):
        return
    judged: set[tuple[str, str]] = set()
    for pairing in all_pairings(evidence.scope):
        if pairing.names_columns:
            continue
        for coverage, other in (pairing.coverages, pairing.coverages[::-1]):
            if coverage.grain or not _has_periods(evidence, other, pairing):
                continue
            for column in _period_columns(evidence, coverage, pairing):
                if (coverage.table, column.key) not in judged:
                    judged.add((coverage.table, column.key))
                    yield from _judge(evidence, coverage, other, column)


def _has_periods(evidence: Evidence, coverage: Coverage, pairing: Pairing) -> bool:
    return bool(coverage.grain or _period_columns(evidence, coverage, pairing))


def _period_columns(evidence: Evidence, coverage: Coverage, pairing: Pairing) -> list[_PeriodColumn]:
    """Find the columns that the tie sums over, and whose name or labels suggest periods."""
    samples = evidence.surveys[coverage.table].gathered_by(LabelSampler)
    columns = []
    for key in coverage.layout.dimensions:
        if key in pairing.labels or key in coverage.times or ATTRIBUTE.search(key):
            continue
        labels = sorted(samples.get(key, {}).values())
        folded = [fold(label) for label in labels]
        if _NAME.search(key) or (len(labels) > 1 and all(map(_is_plainly_a_period, folded))):
            columns.append(_PeriodColumn(key, labels, is_plain=True))
        elif len(labels) > 1 and not kind_of(key) and all(map(_SHORT_LABEL.fullmatch, folded)):
            columns.append(_PeriodColumn(key, labels, is_plain=False))
    return columns


def _is_plainly_a_period(label: str) -> bool:
    is_spelt = not label.isdigit() and any(looks_like_period(label, grain) for grain in ("month", "week", "quarter"))
    return is_spelt or label in MONTH_NUMBERS or bool(_PLAIN_LABEL.fullmatch(label))


def _judge(evidence: Evidence, coverage: Coverage, other: Coverage, column: _PeriodColumn) -> Iterator[Remark]:
    total = coverage.layout.measures.counted(evidence.totals_by_measure).sum()
    other_total = other.layout.measures.counted(evidence.totals_by_measure).sum()
    name = coverage.layout.name_of(column.key)
    samples = f" ({listed(map(shown, column.labels), 3)})" if column.labels else ""
    text = (
        f"`{name}` in {coverage.table} looks like periods{samples}, but is not known as time. So its total of "
        f"{amount(total)} is tied to the {amount(other_total)} of {other.table}, and nothing says that they cover the "
        f"same days. Name its grain, as in `time: {{month: {name}}}`, with a calendar under `lookups` if its labels "
        "name no days. If they do cover the same days, give the tie's `by` under `agree`."
    )
    is_far = times_apart(total, other_total) > FAR_APART and give_levels(evidence.plan, [coverage.table, other.table])
    if is_far and column.is_plain:
        yield Refusal(text)
    elif is_far or column.is_plain:
        yield ReviewWarning(kind="periods", tables=[coverage.table, other.table], text=text)
