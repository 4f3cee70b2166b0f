"""A label that equals the sum of its siblings more often than chance allows is a total, however it is spelt.

Say that the SKUs A, B and X have 31.4, 12.9 and 44.3 in one week, and that X is the sum in the other weeks too.
Then X is a total. With 1, 2 and 3 in a single week it could well be chance.
"""

from collections.abc import Collection, Iterator

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, sums
from reconciliation.compute.arrays.keys import encode
from reconciliation.data.checks.subtotal_search import SubtotalFinder
from reconciliation.data.coverage import Coverage
from reconciliation.data.survey import Survey
from reconciliation.plan import Plan
from reconciliation.remarks import Refusal, Remark, ReviewWarning
from reconciliation.review.evidence import Evidence, times_apart
from reconciliation.review.sibling_search import SiblingFinder
from reconciliation.review.siblings import Siblings, sibling_classes
from reconciliation.text import amount, counted, listed, shown

_CHANCE = 0.01  # of refusing a column whose labels only happen to add up
_CHANCE_IN_ACTUALS = 1e-4  # they are searched month by month, and no tie can speak for them
_NEARLY_ALL = 0.9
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
        has_total = _find_totals(siblings, _CHANCE if evidence else _CHANCE_IN_ACTUALS)
        if has_total.any():
            judged.add(key)
            other = _table_that_needs_them(evidence, coverage.table, key, siblings, has_total) if evidence else None
            yield from _judge(coverage, key, siblings, has_total, other)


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


def _find_totals(siblings: Siblings, chance: float) -> Flags:
    """Flag the sets whose largest row is the total of the others."""
    # Precision is slow to work out, and most columns have no set that comes near.
    is_near = siblings.has_several_others & (siblings.mismatch <= 0.021 * abs(siblings.rest))
    if not is_near.any():
        return is_near
    precision = _precision(siblings.largest, siblings.rest)
    # Each row may have been rounded, to whole units at the most.
    rounding = np.minimum(np.minimum(precision, 1) * np.sqrt(siblings.count), 0.02 * abs(siblings.rest))
    adds_up = siblings.has_several_others & (siblings.mismatch <= rounding + 2e-6 * abs(siblings.rest))
    if not adds_up.any():
        return adds_up
    return _beyond_chance(siblings, adds_up, precision, chance)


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


def _judge(coverage: Coverage, key: str, siblings: Siblings, has_total: Flags, other: str | None) -> Iterator[Remark]:
    """`other` is a tied table that needs these rows, if there is one."""
    table, name = coverage.table, coverage.layout.name_of(key)
    labels = [shown(label) for label in sorted(set(siblings.labels.filter(has_total).to_pylist()))]
    finding = (
        f"{table} has rows that look like totals in `{name}`: {listed(labels)}. Such a row equals the sum of the rows "
        f"beside it {counted(int(has_total.sum()), 'time')}, as with {amount(siblings.largest[has_total][0])}."
    )
    remedy = (
        f"Remove them, or set `exclude: {{{name}: [{listed(labels, 20)}]}}` for the table. "
        "If they are real demand, set `subtotals: keep`."
    )
    if other is None:
        yield Refusal(f"{finding} They would be counted twice. {remedy}")
    elif has_total.sum() > siblings.has_several_others.sum() / 2:
        text = f"{finding} They count as demand, since {other} agrees better with them than without. {remedy}"
        yield ReviewWarning(kind="aggregate_rows", tables=[table], text=text)


def _table_that_needs_them(
    evidence: Evidence, table: str, key: str, siblings: Siblings, has_total: Flags
) -> str | None:
    """Find a tied table that agrees better with the supposed totals than without them.

    Half of the demand can really go to one label, as in a fixed split of 50, 30 and 20 percent.
    """
    is_affected = np.zeros(evidence.surveys[table].keys.size, bool)
    is_affected[siblings.classes[has_total]] = True
    share = abs(siblings.largest[has_total]).sum() / abs(siblings.total[is_affected[siblings.classes]]).sum()
    for tie, side in evidence.sides_of(table):
        keys = tie.keys_reached(tie.sides[side], is_affected) & tie.tied
        if not keys.any() or key in tie.pairing.labels:
            continue
        total = tie.totals(side, evidence.totals_by_measure)[keys].sum()
        other_total = tie.totals(1 - side, evidence.totals_by_measure)[keys].sum()
        if times_apart(total, other_total) < times_apart(total * (1 - share), other_total):
            return tie.pairing.tables[1 - side]
    return None
