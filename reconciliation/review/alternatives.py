"""Quantiles, scenarios and versions are alternatives for one demand. Summed in a tie, they count it several times.

Say that a table has 70, 100 and 140 under P10, P50 and P90, and is tied to a table that has 105. The tie would add
them up to 310, while P50 alone comes close. So the plan is refused.
"""

import re
import statistics
from collections.abc import Iterator
from itertools import combinations
from typing import Final, NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from reconciliation.data.coverage import Coverage
from reconciliation.data.survey import Survey
from reconciliation.model.constraints.blocks import FAR_APART
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.plan import Plan
from reconciliation.remarks import Refusal, Remark, ReviewWarning
from reconciliation.review.alternative_search import (
    MOST_ALTERNATIVES,
    AlternativeFinder,
    LabelTotals,
    are_suspect_labels,
    is_suspect_name,
)
from reconciliation.review.evidence import Evidence, times_apart
from reconciliation.review.lookalikes import kind_of
from reconciliation.text import amount, in_yaml, listed, shown

_PLAIN_NAME = re.compile(
    r"quantil|per[cz]entil|s[cz][eé]nario|version|vintage|revision|cutoff|snapshot|as ?_?of|forecast|fcst"
)
_PLAIN_LABEL = re.compile(
    r"(?i)case|scenario|bound|percentile|mistic|side|likely|mean|median|arima|ets|prophet|naive|^(lo|hi)[ _-]?\d"
)
_LEVEL = re.compile(r"[pq][ _-]?(?P<percent>\d{1,2}(?:\.\d+)?)|[pq]?[ _-]?(?P<share>0?\.\d+)")
_OTHER_LABELS: Final = None  # stands for all the labels that the survey did not tell apart


class _Comparison(NamedTuple):
    """The two sides of a tie, over the tied keys that have several labels of a suspect column."""

    by_label: dict[str | None, float]
    other_total: float


def check_alternatives(evidence: Evidence) -> Iterator[Remark]:
    if "alternatives" in evidence.plan.validation.accept:
        return
    for table in evidence.surveys:
        for key, column in _suspect_columns(evidence.surveys[table], evidence.coverages[table]):
            for tie, side in evidence.compared_sides_of(table):
                if key not in tie.pairing.labels and not tie.sides[side].margin:  # totals go by the first one's classes
                    yield from _judge(evidence, tie, side, key, column)


def check_actuals_for_alternatives(plan: Plan, survey: Survey, coverage: Coverage) -> Iterator[Remark]:
    """Warn of a column that is named and labelled as alternatives are, and has several labels in most classes."""
    for key, column in _suspect_columns(survey, coverage):
        is_label_suspect = are_suspect_labels(column.labels.labels).true_count > 0
        has_several = np.bincount(column.classes[column.totals != 0], minlength=coverage.size) > 1
        if is_suspect_name(key) and is_label_suspect and has_several.mean() > 0.5:
            name, labels = coverage.layout.name_of(key), sorted(column.labels.used_labels().to_pylist())
            text = (
                f"`{name}` in the actuals looks like alternatives for the same demand ({listed(map(shown, labels))}), "
                f"and they are added up. Keep one, with `exclude: {{{name}: [...]}}` under `actuals`. If they are "
                "parts of the demand, set `validation: {accept: [alternatives]}`."
            )
            yield ReviewWarning(kind="alternatives", tables=[coverage.table], text=text)


def _suspect_columns(survey: Survey, coverage: Coverage) -> Iterator[tuple[str, LabelTotals]]:
    """List those that the survey summed within classes, and then those of the class key."""
    yield from survey.gathered_by(AlternativeFinder).totals.items()
    for key in coverage.whole_labels:
        coded = coverage.labels[key]
        if key not in coverage.layout.dimensions or len(coded.labels) > MOST_ALTERNATIVES:
            continue
        if is_suspect_name(key) or are_suspect_labels(coded.labels).true_count:
            yield key, LabelTotals(np.arange(coverage.size), coded, survey.totals)


def _signs(key: str, labels: pa.Array) -> int:
    """Count what speaks for alternatives. A name or labels that can hardly be anything else count twice."""
    if kind_of(key) and not is_suspect_name(key):
        return 0  # products and stores can be called anything
    suspect = labels.filter(are_suspect_labels(labels)).to_pylist()
    by_name = is_suspect_name(key) + bool(_PLAIN_NAME.search(key))
    by_labels = (len(suspect) > 1) + _are_plain_labels(suspect)
    return by_name + by_labels


def _are_plain_labels(labels: list[str]) -> bool:
    """P10, P50 and P90 are quantiles, but P1, P2 and P3 need not be. `Worst case` is a scenario, but `Low` need not."""
    levels = set()
    for label in labels:
        if level := _LEVEL.fullmatch(label.strip().lower()):
            levels.add(float(level["percent"] or 0) or 100 * float(level["share"] or 0))
    is_band = any(round(low + high, 6) == 100 for low, high in combinations(levels, 2))
    is_band |= 50 in levels and len(levels) > 1 and not any(level % 5 for level in levels)
    return is_band or (len(labels) > 1 and any(map(_PLAIN_LABEL.search, labels)))


def _judge(evidence: Evidence, tie: Tie, side: int, key: str, column: LabelTotals) -> Iterator[Remark]:
    by_label, other_total = _compare(evidence, tie, side, column)
    signs = _signs(key, column.labels.labels)
    if len(by_label) < 2 or not signs:
        return
    table = tie.pairing.tables[side]
    other = tie.pairing.tables[1 - side]
    name = evidence.coverages[table].layout.name_of(key)
    total = sum(by_label.values())
    nearest = min(by_label, key=lambda label: (times_apart(by_label[label], other_total), label or ""))
    labels = sorted(label for label in by_label if label is not _OTHER_LABELS)
    unwanted = listed((in_yaml(label) for label in labels if label != nearest), MOST_ALTERNATIVES)
    finding = (
        f"`{name}` in {table} looks like alternatives for the same demand ({listed(map(shown, labels))}), and the tie "
        f"to {other} adds them up to {amount(total)}, where {other} has {amount(other_total)}."
    )
    remedy = (
        f"Keep one, as with `exclude: {{{name}: [{unwanted}]}}` for {table}. If they are parts of the demand, set "
        "`validation: {accept: [alternatives]}`."
    )
    is_sum_far = times_apart(total, other_total) > FAR_APART
    # Versions and scenarios can be parts of the demand, but quantiles never are.
    are_quantiles = signs > 2 and ("quantil" in key or "percentil" in key)
    distances = [times_apart(label_total, other_total) for label_total in by_label.values()]
    # With one weak sign, such as a column called `model`, most labels must be a forecast of the whole by themselves.
    is_one_enough = min(distances) < FAR_APART if signs > 1 else statistics.median_high(distances) < FAR_APART
    are_numbered = signs == 1 and all(_LEVEL.fullmatch(label.strip().lower()) for label in labels)  # as P1, P2 and P3
    if is_sum_far and is_one_enough and not are_numbered:
        alone = "The other labels alone have" if nearest is _OTHER_LABELS else f"{shown(nearest)} alone has"
        yield Refusal(f"{finding} {alone} {amount(by_label[nearest])}. {remedy}")
    elif (is_sum_far and abs(total) > abs(other_total)) or are_quantiles:
        yield ReviewWarning(kind="alternatives", tables=[table, other], text=f"{finding} {remedy}")


def _compare(evidence: Evidence, tie: Tie, side: int, column: LabelTotals) -> _Comparison:
    by_key_and_label = _totals_by_key_and_label(evidence, tie, side, column)
    unconverted = tie.own_totals(side, evidence.totals_by_measure)
    under_other_labels = unconverted - by_key_and_label.sum(axis=1)
    under_other_labels[abs(under_other_labels) <= 1e-9 * abs(unconverted)] = 0
    label_counts = (by_key_and_label != 0).sum(axis=1) + (under_other_labels != 0)
    is_compared = tie.tied & (label_counts > 1)

    totals: dict[str | None, float] = dict(zip(column.labels.labels.to_pylist(), by_key_and_label.T @ is_compared))
    totals[_OTHER_LABELS] = under_other_labels[is_compared].sum()

    # The labels' totals are in the table's own unit. Their mean factor brings them to the tie's.
    converted = tie.sides[side].totals(evidence.totals_by_measure, tie.keys.size)
    unconverted_total = unconverted[is_compared].sum()
    factor = converted[is_compared].sum() / unconverted_total if unconverted_total else 1.0
    # Rows that fill in and sales so far have no such labels, so they are taken off the other side.
    unlabelled = tie.totals(side, evidence.totals_by_measure) - converted
    other_side = tie.totals(1 - side, evidence.totals_by_measure) - unlabelled
    return _Comparison(
        by_label={label: factor * total for label, total in totals.items() if total},
        other_total=other_side[is_compared].sum(),
    )


def _totals_by_key_and_label(evidence: Evidence, tie: Tie, side: int, column: LabelTotals) -> sp.csr_array:
    term = tie.sides[side]
    codes, labels = column.labels
    class_count = evidence.surveys[term.table].keys.size
    by_class_and_label = sp.csr_array((column.totals, (column.classes, codes)), (class_count, len(labels)))
    shares = sp.csr_array((term.shares, (term.numbers, term.classes)), (tie.keys.size, class_count))
    return shares @ by_class_and_label
