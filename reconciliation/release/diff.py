"""What changed between two releases."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from reconciliation.compute.arrays import Floats, Hashes, Ints, largest, sums
from reconciliation.compute.arrays.hashing import SortedHashes, hash_rows
from reconciliation.compute.arrays.keys import Keys
from reconciliation.data.coverage import Coverage
from reconciliation.data.over_time import is_summed
from reconciliation.data.rows import numbers
from reconciliation.data.scanner import row_keys
from reconciliation.limits import Limits
from reconciliation.model.model import Model
from reconciliation.plan.changes import differences
from reconciliation.release.reading import Opened
from reconciliation.sources.parts import labelled
from reconciliation.text import aligned, amount, key_text, signed

_UNCHANGED = 1e-9
Key = dict[str, Any]


class NotComparable(Exception):
    """Says why a table of two releases cannot be compared."""


class ChangedKey(NamedTuple):
    key: Key
    base: float  # in the old release
    value: float


@dataclass(frozen=True)
class Change:
    """How a table has changed. Its totals are over the keys that both releases have."""

    unit: str  # what it counts: rows, or classes
    common: int
    changed: int
    added: int
    removed: int
    before: float
    after: float
    movers: list[ChangedKey]
    total_in_words: str = "total"


def diff_releases(old: Opened, new: Opened, shown: int, limits: Limits) -> str:
    lines = [f"From {old.release.id} to {new.release.id}"]
    lines += [f"  plan: {difference}" for difference in differences(old.plan, new.plan)]
    for table in {**old.plan.tables, **new.plan.tables}:
        try:
            lines += ["", *_table_lines(table, compare_table(old, new, table, shown, limits.compared_rows))]
        except NotComparable as reason:
            lines += ["", str(reason)]
    return "\n".join(lines)


def compare_table(old: Opened, new: Opened, table: str, shown: int, most_rows: int) -> Change:
    """Compare row by row, or class by class if the table is larger than `most_rows` or has other columns now."""
    if table not in old.plan.tables or table not in new.plan.tables:
        raise NotComparable(f"{table} is only in the {'new' if table in new.plan.tables else 'old'} release.")
    before, after = old.model.tables[table], new.model.tables[table]
    if set(before.layout.dimensions) == set(after.layout.dimensions) and max(before.rows, after.rows) <= most_rows:
        return _by_period_if_a_stock(_change_by_row(old, new, table, shown), old.model, new.model, table)
    change = change_by_class(old, new.model, new.totals, table, shown)
    if change is None:
        raise NotComparable(f"{table} has another grain of time, so its rows cannot be compared.")
    return change


def change_by_class(old: Opened, new: Model, new_totals: Floats, table: str, shown: int) -> Change | None:
    """Compare the totals of the classes. Give None if the table is new, or has another grain of time."""
    old_coverage, new_coverage = old.model.coverages.get(table), new.coverages[table]
    if old_coverage is None or old_coverage.grain != new_coverage.grain:
        return None
    labels = [key for key in new_coverage.whole_labels if key in old_coverage.whole_labels]
    old_keys, new_keys = _class_keys(old_coverage, labels), _class_keys(new_coverage, labels)
    key_numbers, keys = Keys.joined([old_keys, new_keys]).distinct()
    old_numbers, new_numbers = np.split(key_numbers, [old_keys.size])
    had, has = np.bincount(old_numbers, minlength=keys.size) > 0, np.bincount(new_numbers, minlength=keys.size) > 0
    common = np.flatnonzero(had & has)
    before = sums(old_numbers, old.totals[old.model.columns[table]], keys.size)[common]
    after = sums(new_numbers, new_totals[new.columns[table]], keys.size)[common]
    change = _change("classes", before, after, had.sum(), has.sum(), shown, lambda top: keys.records(common[top]))
    return _by_period_if_a_stock(change, old.model, new, table)


def _by_period_if_a_stock(change: Change, old: Model, new: Model, table: str) -> Change:
    """The sum of a stock over its periods would mean nothing, so this gives their average."""
    if is_summed(new.coverages[table]):
        return change
    periods = len(set(old.tables[table].series.periods).intersection(new.tables[table].series.periods)) or 1
    words = f"total in an average {new.coverages[table].grain}"
    return replace(change, before=change.before / periods, after=change.after / periods, total_in_words=words)


def _class_keys(coverage: Coverage, labels: list[str]) -> Keys:
    return coverage.entries(labels, [coverage.division()] if coverage.grain else []).keys


def _change_by_row(old: Opened, new: Opened, table: str, shown: int) -> Change:
    old_hashes, before = _hashed_values(old, table)
    new_hashes, after = _hashed_values(new, table)
    order = np.argsort(old_hashes)
    places = SortedHashes(old_hashes[order]).find(new_hashes)
    common = np.flatnonzero(places >= 0)
    in_old = order[places[common]]

    def keys_of(top: Ints) -> list[Key]:
        keys = dict(_row_keys(new, table, common[top]))
        return [keys[row] for row in common[top]]

    return _change("rows", before[in_old], after[common], len(before), len(after), shown, keys_of)


def _change(
    unit: str, before: Floats, after: Floats, had: int, has: int, shown: int, keys_of: Callable[[Ints], list[Key]]
) -> Change:
    """Compare the values of the common keys. The old release `had` so many keys in all, and the new `has` so many."""
    moved = abs(after - before)
    changed = np.flatnonzero(moved > _UNCHANGED * (abs(before) + abs(after)))
    top = changed[largest(moved[changed], shown)]
    movers = [ChangedKey(key, before[place], after[place]) for key, place in zip(keys_of(top), top)]
    common = len(before)
    return Change(unit, common, len(changed), int(has - common), int(had - common), before.sum(), after.sum(), movers)


def _hashed_values(opened: Opened, table: str) -> tuple[Hashes, Floats]:
    """Give each row's value, and a hash of its key. A period is hashed by what it means, however it is spelt."""
    coverage = opened.model.tables[table].coverage
    times, hashes, values = coverage.own_times, [], []
    for batch, classes in opened.rows(table):
        columns = (
            times[key].keys.take(classes) if key in times else labelled(batch[key])
            for key in sorted(coverage.layout.dimensions)
        )
        hashes.append(hash_rows(columns, len(classes)))
        values.append(numbers(batch[coverage.layout.value]))
    return np.concatenate(hashes), np.concatenate(values)


def _row_keys(opened: Opened, table: str, rows: Ints) -> Iterator[tuple[int, Key]]:
    """Read the table again for the keys of a few rows."""
    if not len(rows):
        return
    start = 0
    for batch, classes in opened.rows(table):
        in_batch = rows[(rows >= start) & (rows < start + len(classes))]
        yield from zip(in_batch, row_keys(opened.model.tables[table].layout, batch, in_batch - start))
        start += len(classes)


def _table_lines(table: str, change: Change) -> list[str]:
    movers = [[key_text(key), amount(old), "to", amount(new), signed(new - old)] for key, old, new in change.movers]
    return [
        f"{table}: {change.changed:,} of {change.common:,} common {change.unit} changed, "
        f"{change.added:,} added, {change.removed:,} removed",
        f"  Their {change.total_in_words} went from {amount(change.before)} to {amount(change.after)} "
        f"({signed(change.after - change.before)}).",
        *(f"  {line}" for line in aligned(movers)),
    ]
