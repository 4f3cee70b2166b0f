"""Each table's layout, worked out from the plan and the column names alone."""

from collections.abc import Mapping, Sequence
from itertools import combinations

from reconciliation.data.layout import Columns, Layout
from reconciliation.data.lookups.joins import keep_joins, plain_layout, refuse_mixed_repeats, set_measures
from reconciliation.data.measures import tie_factors
from reconciliation.errors import Refusals
from reconciliation.plan import GRAINS, Plan, Table
from reconciliation.text import nearest

# A row's variance is (|base| + epsilon) ** power, over its importance.
POWER_AND_EPSILON = {
    "relative": (2, 1.0),
    "proportional": (1, 0.0),
    "absolute": (0, 0.0),
    "top_down": (1, 0.0),
    "bottom_up": (0, 0.0),
    "square_root": (1, 1e-6),  # these two only divide a class's variance among its rows
    "learned": (1, 1e-6),
}


def set_class_columns(layout: Layout, used: set[str]) -> None:
    supplied = [column for join in layout.catalogs for column in join.columns]
    layout.class_columns = [column for column in (*layout.dimensions, *supplied) if column in used or column in GRAINS]


def lay_out(plan: Plan, sources: Mapping[str, Columns], lookups: Sequence[Columns]) -> dict[str, Layout]:
    refusals = Refusals()
    layouts = {name: plain_layout(sources[name], table, plan, lookups) for name, table in plan.tables.items()}
    named = [column for tie in plan.agree or [] for column in tie.by or []]
    named += [column for override in plan.overrides for column in override.where]
    wanted = {*map(plan.column_key, named), *(column for layout in layouts.values() for column in layout.dimensions)}
    for first, second in combinations([s for one in layouts.values() for s in (*one.catalogs, *one.calendars)], 2):
        if first.keys != second.keys:  # a column reached by two different keys links their tables
            wanted |= set(first.columns) & set(second.columns)
    for name, layout in layouts.items():
        with refusals.gathered():
            set_measures(layout, tie_factors(plan, name), plan.tables[name], plan, lookups)
    for number, lookup in enumerate(plan.lookups):
        used = any(join.lookup == number for one in layouts.values() for join in one.joins)
        if not used and plan.lookup_keys(number) != ["date"]:  # a calendar also places weeks in months
            key = "` and `".join(lookup.keys)
            refusals.add(f"{lookups[number].name}: no table has its key, `{key}`. Correct `key`, or remove it.")
    for layout in layouts.values():
        keep_joins(layout, wanted)
        refuse_mixed_repeats(layout, lookups, refusals)
    tied = _tied_columns(plan, layouts, refusals)
    for name, layout in layouts.items():
        set_weights(layout, plan.tables[name], plan)
        _set_override_labels(layout, plan, tied[name], refusals)
        set_class_columns(layout, tied[name] | set(layout.override_labels))
        if plan.output.base and plan.column_key(layout.base_name) in layout.names:
            refusals.add(
                f"{name} already has a column `{layout.base_name}`, the name under which a release keeps the "
                "original values. Give it another name with `rename`, and list that under `ignore`."
            )
        for taken in (one for one in layout.quantile_names if plan.column_key(one) in layout.names):
            refusals.add(
                f"{name} already has a column `{taken}`, the name of one of the plan's `quantiles`. "
                "Give it another name with `rename`, and list that under `band`."
            )
    refusals.refuse_if_any()
    return layouts


def _has(layout: Layout, column: str, setting: str, refusals: Refusals) -> bool:
    if column in layout.labels or (column in GRAINS and layout.has_time):
        return True
    known = [*layout.labels, *(key for key in layout.dimensions if key in GRAINS)]
    refusals.add(
        f"{layout.table} has no dimension `{column}`, which `{setting}` names. {nearest(column, known)} "
        "Correct the plan, or supply the column with `rename` or `lookups`."
    )
    return False


def _tied_columns(plan: Plan, layouts: Mapping[str, Layout], refusals: Refusals) -> dict[str, set[str]]:
    tied: dict[str, set[str]] = {name: set() for name in layouts}
    for tables, by in ((tie.tables, tie.by) for tie in plan.asked_ties):
        shared = set(layouts[tables[0]].labels) & set(layouts[tables[1]].labels)
        for name in tables:
            columns = shared if by is None else [plan.column_key(column) for column in by]
            tied[name].update(column for column in columns if _has(layouts[name], column, "by", refusals))
    return tied


def set_weights(layout: Layout, table: Table, plan: Plan) -> None:
    layout.power, default_epsilon = POWER_AND_EPSILON[plan.weighting]
    layout.is_whole, layout.quantiles = plan.output.whole_units, plan.output.quantiles
    layout.band = list(map(plan.column_key, table.band))
    layout.epsilon = default_epsilon if plan.epsilon is None else plan.epsilon
    for setting in ("importance", "lower", "upper", "fixed"):
        given = getattr(table, setting)
        setattr(layout, setting, plan.column_key(given) if isinstance(given, str) else given)


def _set_override_labels(layout: Layout, plan: Plan, tied: set[str], refusals: Refusals) -> None:
    by_class = {*tied, *GRAINS, *(column for join in layout.calendars for column in join.columns)}
    for override in plan.overrides:
        for name, labels in override.where.items() if override.table == layout.table else ():
            column = plan.column_key(name)
            if _has(layout, column, "overrides", refusals) and column not in by_class:
                layout.override_labels[column] = sorted({*layout.override_labels.get(column, []), *labels})
