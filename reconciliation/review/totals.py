"""Tables whose tied totals are far apart are likely to be in different units, or to be different measures."""

from collections.abc import Mapping

from reconciliation.compute.arrays import Flags
from reconciliation.data.layout import Layout
from reconciliation.data.measures import Factor
from reconciliation.model.constraints.blocks import FAR_APART
from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.review.evidence import Evidence, Review, times_apart
from reconciliation.text import amount

_ANOTHER_MEASURE = 2


def check_totals(evidence: Evidence, spread: Mapping[str, Flags], review: Review) -> None:
    for tie in evidence.ties:
        keys = tie.tied
        for term in (term for term in tie.sides if term.table in spread):
            keys = keys & tie.keys_reached(term, ~spread[term.table])
        first, second = (tie.totals(side, evidence.measured)[keys] for side in (0, 1))
        # Net demand can sum to nearly nothing, and then a ratio of totals means nothing.
        is_large = abs(first.sum() - second.sum()) > (1 - 1 / FAR_APART) * max(abs(first).sum(), abs(second).sum())
        if is_large and (ratio := times_apart(first.sum(), second.sum())) > FAR_APART:
            _report(tie, [first.sum(), second.sum()], ratio, review)


def _value_name(layout: Layout, review: Review) -> str:
    """A wide table has no such column, and only borrows the plan's name for it."""
    table = review.plan.tables[layout.table]
    return "" if table.wide and not table.value else f" `{layout.names[layout.value]}`"


def _report(tie: Tie, totals: list[float], ratio: float, review: Review) -> None:
    layouts = [coverage.layout for coverage in tie.pairing.coverages]
    is_scaled = [term.factor != Factor() for term in tie.sides]
    first, second = (
        f"{one.table} totals {amount(total)}{_value_name(one, review)}{' times its factor' * scaled}"
        for one, total, scaled in zip(layouts, totals, is_scaled)
    )
    finding = f"Where they are tied, {first} and {second}" + (f", {ratio:.3g} times apart." if ratio < 1e15 else ".")
    is_unexplained = layouts[0].value != layouts[1].value and review.plan.agree is None and not any(is_scaled)
    if is_unexplained and ratio > _ANOTHER_MEASURE and all(totals):
        larger = layouts[int(abs(totals[1]) > abs(totals[0]))].table
        review.refusals.add(
            f"{finding} They look like different measures, which need a `factor`, such as a price or a pack size. For "
            f"revenue, list the ties under `agree`, and tie {larger} only to a table that has or looks up a price: "
            f"`{{tables: [TABLE, {larger}], factor: {{TABLE: price}}}}`. Or deliver both in one measure, and name it "
            "with `value`. If they are one, list the ties under `agree` as they are."
        )
    else:
        remedy = "Check that both use the same unit and scope. A price or a pack size is set with `factor`."
        review.warn("totals_apart", tie.pairing.tables, f"{finding} {remedy}")
