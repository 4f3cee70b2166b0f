"""Which columns a table gets from the plan's lookups: labels, and factors."""

from collections.abc import Sequence

from reconciliation.data.layout import Columns, Join, Layout
from reconciliation.data.measures import Factor
from reconciliation.errors import Refusals, Refused
from reconciliation.plan import GRAINS, Plan, Quantities, Table
from reconciliation.text import nearest


def plain_layout(source: Columns, file: Quantities, plan: Plan, lookups: Sequence[Columns]) -> Layout:
    """A layout with every column that the lookups could supply, and no class columns yet."""
    settings = file.setting_columns if isinstance(file, Table) else {}
    value = plan.column_key(plan.value_of(file))
    apart = {
        value,
        *source.comments,
        *map(plan.column_key, [*file.ignore, *settings.values(), *plan.factor_columns(file)]),
    }
    dimensions = [key for key in source.names if key not in apart]
    layout = Layout(table=source.name, names=source.names, value=value, dimensions=dimensions)
    layout.factor, factors = Factor.of(file.factor, plan), plan.factor_columns()
    known, waiting = set(dimensions), list(range(len(plan.lookups)))
    while usable := [number for number in waiting if _has_keys(plan.lookup_keys(number), known)]:
        waiting.remove(number := usable[0])
        keys, unwanted = (
            plan.lookup_keys(number),
            {*dimensions, *apart, *map(plan.column_key, [*plan.lookups[number].ignore, *factors])},
        )
        given = [column for column in lookups[number].names if column not in unwanted and column not in keys]
        if not set(keys) <= set(GRAINS):  # a launch date in a catalog is not the forecast's date
            given = [column for column in given if column not in GRAINS]
        join = Join(
            lookup=number,
            key=keys if keys[1:] else keys[0],
            columns=[column for column in given if column not in known],
            repeats=[column for column in given if column in known],
            time=plan.time.for_file(file) if keys[1:] and set(keys) & set(GRAINS) else None,
        )
        by_calendar = {column for earlier in layout.calendars for column in earlier.columns}
        if keys[1:] and (late := by_calendar.intersection(keys) - set(GRAINS)):
            raise Refused(
                f"{lookups[number].name} has several keys, and {source.name} gets one of them, `{min(late)}`, only "
                "from a calendar. Deliver that column with the table, or key the lookup by the period itself."
            )
        (layout.calendars if set(keys) <= {*GRAINS, *by_calendar} else layout.catalogs).append(join)
        known.update(given)
    return layout


def _has_keys(keys: list[str], known: set[str], is_factor: bool = False) -> bool:
    """Among several keys, or for a factor, a month, quarter or year can also follow from a finer period."""
    finest = min((GRAINS.index(grain) for grain in known.intersection(GRAINS)), default=len(GRAINS))
    derived = set(GRAINS[max(finest, GRAINS.index("month")) :]) if keys[1:] or is_factor else set()
    return set(keys) <= known | derived


def keep_joins(layout: Layout, wanted: set[str]) -> None:
    """Drop the looked-up columns that nothing uses, so that a catalog's descriptions cost nothing."""
    wanted = {*wanted, *GRAINS, *(key for join in layout.factor_lookups for key in join.keys)}
    joins = [*layout.catalogs, *layout.calendars]
    for join in joins * len(joins):
        wanted.update(join.keys if wanted.intersection([*join.columns, *join.repeats]) else [])
    for join in joins:
        join.columns, join.repeats = ([key for key in some if key in wanted] for some in (join.columns, join.repeats))
    for some in (layout.catalogs, layout.calendars):
        some[:] = [join for join in some if join.columns or join.repeats]


def two_lookups(table: str, column: str, second: str, difference: str) -> str:
    return (
        f"Two lookups give {table} the column `{column}`, and {difference}. Their order must not decide: "
        f"set `ignore: [{column}]` for the one that is not meant, which is either {second} or the one before it."
    )


def refuse_mixed_repeats(layout: Layout, lookups: Sequence[Columns], refusals: Refusals) -> None:
    for ours, theirs in ((layout.catalogs, layout.calendars), (layout.calendars, layout.catalogs)):
        for join in ours:
            for column in (column for column in join.repeats if any(column in other.columns for other in theirs)):
                difference = "one goes by period while the other does not"
                refusals.add(two_lookups(layout.table, column, lookups[join.lookup].name, difference))


def set_measures(
    layout: Layout, in_ties: Sequence[Factor], file: Quantities, plan: Plan, lookups: Sequence[Columns]
) -> None:
    """Give the table a measure for its own factor and for each of those in ties, and find their columns."""
    products = (layout.factor.times(factor).columns for factor in [Factor(), *in_ties])
    layout.products = [product for product in dict.fromkeys(products) if product]
    if layout.value in layout.factor_columns:
        raise Refused(
            f"{layout.table}: `{layout.name_of(layout.value)}` is the forecast, so it cannot be its `factor`."
        )
    for column in (column for column in layout.factor_columns if column not in layout.names):
        joins = factor_joins(layout, column, file, plan, lookups)
        if not joins:
            known = [*layout.names.values(), *(name for lookup in lookups for name in lookup.names.values())]
            raise Refused(
                f"{layout.table} has no column `{column}`, which `factor` names, and no lookup by its keys gives it. "
                f"{nearest(column, [name for name in known if plan.column_key(name) != column])} "
                "Correct `factor`, or supply the column with `rename` or `lookups`."
            )
        if joins[1:]:
            raise Refused(two_lookups(layout.table, column, lookups[joins[1].lookup].name, "it is a factor"))
        layout.factor_lookups += joins


def factor_joins(layout: Layout, column: str, file: Quantities, plan: Plan, lookups: Sequence[Columns]) -> list[Join]:
    """The lookups that could give each row this factor."""
    known, joins = {*layout.dimensions, *(key for join in layout.catalogs for key in join.columns)}, []
    for number, lookup in enumerate(lookups):
        keys, ignored = plan.lookup_keys(number), map(plan.column_key, plan.lookups[number].ignore)
        if column in lookup.names and column not in ignored and _has_keys(keys, known, is_factor=True):
            time = plan.time.for_file(file) if set(keys) & set(GRAINS) else None
            joins.append(Join(lookup=number, key=keys, columns=[column], time=time))
    return joins
