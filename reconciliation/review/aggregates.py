"""A label that equals the sum of its siblings more often than chance allows is a total, however it is spelt."""

from collections.abc import Iterator

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, sums
from reconciliation.compute.arrays.keys import encode
from reconciliation.data.checks.subtotal_search import SubtotalFinder
from reconciliation.review.clues import ClueFinder
from reconciliation.review.evidence import Evidence, Review, times_apart
from reconciliation.review.siblings import Siblings, sibling_classes
from reconciliation.text import amount, counted, listed, shown

_CHANCE = 0.01  # of refusing a column whose labels only happen to add up
_NEARLY_ALL = 0.9


def check_aggregates(evidence: Evidence, review: Review) -> None:
    for table in evidence.surveys if not review.accepts("aggregate_rows") else ():
        judged = set(evidence.surveys[table].gathered_by(SubtotalFinder) if review.refusals.messages else ())
        for key, sets in _sibling_sets(evidence, table) if review.plan.tables[table].subtotals == "refuse" else ():
            if key not in judged and (totals := _totals_among(sets)).any():
                judged.add(key)
                _judge(evidence, table, key, sets, totals, review)


def _sibling_sets(evidence: Evidence, table: str) -> Iterator[tuple[str, Siblings]]:
    survey, layout = evidence.surveys[table], evidence.coverages[table].layout
    yield from ((key, sets) for (key, _), sets in survey.gathered_by(ClueFinder).siblings.items())
    for key in (key for key in evidence.coverages[table].whole_labels if key in layout.class_columns):
        if key in layout.dimensions and (sets := sibling_classes(survey.keys, key, survey.totals)):
            yield key, sets


def _precision(first: Floats, second: Floats) -> Floats:
    """The largest round number that both are multiples of, or else their last digit in float32."""
    size, unit = abs(first), 1e-6 * abs(first)
    steps = np.array([factor * 10.0**power for power in range(-4, 10) for factor in (1, 5)])
    for step in np.extract((steps >= unit.min()) & (steps <= size.max()), steps):
        fits = [abs(some / step - np.round(some / step)) * step <= 2e-7 * size for some in (first, second)]
        unit = np.where(fits[0] & fits[1] & (step >= 1e-6 * size) & (step <= size), step, unit)
    return unit


def _totals_among(sets: Siblings) -> Flags:
    """The sets whose largest row is a total. With one sibling only, being equal to it says nothing."""
    judged, rest = sets.count > 2, sets.total - sets.largest
    off = abs(sets.largest - rest)
    if not (is_near := judged & (off <= 0.021 * abs(rest))).any():
        return is_near
    unit = _precision(sets.largest, rest)
    # Each row may have been rounded, to whole units at the most.
    adds_up = judged & (
        off <= np.minimum(np.minimum(unit, 1) * np.sqrt(sets.count), 0.02 * abs(rest)) + 2e-6 * abs(rest)
    )
    if not adds_up.any():
        return adds_up
    codes, labels = encode(sets.labels)
    # A flat forecast repeats one coincidence in every period, so each pair of numbers counts once.
    _, firsts = np.unique(np.column_stack([codes, sets.largest, rest])[adds_up], axis=0, return_index=True)
    once = np.flatnonzero(adds_up)[firsts]
    log_chance = np.log(np.minimum(1.5 * (2 * off[once] + unit[once]) / abs(sets.largest[once]), 1))
    led, matched = sums(codes, judged, len(labels)), sums(codes, adds_up, len(labels))
    if matched.sum() >= _NEARLY_ALL * led.sum() and log_chance.sum() < np.log(_CHANCE / 2):
        return adds_up  # perhaps each under a label of its own, such as its group's name
    is_unlikely = sums(codes[once], log_chance, len(labels)) < np.log(_CHANCE / 2 / np.count_nonzero(led))
    return adds_up & (is_unlikely & (matched >= _NEARLY_ALL * led))[codes]


def _judge(evidence: Evidence, table: str, key: str, sets: Siblings, totals: Flags, review: Review) -> None:
    survey, name = evidence.surveys[table], evidence.coverages[table].layout.name_of(key)
    labels = [shown(label) for label in sorted(set(sets.labels.filter(totals).to_pylist()))]
    finding = (
        f"{table} has rows that look like totals in `{name}`: {listed(labels)}. Such a row equals the sum of the rows "
        f"beside it {counted(int(totals.sum()), 'time')}, as with {amount(sets.largest[totals][0])}."
    )
    remedy = (
        f"Remove them, or set `exclude: {{{name}: [{listed(labels, 20)}]}}` for the table. "
        "If they are real demand, set `subtotals: keep`."
    )
    classes = np.zeros(survey.keys.size, bool)
    classes[sets.owner[totals]] = True
    share = abs(sets.largest[totals]).sum() / abs(sets.total[classes[sets.owner]]).sum()
    if (other := _table_that_needs_them(evidence, table, key, classes, share)) is None:
        review.refusals.add(f"{finding} They would be counted twice. {remedy}")
    elif totals.sum() > (sets.count > 2).sum() / 2:
        text = f"{finding} They count as demand, since {other} agrees better with them than without. {remedy}"
        review.warn("aggregate_rows", [table], text)


def _table_that_needs_them(evidence: Evidence, table: str, key: str, classes: Flags, share: float) -> str | None:
    """Half of the demand can really go to one label, as in a fixed split of 50, 30 and 20 percent."""
    for tie, side in evidence.sides_of(table):
        keys = tie.keys_reached(tie.sides[side], classes) & tie.tied
        if keys.any() and key not in tie.pairing.labels:
            ours, theirs = (tie.totals(one, evidence.measured)[keys].sum() for one in (side, 1 - side))
            if times_apart(ours, theirs) < times_apart(ours * (1 - share), theirs):
                return tie.pairing.tables[1 - side]
    return None
