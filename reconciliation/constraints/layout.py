"""What each column of each table is for, worked out from the plan and the column names alone."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Protocol

from pydantic import BaseModel, ConfigDict, Field

from reconciliation.errors import Refusals, Refused
from reconciliation.plan import GRAINS, Actuals, Plan, Table, Time
from reconciliation.text import nearest

# A row's variance is (|base| + epsilon) ** power, over its importance.
POWER_AND_EPSILON = {
    "relative": (2, 1.0),
    "proportional": (1, 0.0),
    "absolute": (0, 0.0),
    "top_down": (1, 0.0),
    "bottom_up": (0, 0.0),
}


class Columns(Protocol):
    """A table or a lookup, as far as a layout needs it."""

    name: str
    names: dict[str, str]
    comments: list[str]


class Join(BaseModel):
    """Columns that one of the plan's lookups gives a table."""

    lookup: int
    key: str | list[str]
    columns: list[str]
    repeats: list[str] = []  # columns that an earlier lookup gives too, and that must be the same here
    time: Time | None = None  # how to read the table's periods, if they are one of several keys

    @property
    def keys(self) -> list[str]:
        return [self.key] if isinstance(self.key, str) else self.key


class Layout(BaseModel):
    """Columns go by their keys; `names` has the spelling that users see."""

    model_config = ConfigDict(serialize_by_alias=True)

    table: str
    names: dict[str, str]
    value: str
    dimensions: list[str]
    catalogs: list[Join] = []
    calendars: list[Join] = []
    class_columns: list[str] = []
    # Class columns in which only the labels named by overrides count.
    override_labels: dict[str, list[str]] = Field(default={}, alias="watched")
    power: int = 0
    epsilon: float = 0.0
    importance: float | str = 1.0
    lower: float | str | None = None
    upper: float | str | None = None
    fixed: bool | str = False
    spread_variance: float = 0.0  # of a row that has no opinion, under `all_zero: spread`

    @property
    def labels(self) -> list[str]:
        """Every column other than time that the table has or is given."""
        supplied = [column for join in (*self.catalogs, *self.calendars) for column in join.columns]
        return [column for column in (*self.dimensions, *supplied) if column not in GRAINS]

    @property
    def has_time(self) -> bool:
        return any(column in GRAINS for column in self.dimensions)

    @property
    def scale(self) -> float:
        """The table's own importance. It is left out of each row's variance, so one summary serves any value."""
        return self.importance if isinstance(self.importance, float) else 1.0

    @property
    def number_columns(self) -> list[str]:
        settings = (self.value, self.importance, self.lower, self.upper, self.fixed)
        return list(dict.fromkeys(column for column in settings if isinstance(column, str)))

    @property
    def class_inputs(self) -> list[str]:
        """The table's own columns that decide a row's class."""
        needed = {*self.class_columns, *(key for join in self.catalogs if join.columns for key in join.keys)}
        return [column for column in self.dimensions if column in needed]

    @property
    def within_class(self) -> list[str]:
        """The table's own columns in which the rows of one class can differ."""
        return [key for key in self.dimensions if key not in self.class_columns or key in self.override_labels]

    @property
    def base_name(self) -> str:
        return f"{self.names[self.value]}_base"

    def name_of(self, column: str) -> str:
        return self.names.get(column, column)


def plain_layout(source: Columns, file: Actuals, plan: Plan, lookups: Sequence[Columns]) -> Layout:
    """A layout with every column that the lookups could supply, and no class columns yet."""
    settings = file.setting_columns if isinstance(file, Table) else {}
    value = plan.column_key(plan.value_of(file))
    apart = {value, *source.comments, *map(plan.column_key, [*file.ignore, *settings.values()])}
    dimensions = [key for key in source.names if key not in apart]
    layout = Layout(table=source.name, names=source.names, value=value, dimensions=dimensions)
    known, waiting = set(dimensions), list(range(len(plan.lookups)))
    while usable := [number for number in waiting if _has_keys(plan.lookup_keys(number), known)]:
        waiting.remove(number := usable[0])
        keys, unwanted = (
            plan.lookup_keys(number),
            {*dimensions, *apart, *map(plan.column_key, plan.lookups[number].ignore)},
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


def _has_keys(keys: list[str], known: set[str]) -> bool:
    """Among several keys, a month, quarter or year can also follow from a finer period."""
    finest = min((GRAINS.index(grain) for grain in known.intersection(GRAINS)), default=len(GRAINS))
    derived = set(GRAINS[max(finest, GRAINS.index("month")) :]) if keys[1:] else set()
    return set(keys) <= known | derived


def keep_joins(layout: Layout, wanted: set[str]) -> None:
    """Drop the looked-up columns that nothing uses, so that a catalog's descriptions cost nothing."""
    wanted, joins = {*wanted, *GRAINS}, [*layout.catalogs, *layout.calendars]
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


def _refuse_mixed_repeats(layout: Layout, lookups: Sequence[Columns], refusals: Refusals) -> None:
    for ours, theirs in ((layout.catalogs, layout.calendars), (layout.calendars, layout.catalogs)):
        for join in ours:
            for column in (column for column in join.repeats if any(column in other.columns for other in theirs)):
                difference = "one goes by period while the other does not"
                refusals.add(two_lookups(layout.table, column, lookups[join.lookup].name, difference))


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
    for number, lookup in enumerate(plan.lookups):
        used = any(s.lookup == number for one in layouts.values() for s in (*one.catalogs, *one.calendars))
        if not used and plan.lookup_keys(number) != ["date"]:  # a calendar also places weeks in months
            key = "` and `".join(lookup.keys)
            refusals.add(f"{lookups[number].name}: no table has its key, `{key}`. Correct `key`, or remove it.")
    for layout in layouts.values():
        keep_joins(layout, wanted)
        _refuse_mixed_repeats(layout, lookups, refusals)
    tied = _tied_columns(plan, layouts, refusals)
    for name, layout in layouts.items():
        _set_weights(layout, plan.tables[name], plan)
        _set_override_labels(layout, plan, tied[name], refusals)
        set_class_columns(layout, tied[name] | set(layout.override_labels))
        if plan.output.base and plan.column_key(layout.base_name) in layout.names:
            refusals.add(
                f"{name} already has a column `{layout.base_name}`, the name under which a release keeps the "
                "original values. Give it another name with `rename`, and list that under `ignore`."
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
    pairs = [(pair, None) for pair in combinations(layouts, 2)]
    for tables, by in pairs if plan.agree is None else [(tie.tables, tie.by) for tie in plan.agree]:
        shared = set(layouts[tables[0]].labels) & set(layouts[tables[1]].labels)
        for name in tables:
            columns = shared if by is None else [plan.column_key(column) for column in by]
            tied[name].update(column for column in columns if _has(layouts[name], column, "by", refusals))
    return tied


def _set_weights(layout: Layout, table: Table, plan: Plan) -> None:
    layout.power, default_epsilon = POWER_AND_EPSILON[plan.weighting]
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
