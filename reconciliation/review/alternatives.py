"""Quantiles, scenarios and versions are alternatives for one demand. Summed in a tie, they count it several times."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from reconciliation.model.constraints.blocks import FAR_APART
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.review.alternative_totals import MOST_ALTERNATIVES, LabelTotals, are_suspect_labels, is_suspect_name
from reconciliation.review.clues import ClueFinder
from reconciliation.review.evidence import Evidence, Review, times_apart
from reconciliation.text import amount, listed, shown

_REST = None  # stands for all the labels that were not told apart


def check_alternatives(evidence: Evidence, review: Review) -> None:
    for table in evidence.surveys if not review.accepts("alternatives") else ():
        for key, found in _suspect_columns(evidence, table):
            for tie, side in evidence.sides_of(table):
                if key not in tie.pairing.labels:
                    _judge(evidence, tie, side, key, found, review)


def _suspect_columns(evidence: Evidence, table: str) -> Iterator[tuple[str, LabelTotals]]:
    survey, coverage = evidence.surveys[table], evidence.coverages[table]
    yield from ((key, found) for key, found in survey.gathered_by(ClueFinder).alternatives.items() if found)
    for key in (key for key in coverage.whole_labels if key in coverage.layout.dimensions):
        labels = coverage.labels[key].labels
        if len(labels) <= MOST_ALTERNATIVES and (is_suspect_name(key) or are_suspect_labels(labels).true_count):
            yield key, LabelTotals(np.arange(coverage.size), coverage.labels[key], survey.totals)


def _totals_by_label(
    evidence: Evidence, tie: Tie, side: int, found: LabelTotals
) -> tuple[dict[str | None, float], float]:
    """Each label's total and the other side's, over the tied keys that have several labels."""
    term, labels = tie.sides[side], found.labels.labels.to_pylist()
    classes = len(evidence.totals[term.table])
    by_class = sp.csr_array((found.totals, (found.owner, found.labels.codes)), (classes, len(labels)))
    by_key = sp.csr_array((term.shares, (term.numbers, term.classes)), (tie.keys.size, classes)) @ by_class
    whole = tie.own_totals(side, evidence.totals)
    rest = whole - by_key.sum(axis=1)
    rest[abs(rest) <= 1e-9 * abs(whole)] = 0
    judged = tie.tied & ((by_key != 0).sum(axis=1) + (rest != 0) > 1)
    totals = dict(zip([*labels, _REST], [*(by_key.T @ judged), rest[judged].sum()]))
    counted = term.totals(evidence.measured, tie.keys.size)
    other = tie.totals(1 - side, evidence.measured) - (tie.totals(side, evidence.measured) - counted)
    factor = counted[judged].sum() / whole[judged].sum() if whole[judged].sum() else 1.0
    return {label: factor * total for label, total in totals.items() if total}, other[judged].sum()


def _judge(evidence: Evidence, tie: Tie, side: int, key: str, found: LabelTotals, review: Review) -> None:
    totals, theirs = _totals_by_label(evidence, tie, side, found)
    suspect = are_suspect_labels(found.labels.labels).true_count
    if len(totals) < 2 or not (is_suspect_name(key) or suspect > 1):
        return
    table, other = tie.pairing.tables[side], tie.pairing.tables[1 - side]
    name, ours = evidence.coverages[table].layout.name_of(key), sum(totals.values())
    nearest = min(totals, key=lambda label: (times_apart(totals[label], theirs), label or ""))
    named = sorted(label for label in totals if label is not None)
    spare = listed((shown(label) for label in named if label != nearest), MOST_ALTERNATIVES)
    finding = (
        f"`{name}` in {table} looks like alternatives for the same demand ({listed(map(shown, named))}), and the tie "
        f"to {other} adds them up to {amount(ours)}, where {other} has {amount(theirs)}."
    )
    remedy = (
        f"Keep one, as with `exclude: {{{name}: [{spare}]}}` for {table}. If they are parts of the demand, set "
        "`validation: {accept: [alternatives]}`."
    )
    if times_apart(ours, theirs) > FAR_APART > times_apart(totals[nearest], theirs):
        alone = "The other labels alone have" if nearest is None else f"{shown(nearest)} alone has"
        review.refusals.add(f"{finding} {alone} {amount(totals[nearest])}. {remedy}")
    elif times_apart(ours, theirs) > FAR_APART and abs(ours) > abs(theirs) or _are_quantiles(key, suspect):
        review.warn("alternatives", [table, other], f"{finding} {remedy}")


def _are_quantiles(key: str, suspect_labels: int) -> bool:
    """Versions and scenarios can be parts of the demand, but quantiles never are."""
    return suspect_labels > 1 and ("quantil" in key or "percentil" in key)
