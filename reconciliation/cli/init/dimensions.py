"""Which columns are time, which are labels and which are measures; and which are one column under two names."""

import re
from collections.abc import Sequence
from itertools import combinations

from reconciliation.cli.init.inspection import Found
from reconciliation.cli.init.names import Merit, is_identifier, merit_of
from reconciliation.data.periods.guessing import ATTRIBUTE, grain_by_name, grain_of_days, guess_grain
from reconciliation.plan import GRAINS
from reconciliation.review.lookalikes import are_same_codes
from reconciliation.sources.totals import is_total
from reconciliation.text import fold, matched, words_of

_SAME_LABELS = 0.8  # of the smaller column's, for two columns to be one
_MOST_PERIODS = 5_000


def find_times(found: Found) -> None:
    """One column for each grain. Among several of dates, that is the one with the most."""
    for name, column in sorted(
        found.columns.items(), key=lambda item: (fold(item[0]) not in GRAINS, -len(item[1].labels))
    ):
        labels = [label for label in sorted(column.labels)[:_MOST_PERIODS] if not is_total(label)]
        if fold(name) in GRAINS:
            found.times[name] = (fold(name) == "date" and grain_of_days(labels)) or fold(name)
        elif name not in found.periods and not ATTRIBUTE.search(words_of(name)):
            grain = guess_grain(name, labels)
            is_first = not found.times and not found.wide
            is_other = (
                len(labels) > 1 and grain == grain_by_name(name) and grain not in (*found.times.values(), found.wide)
            )
            if grain and (is_first or is_other or (grain == "year" and "year" not in found.times.values())):
                found.times[name] = grain


def find_measures(tables: Sequence[Found]) -> None:
    for table in tables:
        apart = {*table.times, *table.periods}
        table.measures = [
            name
            for name, column in table.columns.items()
            if name not in apart and column.is_numeric and not (is_identifier(name) and column.is_whole)
        ]
        _keep_keys(table)
    labels = {fold(name) for table in tables for name in table.dimensions}
    for table in tables:
        rest = [name for name in table.measures if fold(name) not in labels or not table.columns[name].is_whole]
        table.measures = rest if rest or table.wide else table.measures[-1:]


def _keep_keys(table: Found) -> None:
    """Numbers are labels where they stand among the labels, or where rows differ in nothing else."""

    def distinct(names: list[str]) -> int:
        return len(set(zip(*(table.columns[name].cells for name in names)))) or 1

    order = list(table.columns)
    last_label = max((order.index(name) for name in table.dimensions if table.columns[name].labels), default=0)
    for name in list(table.measures):
        column, merit = table.columns[name], merit_of(name)
        if len(table.measures) == 1 and not table.wide:
            return
        is_among = merit == Merit.UNKNOWN and column.is_whole and order.index(name) < last_label
        can_be_key = merit == Merit.ATTRIBUTE or (merit == Merit.UNKNOWN and column.is_whole)
        if is_among or (can_be_key and distinct([*table.dimensions, name]) > distinct(table.dimensions)):
            table.measures.remove(name)


def guess_renames(found: Sequence[Found]) -> None:
    """Two columns of different names and the same labels are one column."""
    columns = [
        (
            each,
            {name: set(map(matched, each.columns[name].labels)) for name in each.dimensions if name not in each.times},
        )
        for each in found
    ]
    for (first, ours), (second, theirs) in combinations(columns, 2):
        for name, labels in ours.items():
            name = first.rename.get(name, name)
            for other, others in theirs.items():
                taken = {fold(second.rename.get(column, column)) for column in second.columns}
                is_free = fold(name) not in taken and other not in second.rename and fold(other) not in map(fold, ours)
                if is_free and _are_one(name, other, labels & others, min(len(labels), len(others))):
                    second.rename[other] = name


def _are_one(name: str, other: str, common: set[str], fewest: int) -> bool:
    words = [label for label in common if re.search(r"[^\W\d]", label)]
    return len(common) >= _SAME_LABELS * fewest and (len(words) > 1 or are_same_codes(name, other, common))
