"""What changed between two releases."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from reconciliation.compute.arrays import Floats, Hashes, Ints, largest, sums
from reconciliation.compute.arrays.hashing import SortedHashes, hash_rows
from reconciliation.compute.arrays.keys import Keys
from reconciliation.data.rows import numbers
from reconciliation.data.scanner import row_keys
from reconciliation.model.model import Constraints
from reconciliation.plan.changes import differences
from reconciliation.release.reading import Opened
from reconciliation.sources.parts import Batch, labelled
from reconciliation.text import aligned, amount, key_text, signed

ROW_BY_ROW = 50_000_000  # larger tables are compared by class
_UNCHANGED = 1e-9


@dataclass(frozen=True)
class Change:
    """Over the keys that both releases have."""

    common: int
    changed: int
    added: int
    removed: int
    before: float
    after: float
    movers: list[dict[str, Any]]


def _change(before: Floats, after: Floats, added: int, removed: int, limit: int) -> tuple[Change, Ints]:
    """The change without its movers' keys, and where those are."""
    moved = abs(after - before)
    changed = np.flatnonzero(moved > _UNCHANGED * (abs(before) + abs(after)))
    top = changed[largest(moved[changed], limit)]
    movers = [{"base": before[row], "value": after[row]} for row in top]
    return Change(len(before), len(changed), added, removed, before.sum(), after.sum(), movers), top


def change_by_class(old: Opened, new: Constraints, new_totals: Floats, table: str, limit: int) -> Change | None:
    """None if the table is new, or has another grain of time."""
    if table not in old.constraints.coverages or old.constraints.coverages[table].grain != new.coverages[table].grain:
        return None
    coverages = old.constraints.coverages[table], new.coverages[table]
    labels = [key for key in coverages[1].whole_labels if key in coverages[0].whole_labels]
    sides = [coverage.entries(labels, [coverage.division()] if coverage.grain else []).keys for coverage in coverages]
    numbered, keys = Keys.joined(sides).distinct()
    left, right = np.split(numbered, [sides[0].size])
    had, has = (np.bincount(side, minlength=keys.size) > 0 for side in (left, right))
    common = np.flatnonzero(had & has)
    before = sums(left, old.totals[old.constraints.slices[table]], keys.size)[common]
    after = sums(right, new_totals[new.slices[table]], keys.size)[common]
    change, top = _change(before, after, int((has & ~had).sum()), int((had & ~has).sum()), limit)
    for mover, key in zip(change.movers, keys.records(common[top])):
        mover["key"] = key
    return change


def _hashed_rows(opened: Opened, table: str) -> Iterator[tuple[Batch, Hashes]]:
    coverage = opened.constraints.coverages[table]
    times = coverage.times | ({"date": coverage.times_of_day} if coverage.times_of_day else {})
    for batch, classes in opened.rows(table):
        columns = (
            times[key].keys.take(classes) if key in times else labelled(batch[key])
            for key in sorted(coverage.layout.dimensions)
        )
        yield batch, hash_rows(columns, len(classes))


def _change_by_row(old: Opened, new: Opened, table: str, limit: int) -> Change:
    def read(opened: Opened) -> tuple[Hashes, Floats]:
        value = opened.constraints.layouts[table].value
        hashes, values = zip(*((hashes, numbers(batch[value])) for batch, hashes in _hashed_rows(opened, table)))
        return np.concatenate(hashes), np.concatenate(values)

    (old_hashes, before), (new_hashes, after) = read(old), read(new)
    order = np.argsort(old_hashes)
    at = SortedHashes(old_hashes[order]).find(new_hashes)
    common = np.flatnonzero(at >= 0)
    change, top = _change(
        before[order[at[common]]], after[common], len(after) - len(common), len(before) - len(common), limit
    )
    start = 0
    for batch, classes in new.rows(table) if len(top) else ():
        for mover, row in zip(change.movers, common[top] - start):
            if 0 <= row < len(classes):
                mover["key"] = row_keys(new.constraints.layouts[table], batch, np.array([row]))[0]
        start += len(classes)
    return change


def compare_table(old: Opened, new: Opened, table: str, limit: int, most_rows: int) -> tuple[Change, str] | str:
    """The change and what it counts, or why there is none."""
    if table not in old.plan.tables or table not in new.plan.tables:
        return f"{table} is only in the {'new' if table in new.plan.tables else 'old'} release."
    alike = len({frozenset(side.constraints.layouts[table].dimensions) for side in (old, new)}) == 1
    if alike and max(side.constraints.rows(table) for side in (old, new)) <= most_rows:
        return _change_by_row(old, new, table, limit), "rows"
    change = change_by_class(old, new.constraints, new.totals, table, limit)
    return (change, "classes") if change else f"{table} has another grain of time, so its rows cannot be compared."


def diff_releases(old: Opened, new: Opened, limit: int) -> str:
    lines = [f"From {old.release.id} to {new.release.id}"]
    lines += [f"  plan: {difference}" for difference in differences(old.plan, new.plan)]
    for table in {**old.plan.tables, **new.plan.tables}:
        found = compare_table(old, new, table, limit, ROW_BY_ROW)
        lines += ["", *([found] if isinstance(found, str) else _table_lines(table, *found))]
    return "\n".join(lines)


def _table_lines(table: str, change: Change, counted: str) -> list[str]:
    movers = [
        [key_text(one["key"]), amount(one["base"]), "to", amount(one["value"]), signed(one["value"] - one["base"])]
        for one in change.movers
    ]
    return [
        f"{table}: {change.changed:,} of {change.common:,} common {counted} changed, "
        f"{change.added:,} added, {change.removed:,} removed",
        f"  Their total went from {amount(change.before)} to {amount(change.after)} "
        f"({signed(change.after - change.before)}).",
        *(f"  {line}" for line in aligned(movers)),
    ]
