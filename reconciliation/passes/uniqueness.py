"""Proof from their order that a table's rows are unique, so that most tables need no search for duplicates.

Rows are unique if each batch's are, and the batches' ranges of some column do not overlap within any class.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.arrays import Ints
from reconciliation.arrays.keys import whole_numbers
from reconciliation.tables.source import labelled

_WORTH_SORTING = 2**16  # text labels in a batch


@dataclass(frozen=True)
class Uniqueness:
    """Proof that some rows are unique: for columns outside the class key, the lowest and highest label by class."""

    ranges: dict[str, tuple[pa.Array, pa.Array]]

    @staticmethod
    def of_batch(owner: Ints, classes: int, others: Mapping[str, pa.Array]) -> "Uniqueness | None":
        ordered = {name: _in_order(column, _WORTH_SORTING) for name, column in others.items()}
        combined, size = owner, classes
        for numbers in (column.numbers for column in ordered.values()):
            low, high = int(numbers.min()), int(numbers.max())
            if size * (high - low + 1) >= 2**62:
                return None
            offsets = np.subtract(numbers, low, dtype=np.int64)
            offsets *= size
            offsets += combined
            combined, size = offsets, size * (high - low + 1)
        if not (combined[1:] > combined[:-1]).all():
            combined = np.sort(combined.astype(np.int32 if size < 2**31 else np.int64))
            if (combined[1:] == combined[:-1]).any():
                return None
        kept = {name: column for name, column in ordered.items() if column.keeps_order}
        return Uniqueness({name: one.extremes(owner, classes, one.numbers, one.numbers) for name, one in kept.items()})

    @staticmethod
    def merged(proofs: Sequence["Uniqueness | None"], owner: Ints, classes: int) -> "Uniqueness | None":
        """`owner` gives the merged class of each proof's classes, end to end."""
        held = [proof for proof in proofs if proof is not None]
        if len(held) < len(proofs):
            return None
        ranges, proven = {}, len(owner) == classes
        for name in set.intersection(*(set(proof.ranges) for proof in held)):
            ends = pa.concat_arrays([proof.ranges[name][side] for side in (0, 1) for proof in held])
            ordered = _in_order(ends, len(ends))
            low, high = np.split(ordered.numbers, 2)
            order = np.argsort(owner, kind="stable")
            if not (apart := _apart(owner[order], low[order], high[order])):
                order = np.lexsort((low, owner))
                apart = _apart(owner[order], low[order], high[order])
            proven |= apart
            ranges[name] = ordered.extremes(owner, classes, low, high)
        return Uniqueness(ranges) if proven else None


def _apart(owner: Ints, low: Ints, high: Ints) -> bool:
    return bool(((owner[1:] != owner[:-1]) | (low[1:] > high[:-1])).all())


@dataclass(frozen=True)
class _Numbered:
    numbers: Ints
    labels: pa.Array | None  # what the numbers index; None if they are the labels themselves
    keeps_order: bool = True

    def extremes(self, owner: Ints, classes: int, low: Ints, high: Ints) -> tuple[pa.Array, pa.Array]:
        lowest, highest = np.full(classes, high.max(), low.dtype), np.full(classes, low.min(), low.dtype)
        np.minimum.at(lowest, owner, low)
        np.maximum.at(highest, owner, high)
        as_labels = pa.array if self.labels is None else self.labels.take
        return as_labels(lowest), as_labels(highest)


def _in_order(column: pa.Array, most_sorted: int) -> _Numbered:
    if (numbers := whole_numbers(column)) is not None:
        return _Numbered(numbers, None)
    codes, labels = labelled(column)
    if len(labels) < 2 or pc.all(pc.less(labels[:-1], labels[1:])).as_py():
        return _Numbered(codes, labels)
    if len(labels) > most_sorted:
        return _Numbered(codes, labels, keeps_order=False)
    order = pc.sort_indices(labels).to_numpy()
    ranks = np.empty(len(order), np.int32)
    ranks[order] = np.arange(len(order))
    return _Numbered(ranks[codes], labels.take(order))
