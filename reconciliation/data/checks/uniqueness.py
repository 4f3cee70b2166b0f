"""Proves from their order that a table's rows are unique, so that most tables need no search for duplicates.

Rows are unique if each batch's are, and the batches' ranges of some column do not overlap within any class. Say that
one batch has the SKUs 1 to 40 of a class, and the next has 41 to 90. No row of the one can repeat a row of the other.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.compute.arrays import Ints, inverse
from reconciliation.compute.arrays._keys import extremes
from reconciliation.compute.arrays._survey import label_ranges
from reconciliation.compute.arrays.buffers import batch_array
from reconciliation.compute.arrays.grouping import group
from reconciliation.compute.arrays.keys import whole_numbers
from reconciliation.sources.parts import labelled

_WORTH_SORTING = 2**16  # text labels in a batch
_MERGE_AFTER_CLASSES = 2**18


class Ranges(NamedTuple):
    """The lowest and the highest label of one column, in each of some classes."""

    lowest: pa.Array
    highest: pa.Array


@dataclass(frozen=True, eq=False)
class Proof:
    """What is kept of some unique rows, to show later that no other rows repeat them."""

    classes: Ints
    ranges: dict[str, Ranges]  # of the columns outside the class key

    def renumbered(self, numbers: Ints) -> "Proof":
        """Give class i the number `numbers[i]`."""
        return Proof(numbers[self.classes], self.ranges)


class Proofs:
    """Merges proofs as they come, but seldom enough that the work stays linear."""

    def __init__(self) -> None:
        self._has_failed = False
        self._proofs: list[Proof] = []
        self._unchecked: list[list[Ints]] = []  # the columns of batches whose own rows might repeat

    def add_batch(self, local: Ints, classes: Ints, within_class: Mapping[str, pa.Array]) -> None:
        """Add some rows, of which row i is in class `classes[local[i]]`. `within_class` are their other columns."""
        if self._has_failed:
            return
        columns = {key: _as_numbers(column, _WORTH_SORTING) for key, column in within_class.items()}
        columns |= _first_two_as_one(columns)
        is_unique = len(classes) == len(local)
        ranges = {}
        for key, column in columns.items():
            lowest, highest, only_rises = label_ranges(local, len(classes), column.numbers)
            is_unique = is_unique or only_rises
            if column.keeps_order:
                ranges[key] = column.as_ranges(lowest, highest)
        if not is_unique:  # grouping is slow, so it waits until the ranges are known not to overlap
            self._unchecked.append([local, *(column.numbers for column in columns.values())])
        self.add(Proof(classes, ranges))
        if len(self._unchecked) > 1:
            self._merge()

    def add(self, proof: Proof | None) -> None:
        """Add the proof of some more rows. None stands for rows that have no proof, and then the whole has none."""
        if proof is None or self._has_failed:
            self._has_failed = True
            return
        self._proofs.append(proof)
        merged_size, *new_sizes = (len(piece.classes) for piece in self._proofs)
        if sum(new_sizes) > max(merged_size, _MERGE_AFTER_CLASSES):
            self._merge()

    def merged(self) -> Proof | None:
        """Give the proof of all rows so far, or None if their order proves nothing."""
        self._merge()
        return None if self._has_failed else self._proofs[0]

    def _merge(self) -> None:
        if len(self._proofs) > 1 and not self._has_failed:
            proof = _combined(self._proofs)
            self._proofs = [] if proof is None else [proof]
            self._has_failed = proof is None
        while self._unchecked and not self._has_failed:
            self._has_failed = _has_repeated_rows(self._unchecked.pop())


def _has_repeated_rows(columns: Sequence[Ints]) -> bool:
    rows = len(columns[0])
    _, firsts = group(columns, rows)
    return len(firsts) < rows


def _combined(proofs: Sequence[Proof]) -> Proof | None:
    """Make one proof of several, if they have no class in common, or if some column's ranges do not overlap."""
    classes = np.concatenate([proof.classes for proof in proofs])
    class_numbers, firsts = group([classes], len(classes))
    is_proven = len(firsts) == len(classes)
    ranges = {}
    for key in set.intersection(*(set(proof.ranges) for proof in proofs)):
        pieces = [proof.ranges[key] for proof in proofs]
        ends = pa.concat_arrays([piece.lowest for piece in pieces] + [piece.highest for piece in pieces])
        column = _as_numbers(ends, len(ends))
        lows, highs = np.split(column.numbers, 2)
        is_proven = is_proven or _are_apart(class_numbers, lows, highs)
        lowest, _, _ = label_ranges(class_numbers, len(firsts), lows)
        _, highest, _ = label_ranges(class_numbers, len(firsts), highs)
        ranges[key] = column.as_ranges(lowest, highest)
    return Proof(classes[firsts], ranges) if is_proven else None


def _are_apart(classes: Ints, lows: Ints, highs: Ints) -> bool:
    """Say whether no two ranges of the same class overlap."""
    order = np.lexsort((lows, classes))
    sorted_classes = classes[order]
    is_new_class = sorted_classes[1:] != sorted_classes[:-1]
    return bool((is_new_class | (lows[order[1:]] > highs[order[:-1]])).all())


@dataclass(frozen=True, eq=False)
class _NumberedColumn:
    """A column as a number for each row, which is equal where the labels are."""

    numbers: Ints
    labels: pa.Array | None  # what the numbers index; None if they are the labels themselves
    keeps_order: bool = True  # whether a lower number means a lower label

    def as_ranges(self, lowest: Ints, highest: Ints) -> Ranges:
        """Turn numbers back into labels, since other batches number theirs differently."""
        if self.labels is None:
            return Ranges(pa.array(lowest), pa.array(highest))
        return Ranges(self.labels.take(lowest), self.labels.take(highest))


def _first_two_as_one(columns: Mapping[str, _NumberedColumn]) -> dict[str, _NumberedColumn]:
    """Rows by store and then by SKU rise in neither column alone, but do in the two together."""
    numbers = [column.numbers for column in list(columns.values())[:2] if column.labels is None]
    if len(numbers) < 2 or not all(low >= 0 and high < 2**31 for low, high in map(extremes, numbers)):
        return {}
    both = np.left_shift(numbers[0], 32, out=batch_array(len(numbers[0]), np.int64), dtype=np.int64)
    return {"": _NumberedColumn(np.bitwise_or(both, numbers[1], out=both), None)}


def _as_numbers(column: pa.Array, most_sorted: int) -> _NumberedColumn:
    """Number a column in the order of its labels, unless that means sorting more than `most_sorted` of them."""
    numbers = whole_numbers(column)
    if numbers is not None:
        return _NumberedColumn(numbers, None)
    codes, labels = labelled(column)
    if len(labels) < 2 or pc.all(pc.less(labels[:-1], labels[1:])).as_py():
        return _NumberedColumn(codes, labels)
    if len(labels) > most_sorted:
        return _NumberedColumn(codes, labels, keeps_order=False)
    order = pc.sort_indices(labels).to_numpy()
    return _NumberedColumn(inverse(order)[codes], labels.take(order))
