"""`overrides`: a planner's total, scale or cap on some rows of one table. Each is a set of one constraint."""

import datetime as dt
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Floats
from reconciliation.compute.arrays.keys import Keys
from reconciliation.data.coverage import Coverage
from reconciliation.data.laying_out import Need
from reconciliation.data.measures import Factor
from reconciliation.data.over_time import combined_shares, is_summed, own_period_numbers, uncovered
from reconciliation.data.periods.spans import Span, lies_outside, reaches_out
from reconciliation.data.selection import (
    NamedPeriod,
    days_before_horizon,
    matching_labels,
    periods_by_label,
    periods_of,
    selected_shares,
)
from reconciliation.errors import Refused
from reconciliation.model.constraints.blocks import Block, Ends
from reconciliation.model.constraints.counted_sales import count_sales, gaps_warning, named_labels, warning_on_days_gone
from reconciliation.model.constraints.scope import Scope
from reconciliation.model.constraints.sets import ConstraintSet, Term, disagreement
from reconciliation.model.constraints.sold import CannotCount, WantedSales, from_and_to
from reconciliation.plan import GRAINS, Override, Plan
from reconciliation.remarks import Note, Refusal, Remark, ReviewWarning
from reconciliation.sources.periods.spellings import Period, iso
from reconciliation.text import amount, listed, shown

OVERRIDE = "override"
Where = Mapping[str, list[str]]  # labels, by the column's key


@dataclass(frozen=True)
class OverrideSet:
    name: str
    term: Term
    ends: Ends
    sold: float = 0.0  # on the days of its period that are gone

    def terms(self) -> Sequence[Term]:
        return [self.term]

    def constant(self) -> Floats:
        return np.array([self.sold])

    def keys(self) -> Keys:
        return Keys({}, 1)

    def block(self, totals: Mapping[str, Floats]) -> Block:
        forecast = self.term.totals(totals, 1) + self.sold
        allowed = np.clip(forecast, self.ends.lower, self.ends.upper)
        return Block(
            name=self.name,
            kind=OVERRIDE,
            tables=[self.term.table],
            is_keyed=False,
            totals=[forecast.sum(), allowed.sum()],
            apart=disagreement(forecast, allowed),
        )


def override_needs(plan: Plan) -> Iterator[Need]:
    """The labels that an override names must have classes of their own."""
    for override in plan.overrides:
        labels = plan.by_column_key(override.where)
        file = override.source and override.source.rpartition(", ")[0]
        yield Need(override.table, file or "overrides", labels=labels)


def sales_for_overrides(
    plan: Plan, snapshot: dt.date | None, coverages: Mapping[str, Coverage]
) -> Iterator[WantedSales]:
    for override in plan.overrides:
        coverage = margin_of(override, plan, coverages)
        with suppress(Refused):  # building the sets says why
            if days := select_rows(override, plan, snapshot, coverage).days_gone:
                yield WantedSales(
                    (days[0], days[-1]), coverage.whole_labels, named_labels(override.where, plan, coverage)
                )


def override_sets(scope: Scope) -> Iterator[ConstraintSet | Remark]:
    for override in scope.plan.overrides:
        coverage = margin_of(override, scope.plan, scope.coverages)
        try:
            selection = select_rows(override, scope.plan, scope.snapshot, coverage)
            sold, remarks_on_sales = _sales_so_far(override, coverage, selection.days_gone, scope)
        except Refused as refusal:
            yield Refusal(str(refusal))
            continue
        yield from (*selection.remarks, *remarks_on_sales)
        if selection.shares is not None:
            yield _as_set(override, coverage, selection.shares, scope.totals, sold)


def margin_of(override: Override, plan: Plan, coverages: Mapping[str, Coverage]) -> Coverage:
    """Give the classes that tell an override's rows from the others of its table."""
    return coverages[override.table].margin_for(list(map(plan.column_key, override.where)))


def _sales_so_far(
    override: Override, coverage: Coverage, days_gone: Sequence[int], scope: Scope
) -> tuple[float, list[Remark]]:
    """Sum what the override's labels sold on these days, in its table's unit. Warn if that cannot be done in full."""
    if not days_gone:
        return 0.0, []
    name = f"The {override.in_words()}"
    try:
        sales = count_sales(name, coverage, override.where, Factor(), days_gone, scope)
    except CannotCount as reason:
        return 0.0, [warning_on_days_gone(name, coverage.table, days_gone, reason)]
    total = float(sales.totals.sum())
    if total > override.ends[1] and scope.plan.tables[override.table].lower == 0:
        raise Refused(
            f"{name} cannot be met: {amount(total)} were sold {from_and_to(days_gone)} already. "
            "Raise it, or name only the days that are left."
        )
    return total, [
        sales.note,
        *sales.on_labels,
        *gaps_warning(name, coverage.table, sales, "The rows that are left make up for those."),
    ]


def _as_set(
    override: Override, coverage: Coverage, shares: Floats, totals: Mapping[str, Floats], sold: float
) -> OverrideSet:
    classes = np.flatnonzero(shares).astype(np.int32)
    term = Term.of(coverage.layout, classes, np.zeros_like(classes), shares[classes], Factor())
    if override.scale is None:
        ends = Ends(override.total, override.at_least, override.at_most)
    else:
        ends = Ends(float(term.totals(totals, 1)[0]) * override.scale)
    return OverrideSet(override.in_words(), term, ends, sold)


class Selection(NamedTuple):
    shares: Floats | None  # how much of each class counts; None if the override is skipped
    remarks: Sequence[Remark]
    days_gone: Sequence[int] = ()  # those that it names before the table's first, unless it only scales the rows


def select_rows(override: Override, plan: Plan, snapshot: dt.date | None, coverage: Coverage) -> Selection:
    """Find the classes that an override covers. It is skipped if it is for other snapshots, or its period is over."""
    name = f"The {override.in_words()}"
    if override.snapshots and snapshot is None:
        raise Refused(
            f"{name} is limited by `snapshots`, but this run has no snapshot date. Remove "
            "`snapshots`, or put `{snapshot}` in the tables' paths."
        )
    if not override.applies(snapshot):
        return Selection(None, [Note(f"{name} is not dated for this snapshot, and was skipped.")])
    where = plan.by_column_key(override.where)
    shares = selected_shares(coverage, where)
    named: list[NamedPeriod] = []
    for grain in where:
        if grain in GRAINS:
            of_grain = periods_by_label(coverage, grain, where, shares)
            if _have_passed(of_grain, coverage):
                return Selection(None, [Note(f"{name} was skipped: its period has passed.")])
            named += of_grain
    if reason := _why_labels_match_no_row(coverage, where, named, shares):
        raise Refused(
            f"{name} names labels that match no row: {reason}. "
            "Correct its labels, or remove it. In a plan, `snapshots` can limit it to some dates."
        )
    if override.scale is None and not is_summed(coverage):
        return _over_time(override, coverage, where, shares, named)
    days_gone = days_before_horizon(coverage, named) if override.scale is None else []
    return Selection(shares, list(_check_horizon(override, coverage, named, bool(days_gone))), days_gone)


def _over_time(
    override: Override, coverage: Coverage, where: Where, shares: Floats, named: list[NamedPeriod]
) -> Selection:
    """Take all the named periods as one longer period. A quarter's closing stock is that of its last month."""
    name, over_time, grain = f"The {override.in_words()}", coverage.layout.over_time, coverage.grain
    if (days := _named_days(coverage, named)) and uncovered(coverage, [Period("", *days)], coverage.span()):
        text = f"{name} was skipped: {coverage.table} lacks days that the {over_time} of its period needs."
        return Selection(None, [ReviewWarning(kind="unused_setting", tables=[coverage.table], text=text)])
    in_periods = selected_shares(coverage, periods_of(where))
    classes, one_longer_period = np.arange(coverage.size), np.zeros(coverage.size, int)
    counted = combined_shares(coverage, classes, one_longer_period, in_periods) * (shares > 0)
    if not counted.any():
        raise Refused(
            f"{name} counts only the {over_time} {grain}, which has no such row. Name the {grain} that is meant."
        )
    meaning = f"the mean of its {grain}s" if over_time == "mean" else f"its {over_time} {grain} alone"
    note = Note(f"{name} is about {meaning}, by `over_time`. A rule with `by: [{grain}]` would hold for each.")
    is_one_period = len(np.unique(own_period_numbers(coverage)[in_periods > 0])) == 1
    return Selection(counted, [] if is_one_period else [note])


def _named_days(coverage: Coverage, named: list[NamedPeriod]) -> Span | None:
    """Give the first and the last day that the finest time column of a `where` names."""
    grain = min((label.grain for label in named), key=GRAINS.index, default=None)
    days: list[int] = []
    for label in (label for label in named if label.grain == grain):
        for period in label.periods:
            if period.days and not (label.has_rows and lies_outside(period, coverage.span())):
                days += period.days[0], period.days[-1]
    return (min(days), max(days)) if days else None


def _have_passed(named: list[NamedPeriod], coverage: Coverage) -> bool:
    span = coverage.span()
    periods = [period for label in named for period in label.periods]
    return span is not None and all(period.days and period.days[-1] < span[0] for period in periods)


def _is_beyond_horizon(label: NamedPeriod, coverage: Coverage) -> bool:
    span = coverage.span()
    return not label.has_rows and all(lies_outside(period, span) for period in label.periods)


def _horizon(coverage: Coverage) -> str:
    span = coverage.span()
    return f"runs from {iso(span[0])} to {iso(span[1])}" if span else ""


def _why_labels_match_no_row(coverage: Coverage, where: Where, named: list[NamedPeriod], shares: Floats) -> str:
    """Give the reason, or nothing if every label matches. A period beyond the horizon only draws a warning."""
    unknown = []
    for column, labels in where.items():
        if column not in GRAINS:
            matches = matching_labels(coverage, column, labels)
            unknown += [f"`{column}` {shown(label)}" for label, match in matches.items() if match is None]
    if unknown:
        return f"{coverage.table} has no {listed(unknown)}"
    if not shares.any():
        horizon = _horizon(coverage)
        return f"no row has them all; it {horizon}" if horizon else "no row has them all"
    empty = [label.in_words() for label in named if not label.has_rows and not _is_beyond_horizon(label, coverage)]
    return f"{coverage.table} has no {listed(empty)} among those rows" if empty else ""


def _check_horizon(
    override: Override, coverage: Coverage, named: list[NamedPeriod], counts_sales: bool
) -> Iterator[Remark]:
    """Say if the table covers only some of the named days. Under `scale` that matters less: the share is the same."""
    span = coverage.span()
    if counts_sales and span:  # `_sales_so_far` speaks of the days gone
        span = (0, span[1])
    beyond = []
    cut_short = []
    for label in named:
        if label.has_rows:
            cut_short += [
                period.key for period in label.periods if reaches_out(period, span) and not lies_outside(period, span)
            ]
        elif all(lies_outside(period, span) for period in label.periods):
            beyond.append(label.in_words())
    ending = f"but {coverage.table} {_horizon(coverage)}."
    if override.scale is None:
        ending += " The rows that it has carry the whole total."
    if beyond:
        text = f"The {override.in_words()} names {listed(beyond)}, {ending} Correct the override."
        yield ReviewWarning(kind="unused_setting", tables=[coverage.table], text=text)
    elif cut_short and override.scale is None:
        yield Note(f"The {override.in_words()} names {listed(cut_short)}, {ending}")
