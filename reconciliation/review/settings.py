"""Settings that can have no effect on these tables. Whoever wrote one expected something that does not happen."""

from collections.abc import Iterator, Mapping, Sequence

from reconciliation.data.layout import Layout
from reconciliation.plan import GRAINS, File, Plan, Quantities, Table
from reconciliation.plan.running import Validation
from reconciliation.review.evidence import Review
from reconciliation.sources import delivery
from reconciliation.sources.formats import WORKBOOKS
from reconciliation.sources.parts import PinnedTable
from reconciliation.text import fold

Unused = tuple[str, str]  # the setting, and why it does nothing


def check_settings(
    sources: Mapping[str, PinnedTable], lookups: Sequence[PinnedTable], layouts: Mapping[str, Layout], review: Review
) -> None:
    plan = review.plan
    files = [(sources[name], table) for name, table in plan.tables.items()] + list(zip(lookups, plan.lookups))
    found = [(list[str](), "the plan", one) for one in (*_of_solving(plan), *_of_ties(plan), *_of_time(plan, files))]
    for source, file in files:
        unused = [*_of_columns(plan, source, file), *_of_formats(source, file)]
        unused += _of_table(plan, file) if isinstance(file, Table) else []
        found += [([source.name], source.name, one) for one in unused]
    for number, source in enumerate(lookups):
        if not _is_used(plan, number, source, layouts):
            found.append(([source.name], "the plan", ("lookups", f"nothing uses a column of {source.name}")))
    for tables, owner, (setting, reason) in found:
        review.warn(
            "unused_setting", tables, f"In {owner}, `{setting}` does nothing: {reason}. Correct it, or remove it."
        )


def _of_solving(plan: Plan) -> Iterator[Unused]:
    if plan.epsilon is not None and plan.weighting in ("absolute", "bottom_up"):
        yield "epsilon", f"`{plan.weighting}` weights do not depend on the forecast"
    if plan.max_iterations is not None and plan.method in ("newton", "lsqr"):
        yield "max_iterations", f"`{plan.method}` takes no limit"
    if plan.validation.optimality != Validation().optimality and plan.method != "newton":
        yield "optimality", f"the gap of `{plan.method}` is only reported"
    if plan.all_zero == "spread" and plan.weighting == "bottom_up":
        yield "all_zero", "under `bottom_up` the bottom never moves"


def _of_ties(plan: Plan) -> Iterator[Unused]:
    seen = set()
    for tie in plan.agree or []:
        columns = tie.by and frozenset(map(plan.column_key, tie.by)) or str(tie.by)
        if (key := (frozenset(tie.tables), columns, frozenset(tie.factor.items()))) in seen:
            yield "agree", f"it lists the tie of {' and '.join(tie.tables)} a second time"
        seen.add(key)


def _own_names(source: PinnedTable) -> set[str]:
    """As the files have them, and as the release will."""
    names = {name for file in source.files for name in file.names.values()}
    return {fold(name) for name in (*names, *source.names.values())}


def _of_time(plan: Plan, files: Sequence[tuple[PinnedTable, File]]) -> Iterator[Unused]:
    names = set[str]().union(*(_own_names(source) for source, _ in files))
    grains = {key for source, _ in files for key in source.names if key in GRAINS}
    for grain in GRAINS if plan.actuals is None else ():  # the actuals, which are not read here, may use them
        absent = (name for name in getattr(plan.time, grain) if fold(name) not in {*names, grain})
        yield from ((f"time: {{{grain}: {name}}}", "no table has that column") for name in absent)
    if plan.time.week_named_by != "first" and "week" not in grains and plan.actuals is None:
        yield "week_named_by", "no table has a `week` column"
    if not grains:
        settings = (name for name in ("zone", "day_first") if getattr(plan.time, name) is not None)
        yield from ((setting, "no table has a time column") for setting in settings)


def _of_columns(plan: Plan, source: PinnedTable, file: File) -> Iterator[Unused]:
    names = _own_names(source)
    for name in (name for name in file.ignore if fold(name) not in names and plan.column_key(name) not in source.names):
        if not (isinstance(file, Quantities) and file.wide):  # the ignored columns of a wide table are gone by now
            yield f"ignore: [{name}]", "it has no such column"
    is_reshaped = (isinstance(file, Quantities) and file.wide) or any(one.partition for one in source.files)
    in_files = {fold(name) for one in source.files for name in one.names.values()}
    for old, new in file.rename.items() if not is_reshaped else ():
        if fold(old) not in in_files:
            yield f"rename: {{{old}: {new}}}", f"it has no column `{old}`"
    if file.week_named_by and "week" not in source.names:
        yield "week_named_by", "it has no `week` column"
    if file.day_first is not None and not set(source.names) & set(GRAINS):
        yield "day_first", "it has no time column"


def _of_formats(source: PinnedTable, file: File) -> Iterator[Unused]:
    is_workbook, is_text = not set(source.formats).isdisjoint(WORKBOOKS), "text" in source.formats
    if file.sheet and not is_workbook:
        yield "sheet", "it is not a workbook"
    if not is_text:
        yield from ((name, "it is not a text file") for name in ("encoding", "delimiter") if getattr(file, name))
    if isinstance(file, Quantities) and file.pivot is not None and not (is_workbook or is_text):
        yield "pivot", "it is neither a workbook nor a text file"


def _of_table(plan: Plan, table: Table) -> Iterator[Unused]:
    if table.importance != 1 and table.fixed is True:
        yield "importance", "all its rows are `fixed`"
    elif isinstance(table.importance, float) and table.importance != 1 and plan.is_tree_weighting:
        yield "importance", f"`{plan.weighting}` settles each level before the next"
    if table.stand_in and delivery.PLACEHOLDER not in table.path:
        yield "stand_in", "its `path` has no `{snapshot}`"


def _is_used(plan: Plan, number: int, source: PinnedTable, layouts: Mapping[str, Layout]) -> bool:
    joins = (join for layout in layouts.values() for join in layout.joins.all)
    is_calendar = plan.lookup_keys(number) == ["date"] and len(set(source.names) & set(GRAINS)) > 1
    has_time = any(layout.has_time for layout in layouts.values())
    return any(join.lookup == number for join in joins) or (is_calendar and has_time) or plan.actuals is not None
