"""Which columns a table gets from the plan's lookups: labels, and factors."""

from collections.abc import Collection, Iterator, Sequence

from reconciliation.data.layout import Header, Join, Joins, Layout
from reconciliation.errors import Refused
from reconciliation.plan import GRAINS, Plan, Quantities
from reconciliation.remarks import Refusal
from reconciliation.text import nearest


def label_joins(
    table: Header, dimensions: Sequence[str], file: Quantities, plan: Plan, lookups: Sequence[Header]
) -> Joins:
    """Join every lookup whose keys the table has, or gets from another lookup, and take every label that it offers."""
    catalogs: list[Join] = []
    calendars: list[Join] = []
    known = set(dimensions)
    waiting = list(range(len(plan.lookups)))
    while usable := [number for number in waiting if _has_keys(plan.lookup_keys(number), known)]:
        number = usable[0]
        waiting.remove(number)
        keys = plan.lookup_keys(number)
        offered = _offered_labels(table, file, plan, number, lookups[number])
        has_period_among_keys = len(keys) > 1 and bool(set(keys) & set(GRAINS))
        join = Join(
            lookup=number,
            key=keys if len(keys) > 1 else keys[0],
            columns=[column for column in offered if column not in known],
            repeats=[column for column in offered if column in known],
            time=plan.time.for_file(file) if has_period_among_keys else None,
            year_start=_other_year_start(plan, file, number),
        )
        from_calendars = {column for calendar in calendars for column in calendar.columns}
        keys_from_calendars = from_calendars.intersection(keys) - set(GRAINS)
        if len(keys) > 1 and keys_from_calendars:
            raise Refused(
                f"{lookups[number].name} has several keys, and {table.name} gets one of them, "
                f"`{min(keys_from_calendars)}`, only from a calendar. Deliver that column with the table, or key the "
                "lookup by the period itself."
            )
        if set(keys) <= {*GRAINS, *from_calendars}:
            calendars.append(join)
        else:
            catalogs.append(join)
        known.update(offered)
    return Joins(catalogs, calendars)


def _other_year_start(plan: Plan, file: Quantities, number: int) -> int | None:
    year_start = plan.time.for_file(plan.lookups[number]).year_start
    return None if year_start == plan.time.for_file(file).year_start else year_start


def _offered_labels(table: Header, file: Quantities, plan: Plan, number: int, lookup: Header) -> list[str]:
    keys = plan.lookup_keys(number)
    not_labels = [*file.ignore, *plan.lookups[number].ignore, *plan.factor_columns()]
    unwanted = {*keys, *table.names, *map(plan.column_key, not_labels)}
    if not set(keys) <= set(GRAINS):
        unwanted.update(GRAINS)  # a launch date in a catalog is not the forecast's date
    return [column for column in lookup.names if column not in unwanted]


def _has_keys(keys: list[str], known: set[str], is_factor: bool = False) -> bool:
    """Among several keys, or for a factor, a month, quarter or year can also follow from a finer period."""
    if len(keys) == 1 and not is_factor:
        return keys[0] in known
    finest = min((GRAINS.index(grain) for grain in known.intersection(GRAINS)), default=len(GRAINS))
    implied = GRAINS[max(finest, GRAINS.index("month")) :]
    return set(keys) <= known.union(implied)


def only_wanted(joins: Joins, wanted: Collection[str]) -> Joins:
    """Drop the looked-up labels that nothing uses, so that a catalog's descriptions cost nothing."""
    kept = {*wanted, *GRAINS, *(key for join in joins.factors for key in join.keys)}
    for _ in joins.for_labels:  # a wanted column can need a key that another lookup gives, and so on
        for join in joins.for_labels:
            if kept.intersection([*join.columns, *join.repeats]):
                kept.update(join.keys)
    return Joins(_narrowed(joins.catalogs, kept), _narrowed(joins.calendars, kept), joins.factors)


def _narrowed(joins: Sequence[Join], kept: set[str]) -> list[Join]:
    narrowed = []
    for join in joins:
        columns = [column for column in join.columns if column in kept]
        repeats = [column for column in join.repeats if column in kept]
        if columns or repeats:
            narrowed.append(join.model_copy(update={"columns": columns, "repeats": repeats}))
    return narrowed


def two_lookups(table: str, column: str, second: str, difference: str) -> str:
    """Word the refusal of a column that two lookups give differently."""
    return (
        f"Two lookups give {table} the column `{column}`, and {difference}. Their order must not decide: "
        f"set `ignore: [{column}]` for the one that is not meant, which is either {second} or the one before it."
    )


def check_mixed_repeats(layout: Layout, lookups: Sequence[Header]) -> Iterator[Refusal]:
    """Refuse a column that both a catalog and a calendar give, since the two cannot be compared."""
    catalogs, calendars = layout.joins.catalogs, layout.joins.calendars
    for joins, others in ((catalogs, calendars), (calendars, catalogs)):
        from_others = {column for other in others for column in other.columns}
        for join in joins:
            for column in join.repeats:
                if column in from_others:
                    difference = "one goes by period while the other does not"
                    yield Refusal(two_lookups(layout.table, column, lookups[join.lookup].name, difference))


def factor_join(layout: Layout, column: str, file: Quantities, plan: Plan, lookups: Sequence[Header]) -> Join:
    """Find the one lookup that gives each row a factor which the table itself lacks."""
    joins = possible_factor_joins(layout, column, file, plan, lookups)
    if not joins:
        names = [*layout.names.values(), *(name for lookup in lookups for name in lookup.names.values())]
        others = [name for name in names if plan.column_key(name) != column]
        raise Refused(
            f"{layout.table} has no column `{column}`, which `factor` names, and no lookup by its keys gives it. "
            f"{nearest(column, others)} Correct `factor`, or supply the column with `rename` or `lookups`."
        )
    if len(joins) > 1:
        raise Refused(two_lookups(layout.table, column, lookups[joins[1].lookup].name, "it is a factor"))
    return joins[0]


def possible_factor_joins(
    layout: Layout, column: str, file: Quantities, plan: Plan, lookups: Sequence[Header]
) -> list[Join]:
    """List the lookups that could give each row this factor."""
    known = {*layout.dimensions, *(key for join in layout.joins.catalogs for key in join.columns)}
    joins = []
    for number, lookup in enumerate(lookups):
        keys = plan.lookup_keys(number)
        ignored = map(plan.column_key, plan.lookups[number].ignore)
        if column in lookup.names and column not in ignored and _has_keys(keys, known, is_factor=True):
            time = plan.time.for_file(file) if set(keys) & set(GRAINS) else None
            joins.append(
                Join(
                    lookup=number,
                    key=keys,
                    columns=[column],
                    time=time,
                    year_start=_other_year_start(plan, file, number),
                )
            )
    return joins
