"""Chooses the tables whose rows are merged, and gives them the same classes.

Sales and finance both forecast each SKU by week. Their tie would have a constraint for each row, and make each a class.
But two rows that must be equal act as one row, with their weighted mean and the bounds of both. So the tables are
classed only as their other constraints need, and `model/merged/` gives each row its partner's numbers.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from reconciliation.data.laying_out import Need
from reconciliation.data.layout import PRESENCE, Layout, Margin
from reconciliation.data.measures import Factor
from reconciliation.plan import GRAINS, Plan
from reconciliation.sources.parts import PinnedTable

MOST_MERGED = 8  # tables; each two are matched with each other

Group = tuple[str, ...]


class CannotMerge(Exception):
    """Some tables have turned out to need a constraint for each row after all."""

    def __init__(self, tables: Collection[str]) -> None:
        self.tables = tables


def ties_rows(layout: Layout, by: Collection[str] | None) -> bool:
    """Say whether a tie on these columns, to a table with the same ones, tells all rows apart."""
    return by is None or set(layout.dimensions) <= set(by)


def merged_groups(
    plan: Plan, layouts: Mapping[str, Layout], tables: Mapping[str, PinnedTable], allowed: Collection[str], least: int
) -> list[Group]:
    """Group the allowed tables that are tied row by row, where one has more than the `least` rows."""
    group_of: dict[str, Group] = {name: (name,) for name in allowed if name in layouts}
    settings: dict[str, set[str]] = {name: set() for name in group_of}
    for tie in (tie for tie in plan.asked_ties if group_of.keys() >= set(tie.tables)):
        first, second = (layouts[name] for name in tie.tables)
        by = None if tie.by is None else list(map(plan.column_key, tie.by))
        if _are_alike(first, second) and ties_rows(first, by) and all(factor == 1 for factor in tie.factor.values()):
            joined = {*group_of[first.table], *group_of[second.table]}
            group_of |= dict.fromkeys(joined, tuple(name for name in layouts if name in joined))
            for name in tie.tables:
                settings[name].add(tie.unmatched or plan.unmatched)
    return [
        group
        for group in dict.fromkeys(group_of.values())
        if 1 < len(group) <= MOST_MERGED
        and max(tables[name].rows for name in group) > least
        and len(set().union(*(settings[name] for name in group))) == 1
        and not _has_own_factors([layouts[name] for name in group])
    ]


def _are_alike(first: Layout, second: Layout) -> bool:
    return (
        set(first.dimensions) == set(second.dimensions)
        and PRESENCE not in (*first.names, *first.labels, *second.names)
        and _looked_up(first) == _looked_up(second)
        and first.measures.own_factor == second.measures.own_factor
    )


def _looked_up(layout: Layout) -> list[tuple[int, list[str]]]:
    return [(join.lookup, join.columns) for join in layout.joins.for_labels]


def _has_own_factors(layouts: Sequence[Layout]) -> bool:
    """A merged row has one price. A catalog gives the same to each table, but their own columns need not."""
    factors = {column for layout in layouts for column in layout.measures.columns}
    return any(not factors.isdisjoint(layout.names) for layout in layouts)


def shared_needs(needs: Sequence[Need], groups: Sequence[Group], layouts: Mapping[str, Layout]) -> list[Need]:
    """Drop what the ties of rows need, and give each merged table all that any of its group needs beside."""
    group_of, shared = {name: group for group in groups for name in group}, list[Need]()
    for need in needs:
        group = group_of.get(need.table, (need.table,))
        is_by_rows = ties_rows(layouts[need.table], None if need.shared_with else need.columns)
        if not (need.tied_to in group and is_by_rows and need.factor == Factor()):
            shared += [replace(need, table=name) for name in group]
    return shared


def as_merged(layouts: Mapping[str, Layout], groups: Sequence[Group]) -> dict[str, Layout]:
    group_of = {name: group for group in groups for name in group}
    return {name: replace(layout, merged=group_of.get(name, ())) for name, layout in layouts.items()}


def check_worth_merging(layout: Layout) -> None:
    """Raise CannotMerge if other ties need each row anyway, or a margin whose classes run through all periods."""
    is_undated = any(margin.has_periods != layout.has_time for margin in layout.further_margins)
    in_full = set(layout.class_columns) - set(layout.named_labels)
    if is_undated or (not layout.is_swept and in_full.issuperset(set(layout.dimensions).difference(GRAINS))):
        raise CannotMerge(layout.merged)


def with_presence(layout: Layout) -> Layout:
    """Class a merged table's rows also by which tables have them, in every margin."""
    further = [
        Margin(class_columns=[*margin.class_columns, PRESENCE], named_labels=margin.named_labels)
        for margin in layout.further_margins
    ]
    return replace(layout, class_columns=[*layout.class_columns, PRESENCE], further_margins=further)


def with_all_spellings(layout: Layout, usual: Mapping[str, Mapping[str, str]]) -> Layout:
    """Where an override names a label, name it as each merged table spells it. `usual` goes by column and label."""

    def widened(named_labels: Mapping[str, list[str]]) -> dict[str, list[str]]:
        by_column = {}
        for key, labels in named_labels.items():
            usual_of = usual.get(key, {})
            named = {usual_of.get(label, label) for label in labels}
            by_column[key] = sorted({*labels, *named, *(label for label in usual_of if usual_of[label] in named)})
        return by_column

    further = [
        Margin(class_columns=margin.class_columns, named_labels=widened(margin.named_labels))
        for margin in layout.further_margins
    ]
    return replace(layout, named_labels=widened(layout.named_labels), further_margins=further)
