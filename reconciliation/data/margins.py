"""Chooses for each table between classes and sweeps.

Take cells by store, SKU and week, tied to SKUs by week and to stores by week. No two cells are alike in both ties, so
each would be a class. Such a table gets two *margins* instead: its classes by store and week, and those by SKU and
week. Each row is in one class of each, and feels the sum of their shadow prices. The solver then sweeps the rows.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import permutations
from typing import NamedTuple

from reconciliation.compute.arrays.keys import Keys
from reconciliation.compute.workers import Workers
from reconciliation.data.distinct import distinct_rows
from reconciliation.data.laying_out import Need, classed_by, columns_in_full
from reconciliation.data.layout import Layout, Margin, best_margin
from reconciliation.data.lookups.reading import Lookups
from reconciliation.data.scanner import Scanner
from reconciliation.limits import Limits
from reconciliation.plan import GRAINS, Plan
from reconciliation.sources.parts import Part, PinnedTable, length

_SAMPLED_PARTS = 8
_ROWS_A_CLASS = 8  # on average, from which classes are quicker than sweeps
_ROWS_A_TOTAL = 4  # with fewer, as in M5's items by state, a margin is nearly as large as the table

Columns = frozenset[str]


class Sweeping(NamedTuple):
    """Which tables may be swept if they are crossed, and which may be merged if they are tied row by row."""

    tables: tuple[str, ...] = ()
    mergeable: tuple[str, ...] = ()
    unswept_classes: int = 0  # a table that has no more keeps them
    needs_single_rows: bool = False  # a row's weight follows from its class, so sweeps need it to be alone there

    @staticmethod
    def of(plan: Plan, limits: Limits) -> "Sweeping":
        """Sweeps take Newton's steps in one stage. A small table is learned better by replays, which need classes."""
        if plan.method != "newton" or plan.is_tree_weighting or plan.all_zero == "spread" or plan.tables_of_shares:
            return Sweeping()
        replayed = limits.replayed_classes if plan.weighting == "learned" else 0
        # A margin without time would add up the periods of a stock, and smoothed rows have neighbours of their own.
        need_classes = {*plan.tables_not_summed, *plan.smoothed_tables}
        tables = tuple(table for table in plan.tables if table not in need_classes)
        return Sweeping(tables, tables, max(limits.unswept_classes, replayed), plan.weighs_classes)

    def as_in(self, layouts: Collection[Layout]) -> "Sweeping":
        """Allow only those that are so in these layouts, so that past snapshots are classed as today's is."""
        return self._replace(
            tables=tuple(layout.table for layout in layouts if layout.is_swept),
            mergeable=tuple(layout.table for layout in layouts if layout.merged),
        )

    def without_merging(self, tables: Collection[str]) -> "Sweeping":
        return self._replace(mergeable=tuple(table for table in self.mergeable if table not in tables))


def with_margins(
    sweeping: Sweeping,
    layouts: Mapping[str, Layout],
    needs: Sequence[Need],
    tables: Mapping[str, PinnedTable],
    lookups: Lookups,
    workers: Workers,
) -> dict[str, Layout]:
    """Give margins to each large table that its ties cross so finely that classes would save little.

    Merged tables all get the margins of the largest.
    """
    chosen = dict(layouts)
    for name in (name for name in layouts if name in sweeping.tables):
        layout, table, own_needs = layouts[name], tables[name], [need for need in needs if need.table == name]
        if layout.merged and name != max(layout.merged, key=lambda merged: tables[merged].rows):
            continue
        crossed = _crossed_columns(layout, own_needs, layouts)
        if len(crossed) < 2 or table.rows <= sweeping.unswept_classes:
            continue
        largest_total = max((tables[need.shared_with].rows for need in own_needs if need.shared_with), default=0)
        if table.rows <= min(_ROWS_A_TOTAL * largest_total, workers.limits.shallow_classes):
            continue
        in_ties = _crossed_columns(layout, [need for need in own_needs if need.tied_to], layouts)
        if sweeping.needs_single_rows and not Columns().union(*in_ties).issuperset(layout.series_columns):
            continue
        sample = _Sample(Scanner(layout, lookups.catalogs_for(layout)), table, workers)
        if sample.classes_a_row * table.rows > sweeping.unswept_classes and sample.classes_a_row * _ROWS_A_CLASS > 1:
            for alike in layout.merged or [name]:
                chosen[alike] = _with_margins(layouts[alike], crossed, sample, own_needs)
    return chosen


def _crossed_columns(layout: Layout, needs: Sequence[Need], layouts: Mapping[str, Layout]) -> list[Columns]:
    """List the columns of each margin that the ties call for.

    Only one that has the labels of all others does without periods. Any other is small enough with them.
    """
    needed = [_needed_columns(layout, need, layouts) for need in needs if need.tied_to or need.columns]
    periods = Columns(GRAINS).intersection(layout.class_columns)
    all_labels = Columns().union(*needed) - periods
    return _outermost([columns if columns == all_labels else columns | periods for columns in needed])


def _needed_columns(layout: Layout, need: Need, layouts: Mapping[str, Layout]) -> Columns:
    """Give the columns that a need classes by, with any that a catalog derives from those."""
    in_full = set(layout.class_columns) - set(layout.named_labels)
    wanted = columns_in_full(layout, need, layouts)
    by_calendar = any(key in wanted for join in layout.joins.calendars for key in join.columns)
    if by_calendar or need.labels or (layouts[need.shared_with].has_time if need.shared_with else _has_time(wanted)):
        wanted.update(GRAINS)
    columns = wanted & in_full
    for join in layout.joins.catalogs:
        if set(join.keys) <= columns or (_has_time(columns) and set(join.keys) <= {*columns, *GRAINS}):
            columns |= in_full.intersection(join.columns)
    return frozenset(columns)


def _has_time(columns: Collection[str]) -> bool:
    return any(column in GRAINS for column in columns)


def _outermost(column_sets: Sequence[Columns]) -> list[Columns]:
    """Drop the sets that lie within another."""
    return [columns for columns in dict.fromkeys(column_sets) if not any(columns < other for other in column_sets)]


class _Sample:
    """The first batches of a few parts, from all over a table."""

    def __init__(self, scanner: Scanner, table: PinnedTable, workers: Workers) -> None:
        parts = table.parts()
        spread = parts[:: max(len(parts) // _SAMPLED_PARTS, 1)][:_SAMPLED_PARTS]
        sampled = [found for found in workers.map(f"Sampling {table.name}", _sample_part, scanner, spread) if found]
        self.classes_a_row = sum(share for share, _ in sampled) / max(len(sampled), 1)
        self._series = [series for _, series in sampled]

    def labels_in_batches(self, columns: Columns) -> int:
        return sum(series.select(columns.difference(GRAINS)).distinct()[1].size for series in self._series)

    def decides(self, columns: Columns, others: Columns) -> bool:
        """Say whether some columns plainly decide others, as a SKU does its group in all stores that carry it."""
        series = Keys.joined(self._series)
        alone, with_others, in_all = (
            series.select(set(names).difference(GRAINS)).distinct()[1].size
            for names in (columns, columns | others, series.columns)
        )
        return alone == with_others and in_all >= 2 * alone


def _sample_part(scanner: Scanner, part: Part) -> tuple[float, Keys] | None:
    """Give the first batch's classes as a share of its rows, and its distinct labels."""
    for batch in part.batches(scanner.class_inputs):
        columns, rows = scanner.class_columns(batch)[0], length(batch)
        _, classes = distinct_rows({key: columns[key] for key in scanner.layout.class_columns}, rows)
        _, series = classes.select(key for key in classes.columns if key not in GRAINS).distinct()
        return classes.size / rows, series
    return None


def _merged(crossed: list[Columns], sample: _Sample) -> list[Columns]:
    """Join each margin to one that decides it, for as long as two are left."""
    for columns, others in permutations(crossed, 2):
        if len(crossed) > 2 and sample.decides(columns, others):
            merged = _outermost([columns | others if margin == columns else margin for margin in crossed])
            return _merged(merged, sample) if len(merged) > 1 else crossed
    return crossed


def _margin_of(need: Need, margins: Sequence[Columns], layout: Layout) -> int:
    return best_margin(
        margins,
        set(need.labels).difference(GRAINS),
        set(need.columns).intersection(layout.class_columns).difference(GRAINS),
    )


def _with_margins(layout: Layout, crossed: list[Columns], sample: _Sample, needs: Sequence[Need]) -> Layout:
    """The first margin stands for the table in every pass, so it is the one with the fewest classes in a batch.

    The labels that a need names get classes of their own in the margin with periods that has most of its columns.
    """
    undated = [columns for columns in crossed if layout.has_time and not _has_time(columns)]
    dated = _merged([columns for columns in crossed if columns not in undated], sample)
    dated, margins = sorted(dated, key=sample.labels_in_batches), []
    for number, columns in enumerate(dated):
        naming = [need for need in needs if _margin_of(need, dated, layout) == number]
        margins.append(classed_by(layout, columns, naming))
    for columns in undated:
        margins.append(
            replace(layout, class_columns=[key for key in layout.class_columns if key in columns], named_labels={})
        )
    first, *rest = margins
    further = [
        Margin(class_columns=list(margin.class_columns), named_labels=dict(margin.named_labels)) for margin in rest
    ]
    return replace(first, further_margins=further)
