"""Settings that can have no effect on these tables. Whoever wrote one expected something that does not happen."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from reconciliation.data.inputs import Inputs
from reconciliation.data.layout import Layout
from reconciliation.plan import GRAINS, File, Plan, Quantities, Table
from reconciliation.plan.inputs import input_files
from reconciliation.plan.running import Validation
from reconciliation.remarks import ReviewWarning
from reconciliation.sources import delivery
from reconciliation.sources.formats import WORKBOOKS
from reconciliation.sources.parts import PinnedTable
from reconciliation.text import fold

# The time columns, of which a table needs one for a setting to have any effect.
_GRAINS_OF_SETTING = {
    "day_first": GRAINS,
    "week_named_by": ("week",),
    "week_numbers": ("week",),
    "fiscal_year_starts": GRAINS,
    "stamps": ("date",),
    "zone": GRAINS,
    "closed": GRAINS,
}


class _Unused(NamedTuple):
    setting: str
    reason: str


def check_settings(plan: Plan, pinned: Inputs, layouts: Mapping[str, Layout]) -> Iterator[ReviewWarning]:
    """Check the settings of the whole plan, then those of each input, and then that each lookup is used."""
    files = input_files(plan)
    inputs = [(table, files[name]) for name, table in pinned.by_name().items() if name in files]
    yield from _warnings("the plan", [], _unused_for_history(plan, layouts))
    yield from _warnings("the plan", [], _unused_in_solving(plan))
    yield from _warnings("the plan", [], _repeated_ties(plan))
    yield from _warnings("the plan", [], _unused_in_time(plan, [table for table, _ in inputs]))
    for table, file in inputs:
        unused = [*_unused_on_columns(plan, table, file), *_unused_for_format(table, file)]
        if isinstance(file, Table):
            unused += _unused_on_forecast(plan, file)
        yield from _warnings(table.name, [table.name], unused)
    for number, lookup in enumerate(pinned.lookups):
        if not _is_lookup_used(plan, number, lookup, layouts):
            unused = [_Unused("lookups", f"nothing uses a column of {lookup.name}")]
            yield from _warnings("the plan", [lookup.name], unused)


def _warnings(place: str, tables: list[str], unused: Iterable[_Unused]) -> Iterator[ReviewWarning]:
    for setting, reason in unused:
        text = f"In {place}, `{setting}` does nothing: {reason}. Correct it, or remove it."
        yield ReviewWarning(kind="unused_setting", tables=tables, text=text)


def _unused_in_solving(plan: Plan) -> Iterator[_Unused]:
    if plan.epsilon is not None and plan.weighting in ("absolute", "bottom_up"):
        yield _Unused("epsilon", f"`{plan.weighting}` weights do not depend on the forecast")
    if plan.max_iterations is not None and plan.method in ("newton", "lsqr"):
        yield _Unused("max_iterations", f"`{plan.method}` takes no limit")
    if plan.validation.optimality != Validation().optimality and plan.method != "newton":
        yield _Unused("optimality", f"the gap of `{plan.method}` is only reported")
    if plan.all_zero == "spread" and plan.weighting == "bottom_up":
        yield _Unused("all_zero", "under `bottom_up` the bottom never moves")


def _unused_for_history(plan: Plan, layouts: Mapping[str, Layout]) -> Iterator[_Unused]:
    labels = {key for layout in layouts.values() for key in layout.labels}
    for successors in plan.successors:
        if plan.actuals is None:
            yield _Unused("successors", "the plan names no `actuals`")
        elif plan.column_key(successors.key) not in labels:
            yield _Unused("successors", f"no table has a column `{successors.key}`")


def _repeated_ties(plan: Plan) -> Iterator[_Unused]:
    seen = set()
    for tie in plan.agree or []:
        columns = None if tie.by is None else frozenset(map(plan.column_key, tie.by))
        identity = (frozenset(tie.tables), columns, frozenset(tie.factor.items()))
        if identity in seen:
            yield _Unused("agree", f"it lists the tie of {' and '.join(tie.tables)} a second time")
        seen.add(identity)


def _unused_in_time(plan: Plan, tables: Sequence[PinnedTable]) -> Iterator[_Unused]:
    names: set[str] = set()
    grains: set[str] = set()
    for table in tables:
        names |= _all_names(table)
        grains |= set(table.names) & set(GRAINS)
    if plan.actuals is None:  # the actuals, which are not read here, may use these settings
        for grain in GRAINS:
            for name in getattr(plan.time, grain):
                if fold(name) not in names and fold(name) != grain:
                    yield _Unused(f"time: {{{grain}: {name}}}", "no table has that column")
    for setting, needed in _GRAINS_OF_SETTING.items():
        is_set = getattr(plan.time, setting) not in (None, "first")
        if is_set and grains.isdisjoint(needed) and (plan.actuals is None or not grains):
            yield _Unused(setting, f"no table has {_a_column(needed)}")


def _a_column(grains: Sequence[str]) -> str:
    return f"a `{grains[0]}` column" if len(grains) == 1 else "a time column"


def _unused_on_columns(plan: Plan, table: PinnedTable, file: File) -> Iterator[_Unused]:
    is_wide = file.stack or (isinstance(file, Quantities) and file.wide)
    is_partitioned = any(stored.partition for stored in table.files)
    if not is_wide:  # the ignored columns of a wide table are gone by now
        names = _all_names(table)
        for name in file.ignore:
            if fold(name) not in names and plan.column_key(name) not in table.names:
                yield _Unused(f"ignore: [{name}]", "it has no such column")
    if not is_wide and not is_partitioned:  # those have columns that their files do not
        names = _names_in_files(table)
        for old, new in file.rename.items():
            if fold(old) not in names:
                yield _Unused(f"rename: {{{old}: {new}}}", f"it has no column `{old}`")
    for setting in file.time_settings:
        if set(table.names).isdisjoint(_GRAINS_OF_SETTING[setting]):
            yield _Unused(setting, f"it has no {_a_column(_GRAINS_OF_SETTING[setting]).removeprefix('a ')}")


def _names_in_files(table: PinnedTable) -> set[str]:
    names: set[str] = set()
    for stored in table.files:
        names.update(map(fold, stored.names.values()))
    return names


def _all_names(table: PinnedTable) -> set[str]:
    """Give the folded names of a table's columns, both as its files have them and as the release will."""
    return _names_in_files(table) | set(map(fold, table.names.values()))


def _unused_for_format(table: PinnedTable, file: File) -> Iterator[_Unused]:
    is_workbook = not set(table.formats).isdisjoint(WORKBOOKS)
    is_text = "text" in table.formats
    if file.sheet and not is_workbook:
        yield _Unused("sheet", "it is not a workbook")
    if file.encoding and not is_text:
        yield _Unused("encoding", "it is not a text file")
    if file.delimiter and not is_text:
        yield _Unused("delimiter", "it is not a text file")
    if isinstance(file, Quantities) and file.pivot is not None and not (is_workbook or is_text):
        yield _Unused("pivot", "it is neither a workbook nor a text file")


def _unused_on_forecast(plan: Plan, file: Table) -> Iterator[_Unused]:
    if file.importance != 1 and file.fixed is True:
        yield _Unused("importance", "all its rows are `fixed`")
    elif isinstance(file.importance, float) and file.importance != 1 and file.shares:
        yield _Unused("importance", "it gives only `shares`")
    elif isinstance(file.importance, float) and file.importance != 1 and plan.is_tree_weighting:
        yield _Unused("importance", f"`{plan.weighting}` settles each level before the next")
    if file.stand_in and delivery.PLACEHOLDER not in file.path:
        yield _Unused("stand_in", "its `path` has no `{snapshot}`")


def _is_lookup_used(plan: Plan, number: int, lookup: PinnedTable, layouts: Mapping[str, Layout]) -> bool:
    if plan.actuals is not None:
        return True  # the actuals, which are not read here, may use it
    for layout in layouts.values():
        if any(join.lookup == number for join in layout.joins.all):
            return True
    # A calendar says what fiscal periods mean, even if no table joins it.
    is_calendar = plan.lookup_keys(number) == ["date"] and len(set(lookup.names) & set(GRAINS)) > 1
    return is_calendar and any(layout.has_time for layout in layouts.values())
