"""A label that equals the sum of its siblings more often than chance allows is a total, however it is spelt.

Say that the SKUs A, B and X have 31.4, 12.9 and 44.3 in one week, and that X is the sum in the other weeks too.
Then X is a total. With 1, 2 and 3 in a single week it could well be chance.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, sums
from reconciliation.compute.arrays.keys import encode
from reconciliation.data.checks.subtotal_search import SubtotalFinder
from reconciliation.data.coverage import Coverage
from reconciliation.data.survey import Survey
from reconciliation.model.constraints.blocks import FAR_APART
from reconciliation.plan import Plan
from reconciliation.remarks import Refusal, Remark, ReviewWarning
from reconciliation.review.evidence import Evidence, times_apart
from reconciliation.review.sibling_search import SiblingFinder
from reconciliation.review.siblings import Siblings, sibling_classes
from reconciliation.sources.totals import is_symbol, is_total
from reconciliation.text import amount, counted, in_yaml, listed, shown

_CHANCE = 0.01  # of refusing a column whose labels only happen to add up
_CHANCE_IN_ACTUALS = 1e-4  # they are searched month by month, and no tie can speak for them
_NEARLY_ALL = 0.9
_NEAR = 0.15  # a total that is forecast by itself, or typed over, misses the sum of its rows by up to this share
_AGREEING = 1.15  # times apart
_ROUND_NUMBERS = np.array([digit * 10.0**power for power in range(-4, 10) for digit in (1, 5)])


def check_aggregates(evidence: Evidence) -> Iterator[Remark]:
    if "aggregate_rows" in evidence.plan.validation.accept:
        return
    is_refused = evidence.is_refused
    for table, survey in evidence.surveys.items():
        if evidence.plan.tables[table].subtotals != "refuse":
            continue
        # A column with a label such as Total has been through `check_subtotals`. If the run is refused, that check
        # may be why, and the planner should not be told twice.
        reported = survey.gathered_by(SubtotalFinder).keys() if is_refused else ()
        for remark in _check_table(survey, evidence.coverages[table], reported, evidence):
            is_refused = is_refused or isinstance(remark, Refusal)
            yield remark


def check_actuals_for_aggregates(plan: Plan, survey: Survey, coverage: Coverage) -> Iterator[Remark]:
    """Check the actuals in the same way. They are tied to no table that could speak for such rows."""
    assert plan.actuals is not None
    if plan.actuals.subtotals == "refuse" and "aggregate_rows" not in plan.validation.accept:
        yield from _check_table(survey, coverage, (), None)


def _check_table(
    survey: Survey, coverage: Coverage, reported: Collection[str], evidence: Evidence | None
) -> Iterator[Remark]:
    """Judge each column once, by the first kind of its sibling sets that shows totals."""
    judged = set(reported)
    for key, siblings in _siblings_by_column(survey, coverage):
        if key in judged:
            continue
        for remark in _check_column(coverage, key, siblings, evidence):
            judged.add(key)
            yield remark


def _check_column(coverage: Coverage, key: str, siblings: Siblings, evidence: Evidence | None) -> Iterator[Remark]:
    """Rows that add up beyond chance are totals. A label's name, or a tied table, can make up for fewer that do."""
    adds_up, beyond_chance = _find_totals(siblings, _CHANCE if evidence else _CHANCE_IN_ACTUALS)
    comes_near = siblings.has_several_others & (siblings.mismatch <= _NEAR * abs(siblings.rest))
    named = _under_labels_of_totals(siblings, comes_near)
    for has_total in (beyond_chance, named & adds_up, _of_one_label(siblings, adds_up), named):
        if not has_total.any():
            continue
        verdicts = list(_verdicts(evidence, coverage.table, key, siblings, has_total)) if evidence else []
        needing = next((verdict.table for verdict in verdicts if verdict.with_them < verdict.without), None)
        is_mended = any(verdict.with_them > FAR_APART and verdict.without < _AGREEING for verdict in verdicts)
        if has_total is beyond_chance:
            yield from _judge(coverage, key, siblings, has_total, needing)
        elif needing or not (is_mended or (has_total & named).any()):
            continue
        elif is_mended:
            yield from _judge(coverage, key, siblings, has_total, None)
        else:
            yield _doubt(coverage, key, siblings, named, adds_up)
        return


def _siblings_by_column(survey: Survey, coverage: Coverage) -> Iterator[tuple[str, Siblings]]:
    """List the sets of rows that the survey sampled within classes, and then the sets of whole classes."""
    sampled = survey.gathered_by(SiblingFinder)
    yield from sampled.in_class.items()
    yield from sampled.in_one_column.items()
    for key in coverage.whole_labels:
        if key in coverage.layout.class_columns and key in coverage.layout.dimensions:
            siblings = sibling_classes(survey.keys, key, survey.totals)
            if siblings is not None:
                yield key, siblings


def _find_totals(siblings: Siblings, chance: float) -> tuple[Flags, Flags]:
    """Flag the sets whose largest row is the sum of the others, and those of them that chance does not explain."""
    # Precision is slow to work out, and most columns have no set that comes near.
    is_near = siblings.has_several_others & (siblings.mismatch <= 0.021 * abs(siblings.rest))
    if not is_near.any():
        return is_near, is_near
    precision = _precision(siblings.largest, siblings.rest)
    # Each row may have been rounded, to whole units at the most.
    rounding = np.minimum(np.minimum(precision, 1) * np.sqrt(siblings.count), 0.02 * abs(siblings.rest))
    adds_up = siblings.has_several_others & (siblings.mismatch <= rounding + 2e-6 * abs(siblings.rest))
    if not adds_up.any():
        return adds_up, adds_up
    return adds_up, _beyond_chance(siblings, adds_up, precision, chance)


def _under_labels_of_totals(siblings: Siblings, chosen: Flags) -> Flags:
    """Keep the chosen sets whose largest row is called such as `Total Fixed` or `*`, and is chosen most of the time."""
    if not chosen.any():
        return chosen
    codes, labels = encode(siblings.labels)
    is_usual = sums(codes, chosen, len(labels)) >= sums(codes, siblings.has_several_others, len(labels)) / 2
    is_named = np.array([is_total(label) or is_symbol(label) for label in labels.to_pylist()])
    return chosen & (is_usual & is_named)[codes]


def _of_one_label(siblings: Siblings, adds_up: Flags) -> Flags:
    """Give the sets that add up, if nearly all do, and under the same label."""
    is_usual = adds_up.sum() >= _NEARLY_ALL * siblings.has_several_others.sum()
    return adds_up & (is_usual and len(siblings.labels.filter(adds_up).unique()) == 1)


def _precision(first: Floats, second: Floats) -> Floats:
    """Find the largest round number that each pair are multiples of, or else their last digit in float32.

    For 150 and 250 it is 50, and for 44.3 and 44.2 it is 0.1.
    """
    size = abs(first)
    last_digit = 1e-6 * size
    precision = last_digit
    for step in _ROUND_NUMBERS[(last_digit.min() <= _ROUND_NUMBERS) & (size.max() >= _ROUND_NUMBERS)]:
        fits = (step >= last_digit) & (step <= size)
        for numbers in (first, second):
            fits &= abs(numbers / step - np.round(numbers / step)) * step <= 2e-7 * size
        precision = np.where(fits, step, precision)
    return precision


def _beyond_chance(siblings: Siblings, adds_up: Flags, precision: Floats, chance: float) -> Flags:
    """Of the sets that add up, keep those that chance does not explain.

    A set adds up by chance about as often as its precision is a share of its largest row. Half of `chance` goes to a
    test of the whole column, and the other half is divided among tests of each label.
    """
    codes, labels = encode(siblings.labels)
    # A flat forecast repeats one coincidence in every period, so each pair of numbers counts once.
    coincidences = np.column_stack([codes, siblings.largest, siblings.rest])[adds_up]
    _, firsts = np.unique(coincidences, axis=0, return_index=True)
    distinct = np.flatnonzero(adds_up)[firsts]
    window = 2 * siblings.mismatch[distinct] + precision[distinct]
    log_chance = np.log(np.minimum(1.5 * window / abs(siblings.largest[distinct]), 1))

    times_largest = sums(codes, siblings.has_several_others, len(labels))
    times_total = sums(codes, adds_up, len(labels))
    if times_total.sum() >= _NEARLY_ALL * times_largest.sum() and log_chance.sum() < np.log(chance / 2):
        return adds_up  # perhaps each under a label of its own, such as its group's name
    chance_per_label = chance / 2 / np.count_nonzero(times_largest)
    is_unlikely = sums(codes[distinct], log_chance, len(labels)) < np.log(chance_per_label)
    is_total_label = is_unlikely & (times_total >= _NEARLY_ALL * times_largest)
    return adds_up & is_total_label[codes]


def _in_words(coverage: Coverage, key: str, siblings: Siblings, has_total: Flags) -> tuple[str, str]:
    """Give a finding and its remedy."""
    table, name = coverage.table, coverage.layout.name_of(key)
    labels = sorted(set(siblings.labels.filter(has_total).to_pylist()))
    remedy = (
        f"Remove them, or set `exclude: {{{name}: [{listed(map(in_yaml, labels), 20)}]}}` for the table. "
        "If they are real demand, set `subtotals: keep`."
    )
    return f"{table} has rows that look like totals in `{name}`: {listed(map(shown, labels))}.", remedy


def _doubt(coverage: Coverage, key: str, siblings: Siblings, comes_near: Flags, adds_up: Flags) -> ReviewWarning:
    finding, remedy = _in_words(coverage, key, siblings, comes_near)
    times_equal = int((comes_near & adds_up).sum())
    exactly = f", and equals it {counted(times_equal, 'time')}" if times_equal else ""
    text = (
        f"{finding} Such a row comes near the sum of the rows beside it {counted(int(comes_near.sum()), 'time')}"
        f"{exactly}. They count as demand, and so may count twice. {remedy}"
    )
    return ReviewWarning(kind="aggregate_rows", tables=[coverage.table], text=text)


def _judge(coverage: Coverage, key: str, siblings: Siblings, has_total: Flags, other: str | None) -> Iterator[Remark]:
    """`other` is a tied table that needs these rows, if there is one."""
    table = coverage.table
    finding, remedy = _in_words(coverage, key, siblings, has_total)
    finding += (
        f" Such a row matches the sum of the rows beside it {counted(int(has_total.sum()), 'time')}, as with "
        f"{amount(siblings.largest[has_total][0])}."
    )
    if other is None:
        yield Refusal(f"{finding} They would be counted twice. {remedy}")
    elif has_total.sum() > siblings.has_several_others.sum() / 2:
        text = f"{finding} They count as demand, since {other} agrees better with them than without. {remedy}"
        yield ReviewWarning(kind="aggregate_rows", tables=[table], text=text)


class _Verdict(NamedTuple):
    """How many times apart a tied table is from one with supposed totals."""

    table: str
    with_them: float
    without: float


def _verdicts(evidence: Evidence, table: str, key: str, siblings: Siblings, has_total: Flags) -> Iterator[_Verdict]:
    """Ask each tied table. Half of the demand can really go to one label, as in a fixed split of 50, 30 and 20."""
    is_affected = np.zeros(evidence.surveys[table].keys.size, bool)
    is_affected[siblings.classes[has_total]] = True
    share = abs(siblings.largest[has_total]).sum() / abs(siblings.total[is_affected[siblings.classes]]).sum()
    for tie, side in evidence.compared_sides_of(table):
        if tie.sides[side].margin:
            continue  # its classes are not those of the siblings
        keys = tie.keys_reached(tie.sides[side], is_affected) & tie.tied
        if not keys.any() or key in tie.pairing.labels:
            continue
        total = tie.totals(side, evidence.totals_by_measure)[keys].sum()
        other_total = tie.totals(1 - side, evidence.totals_by_measure)[keys].sum()
        other = tie.pairing.tables[1 - side]
        yield _Verdict(other, times_apart(total, other_total), times_apart(total * (1 - share), other_total))
