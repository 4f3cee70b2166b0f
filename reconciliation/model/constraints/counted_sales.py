"""Counts the sales so far toward an override or a rule on a period that has begun.

A daily table begins on 15 March, and 420 were sold before. An override of March to 620 then leaves its rows 200.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Flags, Floats, sums
from reconciliation.compute.arrays.keys import Keys, positions
from reconciliation.data.actuals.gaps import days_in_words
from reconciliation.data.coverage import Coverage
from reconciliation.data.measures import Factor, tables_like_actuals, why_unlike_actuals
from reconciliation.data.selection import matching_labels
from reconciliation.model.constraints.scope import Scope
from reconciliation.model.constraints.sold import (
    ADD_MISSING_ROWS,
    MOST_UNSOLD,
    SPELL_ALIKE,
    CannotCount,
    from_and_to,
)
from reconciliation.plan import GRAINS, Plan
from reconciliation.plan.inputs import ACTUALS
from reconciliation.remarks import Note, ReviewWarning
from reconciliation.text import amount, listed, sample_keys, shown


class CountedSales(NamedTuple):
    """Some classes of the actuals."""

    keys: Keys  # as the table spells them
    totals: Floats
    note: Note
    on_labels: list[ReviewWarning]
    missing_days: list[int]  # on which the actuals have no rows at all
    with_gaps: Keys  # the series that lack rows on other days


def named_labels(where: Mapping[str, list[str]], plan: Plan, coverage: Coverage) -> dict[str, list[str]]:
    """Give the labels under `where` other than periods, by column and as the table spells them."""
    named = {}
    for column, labels in where.items():
        key = plan.column_key(column)
        if key not in GRAINS:
            named[key] = [label for label in matching_labels(coverage, key, labels).values() if label]
    return named


def count_sales(
    name: str, coverage: Coverage, where: Mapping[str, list[str]], factor: Factor, days: Sequence[int], scope: Scope
) -> CountedSales:
    """Find what a table's rows under `where` would have had on some days, times a factor. This raises CannotCount.

    `name` is that of the override or the rule, as the start of a sentence.
    """
    sold, named = scope.sold, named_labels(where, scope.plan, coverage)
    if sold is None:
        raise CannotCount("the plan has no `to_date: true` under `actuals`")
    if sold.span is None or sold.span[1] < days[0] or days[-1] < sold.span[0]:
        sold.require_span(days)
    sold.require_columns(named)
    sales = sold.times(factor_of_sales(coverage.table, factor, scope.plan))
    classes = sold.classes_on(days)
    if coverage.dates and coverage.dates[0] <= days[-1]:
        raise CannotCount(f"{coverage.table} begins in the middle of a day")

    # As in a tie, the sales of a label that the table lacks are none of its own.
    columns = sorted({*named, *coverage.whole_labels}.intersection(sold.keys.columns))
    labels = {key: coverage.labels[key].used_labels() for key in columns}
    keys = Keys({key: sold.labels_as_in([coverage.table], key, labels[key], classes) for key in columns}, len(classes))
    is_named = _has_labels(keys, {key: pa.array(labels, pa.string()) for key, labels in named.items()})
    is_counted = is_named & _has_labels(keys, labels)
    totals, left_out = sales[classes[is_counted]], sales[classes[is_named & ~is_counted]].sum()
    rest = f" {amount(left_out)} more were sold under labels that {coverage.table} lacks." if left_out else ""
    note = Note(f"{name} counts the {amount(totals.sum())} sold {from_and_to(days)}.{rest}")
    on_labels = list(_check_labels(name, coverage, named, keys, scope)) if len(classes) else []

    # The other series show on which days those that count should have rows.
    series_of_class, series = keys.distinct()
    has_gaps = sold.series_with_gaps(classes, series_of_class, series.size, is_counted)
    with_gaps = series.take(np.intersect1d(np.flatnonzero(has_gaps), series_of_class[is_counted]))
    assert sold.span is not None
    uncovered = [day for day in days if not sold.span[0] <= day <= sold.span[1]]
    missing = sorted([*uncovered, *sold.missing_among(days, coverage)])
    return CountedSales(keys.take(np.flatnonzero(is_counted)), totals, note, on_labels, missing, with_gaps)


def _check_labels(
    name: str, coverage: Coverage, named: Mapping[str, list[str]], sold: Keys, scope: Scope
) -> Iterator[ReviewWarning]:
    """Look for a label that matters to the table and has no actuals, while those have others in the same column."""
    forecast = abs(scope.totals[coverage.layout.name])
    for key, column in sold.columns.items():
        (codes, labels), sold_labels = coverage.labels[key], column.used_labels()
        is_unsold = positions(labels, sold_labels) < 0
        if key in named:
            is_unsold &= positions(labels, pa.array(named[key], pa.string())) >= 0
        may_be_otherwise = key not in coverage.whole_labels or (positions(sold_labels, labels) < 0).any()
        if may_be_otherwise and sums(codes, forecast, len(labels))[is_unsold].sum() > MOST_UNSOLD * forecast.sum():
            unsold = listed(map(shown, labels.filter(is_unsold).to_pylist()), 3)
            text = f"{name} counts no sales for `{coverage.layout.name_of(key)}` {unsold}. {SPELL_ALIKE}"
            yield ReviewWarning(kind="totals_apart", tables=[ACTUALS, coverage.table], text=text)


def gaps_warning(name: str, table: str, sales: CountedSales, outcome: str) -> Iterator[ReviewWarning]:
    series = sales.with_gaps
    if sales.missing_days:
        finding = f"no rows at all for {days_in_words(sales.missing_days)}"
    elif series.size:
        finding = f"no rows on some days for {sample_keys(series.records(range(min(series.size, 3))), series.size)}"
    else:
        return
    text = f"{name} counts the sales so far, and the actuals have {finding}. {outcome} {ADD_MISSING_ROWS}"
    yield ReviewWarning(kind="gaps", tables=[ACTUALS, table], text=text)


def warning_on_days_gone(name: str, table: str, days: Sequence[int], reason: CannotCount) -> ReviewWarning:
    text = (
        f"{name} names days that are gone, {days_in_words(days)}. Their sales do not count, since {reason}. So the "
        "rows that are left carry the total. Mend that, or name only their days."
    )
    return ReviewWarning(kind="periods", tables=[table], text=text)


def _has_labels(keys: Keys, wanted: dict[str, pa.Array]) -> Flags:
    has_labels = np.ones(keys.size, bool)
    for key, wanted_labels in wanted.items():
        codes, labels = keys.columns[key]
        has_labels &= (positions(labels, wanted_labels) >= 0)[codes]
    return has_labels


def factor_of_sales(table: str, factor: Factor, plan: Plan) -> Factor:
    """Find what turns the actuals into a table's values times a factor. For revenue, that takes the price in a tie."""
    own_factor, like_actuals = Factor.of(plan.tables[table].factor, plan), tables_like_actuals(plan)
    factors = [factor.over(own_factor)] if table in like_actuals else []
    for tie in plan.agree or []:
        if table in tie.tables and table not in like_actuals:
            other = tie.tables[1 - tie.tables.index(table)]
            on_table, on_other = (Factor.of(tie.factor.get(side, 1.0), plan) for side in (table, other))
            if other in like_actuals:
                factors.append(on_other.times(factor).over(on_table.times(own_factor)))
    for found in factors:
        if found is not None:
            return found
    raise CannotCount(f"{table} cannot take them: {why_unlike_actuals(plan, table)}")
