"""Sets of rows that differ in one column only, among which `aggregates.py` looks for the sum of the others.

Such a sum is the largest row of its set, so a set's total and largest row are all that is kept. The sets with the
lowest hashes serve as a sample: every batch and part then keeps the same ones, and their totals are exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Flags, Floats, Hashes, Ints, sums
from reconciliation.compute.arrays._survey import group_figures
from reconciliation.compute.arrays.grouping import group
from reconciliation.compute.arrays.keys import Keys, as_text
from reconciliation.data.scanner import ClassedBatch

_HIGHEST_HASH = np.uint64(2**64 - 1)


@dataclass(frozen=True, eq=False)
class Siblings:
    """Some sets of siblings. Each array has one entry for each set."""

    hashes: Hashes  # of what the rows of a set have in common
    total: Floats
    count: Floats  # of rows that are not zero
    largest: Floats
    classes: Ints  # the largest row's class
    labels: pa.Array  # and its label

    @property
    def rest(self) -> Floats:
        """Give the sum of each set without its largest row."""
        return self.total - self.largest

    @property
    def mismatch(self) -> Floats:
        """Give how far each largest row is from the sum of the others."""
        return abs(self.largest - self.rest)

    @property
    def has_several_others(self) -> Flags:
        """Flag the sets that can be judged. With one sibling only, being equal to it says nothing."""
        return self.count > 2

    def take(self, chosen: Ints) -> "Siblings":
        return Siblings(
            hashes=self.hashes[chosen],
            total=self.total[chosen],
            count=self.count[chosen],
            largest=self.largest[chosen],
            classes=self.classes[chosen],
            labels=self.labels.take(chosen),
        )

    def renumbered(self, numbers: Ints) -> "Siblings":
        """Give class i the number `numbers[i]`."""
        return replace(self, classes=numbers[self.classes])


@dataclass(frozen=True, eq=False)
class BatchSets:
    """The sets of one batch, before the values and labels of their largest rows are looked up."""

    hashes: Hashes
    total: Floats
    count: Floats
    largest_rows: Ints
    classes: Ints


def sibling_classes(keys: Keys, key: str, totals: Floats) -> Siblings | None:
    """Find the sets of classes that differ in one column only, or give None if each class is alone."""
    set_numbers, sets = keys.select(column for column in keys.columns if column != key).distinct()
    if sets.size == keys.size:
        return None
    total, count, largest, _ = group_figures(set_numbers, sets.size, totals, set_numbers)
    codes, labels = keys.columns[key]
    hashes = np.arange(sets.size, dtype=np.uint64)
    return Siblings(hashes, total, count, totals[largest], largest, labels.take(codes[largest]))


class SiblingSample:
    """Keeps the `size` sets with the lowest hashes."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._pieces: list[Siblings] = []
        self._cutoff = _HIGHEST_HASH  # once the sample is full, no set with a higher hash can enter it

    def add_rows(self, hashes: Hashes, values: Floats, labels: pa.Array, batch: ClassedBatch) -> None:
        """Add a batch's rows. Those with equal hashes are siblings."""
        local = batch.local
        if self._cutoff < 2**63:  # it pays to drop rows first only if most of them go
            rows = np.flatnonzero(hashes <= self._cutoff)
            hashes = hashes[rows]
            values = values[rows]
            labels = labels.take(rows)
            local = local[rows]
        if not len(hashes):
            return
        set_numbers, distinct = _number_sets(hashes)
        total, count, largest, _ = group_figures(set_numbers, len(distinct), values, set_numbers)
        self.add_sets(BatchSets(distinct, total, count, largest, batch.classes[local[largest]]), values, labels)

    def add_sets(self, sets: BatchSets, values: Floats, labels: pa.Array) -> None:
        """Add a batch's sets. `values` and `labels` go by row."""
        kept = np.flatnonzero(sets.hashes <= self._cutoff)
        kept = kept[_lowest(sets.hashes[kept], self._size)]
        rows = sets.largest_rows[kept]
        self.add(
            Siblings(
                hashes=sets.hashes[kept],
                total=sets.total[kept],
                count=sets.count[kept],
                largest=values[rows].astype(np.float64),
                classes=sets.classes[kept],
                labels=as_text(labels.take(rows)),
            )
        )

    def add(self, siblings: Siblings) -> None:
        self._pieces.append(siblings)
        # The first merge comes early, since it sets the cutoff.
        room = self._size if self._cutoff == _HIGHEST_HASH else 4 * self._size
        if sum(len(piece.hashes) for piece in self._pieces) >= room:
            self._merge()

    def result(self) -> Siblings:
        self._merge()
        return self._pieces[0]

    def _merge(self) -> None:
        merged = _joined(self._pieces)
        sample = merged.take(_lowest(merged.hashes, self._size))
        if len(sample.hashes) == self._size:
            self._cutoff = sample.hashes.max()
        self._pieces = [sample]


def _joined(pieces: Sequence[Siblings]) -> Siblings:
    """Join the pieces of sets whose rows lie in several batches or parts."""
    set_numbers, hashes = _number_sets(np.concatenate([piece.hashes for piece in pieces]))
    largest = np.concatenate([piece.largest for piece in pieces])
    _, _, winners, _ = group_figures(set_numbers, len(hashes), largest, set_numbers)
    return Siblings(
        hashes=hashes,
        total=sums(set_numbers, np.concatenate([piece.total for piece in pieces]), len(hashes)),
        count=sums(set_numbers, np.concatenate([piece.count for piece in pieces]), len(hashes)),
        largest=largest[winners],
        classes=np.concatenate([piece.classes for piece in pieces])[winners],
        labels=pa.concat_arrays([piece.labels for piece in pieces]).take(winners),
    )


def _number_sets(hashes: Hashes) -> tuple[Ints, Hashes]:
    """Give the number of each hash among the distinct ones, and those."""
    numbers, firsts = group([hashes.view(np.int64)], len(hashes))
    return numbers, hashes[firsts]


def _lowest(hashes: Hashes, count: int) -> Ints:
    """Find the places of the `count` lowest hashes, in any order."""
    if len(hashes) <= count:
        return np.arange(len(hashes))
    return np.argpartition(hashes, count)[:count]
