"""Counts the sales so far toward an override of a period that has begun.

A daily table begins on 15 March, and 420 were sold before. An override of March to 620 then leaves its rows 200.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Flags, Ints
from reconciliation.compute.arrays.keys import Keys, positions
from reconciliation.data.actuals.gaps import days_in_words
from reconciliation.data.coverage import Coverage
from reconciliation.data.measures import Factor, tables_like_actuals
from reconciliation.data.selection import matching_labels
from reconciliation.errors import Refused
from reconciliation.model.constraints.scope import Scope
from reconciliation.model.constraints.sold import ADD_MISSING_ROWS, CannotCount, Sold, from_and_to
from reconciliation.plan import GRAINS, Override, Plan
from reconciliation.plan.inputs import ACTUALS
from reconciliation.remarks import Note, Remark, ReviewWarning
from reconciliation.text import amount, sample_keys


def margin_of(override: Override, plan: Plan, coverages: Mapping[str, Coverage]) -> Coverage:
    """Give the classes that tell an override's rows from the others of its table."""
    return coverages[override.table].margin_for(list(map(plan.column_key, override.where)))


def named_labels(override: Override, plan: Plan, coverage: Coverage) -> dict[str, list[str]]:
    """Give the labels under `where` other than periods, by column and as the table spells them."""
    named = {}
    for column, labels in override.where.items():
        key = plan.column_key(column)
        if key not in GRAINS:
            named[key] = [label for label in matching_labels(coverage, key, labels).values() if label]
    return named


def count_sales(override: Override, days_gone: Sequence[int], scope: Scope) -> tuple[float, list[Remark]]:
    """Sum what the override's labels sold on these days, in its table's unit. Warn if that cannot be done in full."""
    if not days_gone:
        return 0.0, []
    try:
        if scope.sold is None:
            raise CannotCount("the plan has no `to_date: true` under `actuals`")
        total, remarks = _count(override, days_gone, scope.sold, scope)
    except CannotCount as reason:
        text = (
            f"The {override.in_words()} names days that are gone, {days_in_words(days_gone)}. Their sales do not "
            f"count, since {reason}. So the rows that are left carry the total. Mend that, or name only their days."
        )
        return 0.0, [ReviewWarning(kind="periods", tables=[override.table], text=text)]
    if total > override.ends[1] and scope.plan.tables[override.table].lower == 0:
        raise Refused(
            f"The {override.in_words()} cannot be met: {amount(total)} were sold {from_and_to(days_gone)} already. "
            "Raise it, or name only the days that are left."
        )
    return total, remarks


def _count(override: Override, days_gone: Sequence[int], sold: Sold, scope: Scope) -> tuple[float, list[Remark]]:
    coverage = margin_of(override, scope.plan, scope.coverages)
    named = named_labels(override, scope.plan, coverage)
    if sold.span is None or sold.span[1] < days_gone[0] or days_gone[-1] < sold.span[0]:
        sold.require_span(days_gone)
    sold.require_columns(named)
    sales = sold.times(_conversion(override.table, scope.plan))
    classes = sold.classes_on(days_gone)
    if coverage.dates and coverage.dates[0] <= days_gone[-1]:
        raise CannotCount(f"{coverage.table} begins in the middle of a day")

    # As in a tie, the sales of a label that the table lacks are none of its own.
    columns = sorted({*named, *coverage.whole_labels}.intersection(sold.keys.columns))
    labels = {key: coverage.labels[key].used_labels() for key in columns}
    keys = Keys({key: sold.labels_as_in([coverage.table], key, labels[key], classes) for key in columns}, len(classes))
    is_named = _has_labels(keys, {key: pa.array(labels, pa.string()) for key, labels in named.items()})
    is_counted = is_named & _has_labels(keys, labels)
    total, left_out = sales[classes[is_counted]].sum(), sales[classes[is_named & ~is_counted]].sum()
    rest = f" {amount(left_out)} more were sold under labels that {coverage.table} lacks." if left_out else ""
    note = Note(f"The {override.in_words()} counts the {amount(total)} sold {from_and_to(days_gone)}.{rest}")
    counted_keys = keys.take(np.flatnonzero(is_counted))
    return float(total), [note, *_check_gaps(override, days_gone, sold, coverage, classes[is_counted], counted_keys)]


def _has_labels(keys: Keys, wanted: dict[str, pa.Array]) -> Flags:
    has_labels = np.ones(keys.size, bool)
    for key, wanted_labels in wanted.items():
        codes, labels = keys.columns[key]
        has_labels &= (positions(labels, wanted_labels) >= 0)[codes]
    return has_labels


def _conversion(table: str, plan: Plan) -> Factor:
    """Find the factor from the actuals to a table's own values. For revenue, that is the price in one of its ties."""
    own_factor, like_actuals = Factor.of(plan.tables[table].factor, plan), tables_like_actuals(plan)
    factors = [Factor().over(own_factor)] if table in like_actuals else []
    for tie in plan.agree or []:
        if table in tie.tables and table not in like_actuals:
            other = tie.tables[1 - tie.tables.index(table)]
            on_table, on_other = (Factor.of(tie.factor.get(side, 1.0), plan) for side in (table, other))
            if other in like_actuals:
                factors.append(on_other.over(on_table.times(own_factor)))
    for factor in factors:
        if factor is not None:
            return factor
    raise CannotCount(f"{table} is in another measure than the actuals")


def _check_gaps(
    override: Override, days_gone: Sequence[int], sold: Sold, coverage: Coverage, classes: Ints, keys: Keys
) -> Iterator[ReviewWarning]:
    assert sold.span is not None
    uncovered = [day for day in days_gone if not sold.span[0] <= day <= sold.span[1]]
    missing = sorted([*uncovered, *sold.missing_among(days_gone, coverage)])
    series_of_class, series = keys.distinct()
    with_gaps = np.flatnonzero(sold.series_with_gaps(classes, series_of_class, series.size))
    if missing:
        finding = f"no rows at all for {days_in_words(missing)}"
    elif len(with_gaps):
        finding = f"no rows on some days for {sample_keys(series.records(with_gaps[:3]), len(with_gaps))}"
    else:
        return
    text = (
        f"The {override.in_words()} counts the sales so far, and the actuals have {finding}. The rows that are left "
        f"make up for those. {ADD_MISSING_ROWS}"
    )
    yield ReviewWarning(kind="gaps", tables=[ACTUALS, override.table], text=text)
