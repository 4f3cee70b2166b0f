"""Finds a mistake in the overrides from their own columns alone, before a machine is started for the run."""

from collections.abc import Mapping
from itertools import permutations

from reconciliation.compute.arrays import Floats
from reconciliation.compute.arrays.keys import Keys
from reconciliation.compute.workers import Workers
from reconciliation.data.coverage import Coverage
from reconciliation.data.laying_out import lay_out
from reconciliation.data.layout import Layout
from reconciliation.data.lookups.reading import read_lookups
from reconciliation.data.scanner import Scanner, catalogs_of
from reconciliation.errors import Refusals, Refused
from reconciliation.model.constraints.overrides import override_shares
from reconciliation.model.model import calendars_of, coverage_of
from reconciliation.pipeline import inputs
from reconciliation.pipeline.runs import PINNED_ACTUALS, Run, lookups_among
from reconciliation.plan import GRAINS, Override
from reconciliation.sources.parts import Part, length


def check_overrides(run: Run) -> None:
    """A conflict with other tables or with bounds by row takes a solve to find."""
    plan, workers, refusals = run.plan, Workers(run.plan.compute.threads), Refusals()
    sources = {name: inputs.pull_input(run, name, workers) for name in run.inputs if name != PINNED_ACTUALS}
    layouts = lay_out(plan, sources, lookups := lookups_among(sources))
    catalogs, calendar_rows = read_lookups(plan, list(layouts.values()), lookups, workers)
    for table in dict.fromkeys(override.table for override in plan.overrides):
        overrides, layout = [one for one in plan.overrides if one.table == table], layouts[table]
        named = {plan.column_key(column) for one in overrides for column in one.where}
        kept = {*named, *GRAINS, *(key for join in layout.calendars for key in (*join.keys, *join.repeats))}
        narrow = layout.model_copy(update={"class_columns": [key for key in layout.class_columns if key in kept]})
        scanner = Scanner(narrow, catalogs_of(layout, catalogs))
        found = workers.map(f"Reading the labels of {table}", _part_classes, scanner, sources[table].parts())
        if not (batches := [keys for part in found for keys in part]):
            continue
        classes = Keys.joined(batches).distinct()[1]
        coverage = coverage_of(plan, table, layouts, classes, calendars_of(plan, calendar_rows))
        is_time_sure = not calendar_rows and not _may_lend_periods(layouts, table)
        _check_table(run, coverage, overrides, is_time_sure, refusals)
    refusals.refuse_if_any()


def _part_classes(scanner: Scanner, part: Part) -> list[Keys]:
    batches = part.batches([*scanner.layout.class_inputs, scanner.layout.value])
    return [scanner.local_classes(scanner.columns(batch)[0], length(batch))[1] for batch in batches]


def _may_lend_periods(layouts: Mapping[str, Layout], table: str) -> bool:
    """A table with two time columns can show what a fiscal period means in the others."""
    return any(len(set(one.dimensions) & set(GRAINS)) > 1 for name, one in layouts.items() if name != table)


def _check_table(
    run: Run, coverage: Coverage, overrides: list[Override], is_time_sure: bool, refusals: Refusals
) -> None:
    selected: list[tuple[Override, Floats]] = []
    for override in overrides:
        where = {
            column: labels
            for column, labels in override.where.items()
            if is_time_sure or (key := run.plan.column_key(column)) not in GRAINS or key in coverage.layout.dimensions
        }
        with refusals.gathered():
            shares = override_shares(
                override.model_copy(update={"where": where}), run.plan, run.snapshot, coverage, [], []
            )
            if shares is not None and where == override.where and override.scale is None:
                selected.append((override, shares))
    if coverage.layout.lower == 0:
        with refusals.gathered():
            _refuse_contradictions(selected)


def _refuse_contradictions(selected: list[tuple[Override, Floats]]) -> None:
    """Among rows that cannot be negative."""
    for override in (one for one, _ in selected if one.ends[1] < 0):
        raise Refused(f"The {override.in_words()} asks for a negative total. Correct it, or set the table's `lower`.")
    for (inner, some), (outer, more) in permutations(selected, 2):
        if (some <= more).all() and inner.ends[0] > outer.ends[1]:
            raise Refused(
                f"The {inner.in_words()} asks more of its rows than the {outer.in_words()} leaves them. "
                "Change one of them."
            )
