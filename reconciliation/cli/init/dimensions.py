"""Guesses which columns are time, which are labels and which are measures, and which are one under two names."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

from reconciliation.cli.init.names import Merit, is_identifier, merit_of, says_which_quantile
from reconciliation.cli.init.tables import TableDraft
from reconciliation.data.periods.guessing import ATTRIBUTE, grain_by_name, grain_of_days, guess_grain
from reconciliation.plan import GRAINS
from reconciliation.review.lookalikes import are_same_codes, name_opposite_ends
from reconciliation.sources.totals import is_total
from reconciliation.text import fold, matched, words_of

_SHARED_LABELS = 0.8  # of the smaller column's, for two columns to be one
_MOST_PERIODS = 5_000


def with_times(table: TableDraft) -> TableDraft:
    """Find one time column for each grain. Among several of dates, that is the one with the most."""

    def precedence(name: str) -> tuple[bool, int]:
        return fold(name) not in GRAINS, -len(table.columns[name].labels)

    times: dict[str, str] = {}
    for name in sorted(table.columns, key=precedence):
        first_labels = sorted(table.columns[name].labels)[:_MOST_PERIODS]
        labels = [label for label in first_labels if not is_total(label)]
        if fold(name) == "date":
            times[name] = grain_of_days(labels) or "date"
        elif fold(name) in GRAINS:
            times[name] = fold(name)
        elif name not in table.period_headers.names and not ATTRIBUTE.search(words_of(name)):
            grain = guess_grain(name, labels)
            if grain and _has_room_for(table, times, name, grain, len(labels)):
                times[name] = grain
    return replace(table, times=times)


def _has_room_for(table: TableDraft, times: dict[str, str], name: str, grain: str, label_count: int) -> bool:
    """Tell whether a column of periods counts as time. After the first, only a year or a named new grain does."""
    if not times and not table.is_wide:
        return True
    if grain in times.values():
        return False
    if grain == "year":
        return True
    return label_count > 1 and grain == grain_by_name(name) and grain != table.period_headers.grain


def with_measures(tables: Sequence[TableDraft]) -> list[TableDraft]:
    """Find each table's measures. Whole numbers are labels if any table has a dimension of that name."""
    tables = [_without_numeric_keys(replace(table, measures=_numeric_columns(table))) for table in tables]
    dimensions: set[str] = set()
    for table in tables:
        dimensions.update(map(fold, table.dimensions))

    result = []
    for table in tables:
        measures = [
            name for name in table.measures if fold(name) not in dimensions or not table.columns[name].has_whole_numbers
        ]
        if not measures and not table.is_wide:
            measures = table.measures[-1:]  # a long table needs a value
        result.append(replace(table, measures=measures))
    return result


def _numeric_columns(table: TableDraft) -> list[str]:
    names = []
    for name, column in table.columns.items():
        if name in table.times or name in table.period_headers.names or not column.is_numeric:
            continue
        if is_identifier(name) and column.has_whole_numbers:
            continue
        names.append(name)
    return names


def _without_numeric_keys(table: TableDraft) -> TableDraft:
    """Take numbers for labels where they stand among the labels, or where rows differ in nothing else."""
    position = {name: index for index, name in enumerate(table.columns)}
    last_label = max((position[name] for name in table.dimensions if table.columns[name].labels), default=0)
    candidates = table.measures
    for name in candidates:
        if len(table.measures) == 1 and not table.is_wide:
            break
        merit = merit_of(name)
        could_be_code = merit == Merit.UNKNOWN and table.columns[name].has_whole_numbers
        stands_among_labels = could_be_code and (
            position[name] < last_label or any(map(is_total, table.columns[name].labels))
        )
        could_be_key = could_be_code or merit == Merit.ATTRIBUTE or says_which_quantile(name)
        if stands_among_labels or (could_be_key and _tells_rows_apart(table, name)):
            table = replace(table, measures=[measure for measure in table.measures if measure != name])
    return table


def _tells_rows_apart(table: TableDraft, name: str) -> bool:
    return _distinct_rows(table, [*table.dimensions, name]) > _distinct_rows(table, table.dimensions)


def _distinct_rows(table: TableDraft, names: list[str]) -> int:
    columns = [table.columns[name].cells for name in names]
    return max(len(set(zip(*columns))), 1)


def with_empty_columns_as_measures(table: TableDraft) -> TableDraft:
    """Count empty columns among the measures, since a run would refuse them as labels."""
    empty = [name for name in table.dimensions if not table.columns[name].labels]
    return replace(table, measures=[*table.measures, *empty])


def with_renames(tables: Sequence[TableDraft]) -> list[TableDraft]:
    """Give one name to columns of different names and the same labels. The earlier table's name wins."""
    tables = list(tables)
    labels = [_labels_by_dimension(table) for table in tables]
    for earlier, later in combinations(range(len(tables)), 2):
        for name in labels[earlier]:
            wanted = tables[earlier].renamed(name)
            for candidate in labels[later]:
                if not _can_rename(tables[later], candidate, wanted) or fold(candidate) in map(fold, labels[earlier]):
                    continue
                if any({fold(name), fold(candidate)} <= set(map(fold, table.columns)) for table in tables):
                    continue  # a table with both, such as flows by origin and destination, shows that they are two
                if _are_one_column(wanted, labels[earlier][name], candidate, labels[later][candidate]):
                    tables[later] = replace(tables[later], rename=tables[later].rename | {candidate: wanted})
    return tables


def _labels_by_dimension(table: TableDraft) -> dict[str, set[str]]:
    return {name: set(map(matched, table.columns[name].labels)) for name in table.labels}


def _can_rename(table: TableDraft, old_name: str, new_name: str) -> bool:
    taken = {fold(table.renamed(name)) for name in table.columns}
    return old_name not in table.rename and fold(new_name) not in taken


def _are_one_column(name: str, labels: set[str], other_name: str, other_labels: set[str]) -> bool:
    """Tell whether two columns share most labels. Numbers can do so by chance, and need more evidence than words."""
    shared = labels & other_labels
    if len(shared) < _SHARED_LABELS * min(len(labels), len(other_labels)):
        return False
    with_letters = [label for label in shared if re.search(r"[^\W\d]", label)]
    look_alike = len(with_letters) > 1 or are_same_codes(name, other_name, shared)
    return look_alike and not name_opposite_ends(name, other_name)
