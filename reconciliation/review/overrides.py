"""Finds a mistake in the overrides from their own columns alone, which is much quicker than a run.

A conflict with other tables, or with bounds by row, takes a solve to find.
"""

import datetime as dt
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import permutations

from reconciliation.compute.arrays import Floats
from reconciliation.compute.arrays.keys import Keys
from reconciliation.compute.workers import Workers
from reconciliation.data.classes import coverage_of
from reconciliation.data.coverage import Coverage
from reconciliation.data.inputs import Inputs
from reconciliation.data.laying_out import lay_out
from reconciliation.data.layout import Layout
from reconciliation.data.lookups.reading import read_lookups
from reconciliation.data.scanner import Scanner
from reconciliation.errors import Refused
from reconciliation.model.constraints.kinds import needs_of
from reconciliation.model.constraints.overrides import select_rows
from reconciliation.plan import GRAINS, Override, Plan
from reconciliation.remarks import Refusal, Remarks
from reconciliation.sources.parts import Part, length


def refuse_mistaken_overrides(plan: Plan, snapshot: dt.date | None, inputs: Inputs, workers: Workers) -> None:
    layouts, remarks = lay_out(plan, inputs.tables, inputs.lookups, needs_of(plan)), Remarks()
    lookups = read_lookups(plan, list(layouts.values()), inputs.lookups, workers)
    for table in dict.fromkeys(override.table for override in plan.overrides):
        scanner = Scanner(_narrowed(plan, layouts[table]), lookups.catalogs_for(layouts[table]))
        by_part = workers.map(f"Reading the labels of {table}", _part_classes, scanner, inputs.tables[table].parts())
        by_batch = [keys for part in by_part for keys in part]
        if by_batch:
            _, classes = Keys.joined(by_batch).distinct()
            coverage = coverage_of(plan, layouts, lookups.calendars, table, classes)
            is_time_sure = not lookups.calendars and not _others_may_lend_periods(layouts, table)
            remarks.add(_check_table(plan, snapshot, coverage, is_time_sure))
    remarks.refuse_if_any()


def _narrowed(plan: Plan, layout: Layout) -> Layout:
    """Keep only the class columns that the table's overrides and calendars need."""
    kept = {*GRAINS, *(key for join in layout.joins.calendars for key in (*join.keys, *join.repeats))}
    for override in plan.overrides:
        if override.table == layout.table:
            kept.update(map(plan.column_key, override.where))
    return replace(layout, class_columns=[key for key in layout.class_columns if key in kept])


def _part_classes(scanner: Scanner, part: Part) -> list[Keys]:
    batches = part.batches([*scanner.class_inputs, scanner.layout.value])
    return [scanner.local_classes(scanner.class_columns(batch)[0], length(batch))[1] for batch in batches]


def _others_may_lend_periods(layouts: Mapping[str, Layout], table: str) -> bool:
    """A table with two time columns can show what a fiscal period means in the others."""
    others = (layout for name, layout in layouts.items() if name != table)
    return any(len(set(layout.dimensions) & set(GRAINS)) > 1 for layout in others)


def _check_table(plan: Plan, snapshot: dt.date | None, coverage: Coverage, is_time_sure: bool) -> Iterator[Refusal]:
    """Where the meaning of periods is not sure yet, only those of the table's own columns are checked."""
    unsure = set() if is_time_sure else set(GRAINS).difference(coverage.layout.dimensions)
    selected: list[tuple[Override, Floats]] = []
    for override in plan.overrides:
        if override.table != coverage.table:
            continue
        where = {column: labels for column, labels in override.where.items() if plan.column_key(column) not in unsure}
        try:
            shares, _, days_gone = select_rows(override.model_copy(update={"where": where}), plan, snapshot, coverage)
        except Refused as refusal:
            yield Refusal(str(refusal))
            continue
        # What the sales so far leave to the rows is not known yet.
        if shares is not None and where == override.where and override.scale is None and not days_gone:
            selected.append((override, shares))
    if plan.tables[coverage.table].lower == 0 and (contradiction := next(_contradictions(selected), None)):
        yield contradiction


def _contradictions(selected: list[tuple[Override, Floats]]) -> Iterator[Refusal]:
    """Find what rows that cannot be negative could not meet."""
    for override, _ in selected:
        if override.ends[1] < 0:
            yield Refusal(
                f"The {override.in_words()} asks for a negative total. Correct it, or set the table's `lower`."
            )
    for (inner, inner_shares), (outer, outer_shares) in permutations(selected, 2):
        if (inner_shares <= outer_shares).all() and inner.ends[0] > outer.ends[1]:
            yield Refusal(
                f"The {inner.in_words()} asks more of its rows than the {outer.in_words()} leaves them. "
                "Change one of them."
            )
