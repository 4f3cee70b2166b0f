"""Proof from their order that a table's rows are unique, so that most tables need no search for duplicates.

Rows are unique if each batch's are, and the batches' ranges of some column do not overlap within any class.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.compute.arrays import Ints, inverse
from reconciliation.compute.arrays._survey import label_ranges
from reconciliation.compute.arrays.grouping import group
from reconciliation.compute.arrays.keys import whole_numbers
from reconciliation.sources.parts import labelled

_WORTH_SORTING = 2**16  # text labels in a batch
_MERGE_AFTER_CLASSES = 2**18


@dataclass(frozen=True)
class Proof:
    """Of unique rows: their classes, and for columns outside the class key, the lowest and highest label in each."""

    classes: Ints
    ranges: dict[str, tuple[pa.Array, pa.Array]]

    def renumbered(self, classes: Ints) -> "Proof":
        return Proof(classes[self.classes], self.ranges)


class Proofs:
    """Merges proofs as they come, but seldom enough that the work stays linear."""

    def __init__(self) -> None:
        self.has_failed = False
        self._waiting: list[Proof] = []
        self._unproven: list[list[Ints]] = []  # the columns of batches whose own rows might repeat

    def add_batch(self, local: Ints, classes: Ints, others: Mapping[str, pa.Array]) -> None:
        """`others` are the columns outside the class key."""
        if self.has_failed:
            return
        ordered = {name: _in_order(column, _WORTH_SORTING) for name, column in others.items()}
        ranges, is_unique = {}, len(classes) == len(local)
        for name, column in ordered.items():
            low, high, rises = label_ranges(local, len(classes), column.numbers)
            is_unique |= rises
            if column.keeps_order:
                ranges[name] = column.as_labels(low), column.as_labels(high)
        if not is_unique:  # grouping is slow, so it waits until the ranges are known not to overlap
            self._unproven.append([local, *(column.numbers for column in ordered.values())])
        self.add(Proof(classes, ranges))
        if len(self._unproven) > 1:
            self.merged()

    def add(self, proof: Proof | None) -> None:
        self.has_failed |= proof is None
        if proof is not None and not self.has_failed:
            self._waiting.append(proof)
            sizes = [len(one.classes) for one in self._waiting]
            if sum(sizes[1:]) > max(sizes[0], _MERGE_AFTER_CLASSES):
                self.merged()

    def merged(self) -> Proof | None:
        if len(self._waiting) > 1 and not self.has_failed:
            self._waiting = list(filter(None, [_merged(self._waiting)]))
            self.has_failed = not self._waiting
        while self._unproven and not self.has_failed:
            rows = len((columns := self._unproven.pop())[0])
            self.has_failed = len(group(columns, rows)[1]) < rows
        return None if self.has_failed else self._waiting[0]


def _merged(proofs: Sequence[Proof]) -> Proof | None:
    classes = np.concatenate([proof.classes for proof in proofs])
    owner, firsts = group([classes], len(classes))
    ranges, proven = {}, len(firsts) == len(classes)
    for name in set.intersection(*(set(proof.ranges) for proof in proofs)):
        ends = pa.concat_arrays([proof.ranges[name][side] for side in (0, 1) for proof in proofs])
        ordered = _in_order(ends, len(ends))
        low, high = np.split(ordered.numbers, 2)
        proven = proven or _apart(owner, low, high)
        lowest, highest = label_ranges(owner, len(firsts), low)[0], label_ranges(owner, len(firsts), high)[1]
        ranges[name] = ordered.as_labels(lowest), ordered.as_labels(highest)
    return Proof(classes[firsts], ranges) if proven else None


def _apart(owner: Ints, low: Ints, high: Ints) -> bool:
    order = np.lexsort((low, owner))
    owner, low, high = owner[order], low[order], high[order]
    return bool(((owner[1:] != owner[:-1]) | (low[1:] > high[:-1])).all())


@dataclass(frozen=True)
class _Numbered:
    numbers: Ints
    labels: pa.Array | None  # what the numbers index; None if they are the labels themselves
    keeps_order: bool = True

    def as_labels(self, numbers: Ints) -> pa.Array:
        return pa.array(numbers) if self.labels is None else self.labels.take(numbers)


def _in_order(column: pa.Array, most_sorted: int) -> _Numbered:
    if (numbers := whole_numbers(column)) is not None:
        return _Numbered(numbers, None)
    codes, labels = labelled(column)
    if len(labels) < 2 or pc.all(pc.less(labels[:-1], labels[1:])).as_py():
        return _Numbered(codes, labels)
    if len(labels) > most_sorted:
        return _Numbered(codes, labels, keeps_order=False)
    order = pc.sort_indices(labels).to_numpy()
    return _Numbered(inverse(order)[codes], labels.take(order))
