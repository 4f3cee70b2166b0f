"""Sets of rows that differ in one column only, for the review to find a label that is the sum of the others.

Such a row is the largest of its set, so a set's total and largest row are all that is kept. The sets with the lowest
hashes serve as a sample: every batch and part then keeps the same ones, and their totals are exact.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Floats, Hashes, Ints, sums
from reconciliation.compute.arrays._survey import group_figures
from reconciliation.compute.arrays.grouping import group
from reconciliation.compute.arrays.keys import Keys, as_text


@dataclass(frozen=True)
class Siblings:
    hashes: Hashes  # of what the rows of a set have in common
    total: Floats
    count: Floats  # of rows that are not zero
    largest: Floats
    owner: Ints  # the largest row's class
    labels: pa.Array  # and its label

    def take(self, chosen: Ints) -> "Siblings":
        figures = self.total[chosen], self.count[chosen], self.largest[chosen]
        return Siblings(self.hashes[chosen], *figures, self.owner[chosen], self.labels.take(chosen))

    def renumbered(self, classes: Ints) -> "Siblings":
        return Siblings(self.hashes, self.total, self.count, self.largest, classes[self.owner], self.labels)


def _largest_rows(sets: Ints, size: int, values: Floats) -> tuple[Floats, Floats, Ints]:
    return group_figures(sets, size, values, sets)[:3]


def sibling_classes(classes: Keys, key: str, totals: Floats) -> Siblings | None:
    """The sets of classes that differ in one column only, if there are any."""
    numbers, sets = classes.select(other for other in classes.columns if other != key).distinct()
    if sets.size == classes.size:
        return None
    total, count, rows = _largest_rows(numbers, sets.size, totals)
    codes, labels = classes.columns[key]
    return Siblings(np.arange(sets.size, dtype=np.uint64), total, count, totals[rows], rows, labels.take(codes[rows]))


def _lowest(hashes: Hashes, count: int) -> Ints:
    return np.argpartition(hashes, count)[:count] if len(hashes) > count else np.arange(len(hashes))


def _numbered(hashes: Hashes) -> tuple[Ints, Hashes]:
    numbers, firsts = group([hashes.view(np.int64)], len(hashes))
    return numbers, hashes[firsts]


class SiblingSample:
    def __init__(self, size: int) -> None:
        self._size = size
        self._waiting: list[Siblings] = []
        self._highest = np.uint64(2**64 - 1)

    def add_rows(self, hashes: Hashes, values: Floats, local: Ints, classes: Ints, labels: pa.Array) -> None:
        """`hashes` has one for each row."""
        if self._highest < 2**63:
            rows = np.flatnonzero(hashes <= self._highest)
            hashes, values, local, labels = hashes[rows], values[rows], local[rows], labels.take(rows)
        if len(hashes):
            numbers, distinct = _numbered(hashes)
            total, count, rows = _largest_rows(numbers, len(distinct), values)
            self.add_sets(distinct, total, count, rows, values, classes[local[rows]], labels)

    def add_sets(
        self, hashes: Hashes, total: Floats, count: Floats, rows: Ints, values: Floats, owner: Ints, labels: pa.Array
    ) -> None:
        """`rows` has each set's largest row. `values` and `labels` go by row."""
        kept = np.flatnonzero(hashes <= self._highest)
        kept = kept[_lowest(hashes[kept], self._size)]
        largest, text = values[rows[kept]].astype(np.float64), as_text(labels.take(rows[kept]))
        self.add(Siblings(hashes[kept], total[kept], count[kept], largest, owner[kept], text))

    def add(self, more: Siblings) -> None:
        self._waiting.append(more)
        if sum(len(one.hashes) for one in self._waiting) >= self._size * (4 if self._highest < 2**64 - 1 else 1):
            self.result()

    def result(self) -> Siblings:
        hashes, total, count, largest, owner = (
            np.concatenate([getattr(one, name) for one in self._waiting])
            for name in ("hashes", "total", "count", "largest", "owner")
        )
        numbers, distinct = _numbered(hashes)
        rows, labels = (
            _largest_rows(numbers, len(distinct), largest)[2],
            pa.concat_arrays([one.labels for one in self._waiting]),
        )
        total, count = sums(numbers, total, len(rows)), sums(numbers, count, len(rows))
        merged = Siblings(distinct, total, count, largest[rows], owner[rows], labels.take(rows)).take(
            _lowest(distinct, self._size)
        )
        if len(merged.hashes) == self._size:
            self._highest = merged.hashes.max()
        self._waiting = [merged]
        return merged
