"""Tables whose tied totals are far apart are likely to be in different units, or to be different measures."""

from collections.abc import Iterator, Sequence

import numpy as np

from reconciliation.compute.arrays import Flags, sums
from reconciliation.data.measures import Factor
from reconciliation.data.over_time import is_summed, own_period_numbers
from reconciliation.model.constraints.blocks import FAR_APART
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.plan import Plan
from reconciliation.remarks import Refusal, Remark, ReviewWarning
from reconciliation.review.evidence import Evidence, give_levels, times_apart
from reconciliation.text import amount

_ANOTHER_MEASURE = 2  # value columns of different names that are so many times apart
_ABOUT = 1.3  # times apart
_MOST_WITHOUT_OPINION = 5  # times a side's total, which its rows without an opinion may make up


def check_totals(evidence: Evidence) -> Iterator[Remark]:
    for tie in evidence.ties:
        if not give_levels(evidence.plan, tie.counted_tables):
            continue
        keys = _keys_with_two_opinions(evidence, tie)
        first, second = (tie.totals(side, evidence.totals_by_measure)[keys] for side in (0, 1))
        totals = [first.sum(), second.sum()]
        # Net demand can sum to nearly nothing, and then a ratio of totals means nothing.
        volume = max(abs(first).sum(), abs(second).sum())
        is_difference_large = abs(totals[0] - totals[1]) > (1 - 1 / FAR_APART) * volume
        if is_difference_large and times_apart(*totals) > FAR_APART:
            yield _judge(evidence.plan, tie, totals)


def _keys_with_two_opinions(evidence: Evidence, tie: Tie) -> Flags:
    keys = tie.tied
    for side, term in enumerate(tie.sides):
        if term.table in evidence.no_opinion:
            has_none = evidence.no_opinion[term.table]
            own, other = (tie.totals(which, evidence.totals_by_measure) for which in (side, 1 - side))
            may_be_made_up = tie.keys_reached(term, has_none) & (own < other) & (other < _MOST_WITHOUT_OPINION * own)
            keys = keys & tie.keys_reached(term, ~has_none) & ~may_be_made_up
    return keys


def _judge(plan: Plan, tie: Tie, totals: Sequence[float]) -> Remark:
    ratio = times_apart(*totals)
    first, second = (_describe_side(plan, tie, side, totals[side]) for side in (0, 1))
    how_far = f", {ratio:.3g} times apart" if ratio < 1e15 else ""
    finding = f"Where they are tied, {first} and {second}{how_far}.{_hint_at_over_time(tie, totals)}"
    if ratio > _ANOTHER_MEASURE and all(totals) and _may_be_different_measures(plan, tie):
        larger = tie.pairing.tables[1 if abs(totals[1]) > abs(totals[0]) else 0]
        return Refusal(
            f"{finding} They look like different measures, which need a `factor`, such as a price or a pack size. For "
            f"revenue, list the ties under `agree`, and tie {larger} only to a table that has or looks up a price: "
            f"`{{tables: [TABLE, {larger}], factor: {{TABLE: price}}}}`. Or deliver both in one measure, and name it "
            "with `value`. If they are one, list the ties under `agree` as they are."
        )
    remedy = "Check that both use the same unit and scope. A price or a pack size is set with `factor`."
    return ReviewWarning(kind="totals_apart", tables=tie.pairing.tables, text=f"{finding} {remedy}")


def _hint_at_over_time(tie: Tie, totals: Sequence[float]) -> str:
    """A stock that is summed over a quarter's months comes to about three times the quarter's."""
    coverage = tie.pairing.coverages[1 if abs(totals[1]) > abs(totals[0]) else 0]
    if coverage.grain is None or not is_summed(coverage):
        return ""
    entries = coverage.entries([], tie.pairing.divisions)
    longer, _ = entries.keys.distinct()
    _, once = np.unique(
        longer.astype(np.int64) << 32 | own_period_numbers(coverage)[entries.classes], return_index=True
    )
    periods = sums(longer[once], entries.shares[once], longer.max() + 1).max()
    if periods < 2 or times_apart(periods, times_apart(*totals)) > _ABOUT:
        return ""
    return (
        f" The tie adds up about {periods:.0f} periods of {coverage.table} for each key. If it is a stock or an "
        "average, set `over_time` for it to `last`, `first` or `mean`."
    )


def _may_be_different_measures(plan: Plan, tie: Tie) -> bool:
    """Say whether the value columns have different names, and the plan neither asks for the tie nor converts them."""
    first, second = (coverage.layout.value for coverage in tie.pairing.coverages)
    return first != second and plan.agree is None and all(term.factor == Factor() for term in tie.sides)


def _describe_side(plan: Plan, tie: Tie, side: int, total: float) -> str:
    layout = tie.pairing.coverages[side].layout
    table = plan.tables[layout.table]
    text = f"{layout.table} totals {amount(total)}"
    has_value_column = not (table.wide or table.stack)  # or else it only borrows the plan's name for one
    if table.value or has_value_column:
        text += f" `{layout.names[layout.value]}`"
    if tie.sides[side].factor != Factor():
        text += " times its factor"
    return text
