"""Works out each table's layout from the plan and the column names alone. No row is read."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations

from reconciliation.data.layout import Header, Layout
from reconciliation.data.lookups.joins import check_mixed_repeats, factor_join, label_joins, only_wanted
from reconciliation.data.measures import Factor, Measures, factors_of_rules_alone
from reconciliation.errors import Refused
from reconciliation.plan import GRAINS, Plan, Quantities, Table
from reconciliation.plan.quantities import over_time_of_actuals
from reconciliation.remarks import Refusal, Remarks
from reconciliation.text import nearest


@dataclass(frozen=True)
class Need:
    """What some constraints need of one table: which rows its classes must keep apart, and in which measure."""

    table: str
    setting: str  # the plan's key that a refusal names
    columns: Sequence[str] = ()  # in which every label counts; they can make a margin
    shared_with: str | None = None  # a table: every label column that both have counts too
    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)  # by column, the only labels that count
    factor: Factor = Factor()
    tied_to: str | None = None  # the other table, if this is a tie's need


def lay_out(
    plan: Plan, tables: Mapping[str, Header], lookups: Sequence[Header], needs: Sequence[Need]
) -> dict[str, Layout]:
    """Give each table the fewest lookups, measures and class columns that meet the needs."""
    remarks = Remarks()
    needs_of = {name: [need for need in needs if need.table == name] for name in plan.tables}
    layouts = {name: widest_layout(tables[name], file, plan, lookups) for name, file in plan.tables.items()}
    wanted = _wanted_columns(layouts.values(), needs)
    for name, file in plan.tables.items():
        with remarks.catching_refusals():
            factors = [need.factor for need in needs_of[name]]
            layouts[name] = with_measures(layouts[name], factors, file, plan, lookups)
    remarks.add(_check_lookups_are_reached(plan, layouts.values(), lookups))
    for name in plan.tables:
        layouts[name] = replace(layouts[name], joins=only_wanted(layouts[name].joins, wanted))
        remarks.add(check_mixed_repeats(layouts[name], lookups))
    for need in needs:
        remarks.add(_check_columns_exist(layouts[need.table], need))
    remarks.refuse_if_any()
    return {name: _classed_for(layouts[name], needs_of[name], layouts) for name in plan.tables}


def widest_layout(table: Header, file: Quantities, plan: Plan, lookups: Sequence[Header]) -> Layout:
    """Make a layout with every label that the lookups could give, and as yet no class column or further measure."""
    value = plan.column_key(plan.value_of(file))
    other_uses = [*file.ignore, *file.setting_columns.values(), *plan.factor_columns(file)]
    not_dimensions = {value, *table.comments, *map(plan.column_key, other_uses)}
    dimensions = [column for column in table.names if column not in not_dimensions]
    measures = Measures(table.name, Factor.of(file.factor, plan))
    joins = label_joins(table, dimensions, file, plan, lookups)
    over_time = plan.over_time_of(table.name) if isinstance(file, Table) else over_time_of_actuals(plan)
    return Layout(table.name, table.names, value, dimensions, measures, joins, over_time=over_time)


def with_measures(
    layout: Layout, factors: Iterable[Factor], file: Quantities, plan: Plan, lookups: Sequence[Header]
) -> Layout:
    """Add a measure for the table's own factor, and one for its product with each of these."""
    products = [layout.measures.own_factor.times(factor).columns for factor in [Factor(), *factors]]
    measures = replace(layout.measures, products=tuple(product for product in dict.fromkeys(products) if product))
    measures = replace(
        measures, may_be_zero=tuple(key for key in measures.columns if key in factors_of_rules_alone(plan))
    )
    if layout.value in measures.columns:
        value = layout.name_of(layout.value)
        raise Refused(f"{layout.table}: `{value}` is the forecast, so it cannot be its `factor`.")
    looked_up = [column for column in measures.columns if column not in layout.names]
    joins = [factor_join(layout, column, file, plan, lookups) for column in looked_up]
    return replace(layout, measures=measures, joins=replace(layout.joins, factors=joins))


def with_class_columns(layout: Layout, columns: Collection[str]) -> Layout:
    """Class the rows by their periods, and by those of these columns that the table has or a catalog gives."""
    from_catalogs = [column for join in layout.joins.catalogs for column in join.columns]
    available = (*layout.dimensions, *from_catalogs)
    return replace(layout, class_columns=[column for column in available if column in columns or column in GRAINS])


def _wanted_columns(layouts: Collection[Layout], needs: Sequence[Need]) -> set[str]:
    """Collect the columns that are worth looking up: those that the plan names, or that can link two tables."""
    wanted = {column for need in needs for column in (*need.columns, *need.labels)}
    wanted.update(column for layout in layouts for column in layout.dimensions)
    joins = [join for layout in layouts for join in layout.joins.for_labels]
    for first, second in combinations(joins, 2):
        if first.keys != second.keys:  # a column reached by two different keys links their tables
            wanted |= set(first.columns) & set(second.columns)
    return wanted


def _check_lookups_are_reached(plan: Plan, layouts: Iterable[Layout], lookups: Sequence[Header]) -> Iterator[Refusal]:
    reached = {join.lookup for layout in layouts for join in layout.joins.all}
    for number, lookup in enumerate(plan.lookups):
        is_calendar = plan.lookup_keys(number) == ["date"]  # which also places weeks in months
        if number not in reached and not is_calendar:
            keys = "` and `".join(lookup.keys)
            yield Refusal(f"{lookups[number].name}: no table has its key, `{keys}`. Correct `key`, or remove it.")


def _check_columns_exist(layout: Layout, need: Need) -> Iterator[Refusal]:
    for column in (*need.columns, *need.labels):
        if column in layout.labels or (column in GRAINS and layout.has_time):
            continue
        known = [*layout.labels, *(key for key in layout.dimensions if key in GRAINS)]
        yield Refusal(
            f"{layout.table} has no dimension `{column}`, which `{need.setting}` names. {nearest(column, known)} "
            "Correct the plan, or supply the column with `rename` or `lookups`."
        )


def columns_in_full(layout: Layout, need: Need, layouts: Mapping[str, Layout]) -> set[str]:
    """Give the columns in which a need tells every label apart."""
    shared = set(layout.labels) & set(layouts[need.shared_with].labels) if need.shared_with else set()
    return {*need.columns, *shared}


def _classed_for(layout: Layout, needs: Sequence[Need], layouts: Mapping[str, Layout]) -> Layout:
    in_full = {column for need in needs for column in columns_in_full(layout, need, layouts)}
    return classed_by(layout, in_full, needs)


def classed_by(layout: Layout, in_full: Collection[str], needs: Sequence[Need]) -> Layout:
    """Class the rows by all labels of some columns, and by the labels that the needs name in others."""
    from_calendars = {column for join in layout.joins.calendars for column in join.columns}
    already_apart = {*in_full, *GRAINS, *from_calendars}
    named: dict[str, set[str]] = {}
    for need in needs:
        for column, labels in need.labels.items():
            if column not in already_apart:
                named.setdefault(column, set()).update(labels)
    layout = replace(layout, named_labels={column: sorted(labels) for column, labels in named.items()})
    return with_class_columns(layout, {*in_full, *named})
