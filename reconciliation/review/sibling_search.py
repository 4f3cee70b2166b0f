"""Has the survey compare the rows within each class, for `aggregates.py` and `gaps.py`.

The two checks share this gatherer because it touches every row: one hashing of each batch and one call of
`group_figures` serve both.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Floats, Hashes, Ints, broadcast_if_equal, inverse
from reconciliation.compute.arrays._survey import group_figures
from reconciliation.compute.arrays.hashing import hash_rows
from reconciliation.compute.arrays.keys import Keys, whole_numbers
from reconciliation.data.gathering import SurveyedBatch
from reconciliation.data.layout import Layout
from reconciliation.data.rows import floats
from reconciliation.limits import Limits
from reconciliation.review.siblings import BatchSets, Siblings, SiblingSample
from reconciliation.sources.parts import labelled

_GOLDEN_RATIO = 0x9E3779B97F4A7C15  # in 64 bits; its multiples are far apart


@dataclass(frozen=True, eq=False)
class ClassRows:
    """How the rows within a table's classes compare. The siblings go by the column whose labels they are judged by.

    Take rows by store and SKU, in classes by group and week. For `sku`, a set of `in_class` has all rows of a group and
    week, and a set of `in_one_column` has those of one store among them.
    """

    in_class: Mapping[str, Siblings]
    in_one_column: Mapping[str, Siblings]  # empty if the rows of a class differ in one column anyway
    members: Hashes  # by class: equal for classes whose rows have the same labels outside the class key


class SiblingFinder:
    """Has the survey sample sets of siblings, and hash the members of each class."""

    def __init__(self, layout: Layout, limits: Limits) -> None:
        self._layout = layout
        columns = layout.within_class
        self._in_class = {key: SiblingSample(limits.sibling_sets) for key in columns}
        self._in_one_column = {key: SiblingSample(limits.sibling_sets) for key in columns if len(columns) > 1}
        self._members = np.zeros(0, np.uint64)

    def add_batch(self, batch: SurveyedBatch) -> None:
        columns = self._layout.within_class
        if not columns:  # each class has one row
            return
        values = floats(batch.columns[self._layout.value])
        class_hashes = self._hash_classes(batch.keys)
        if len(columns) == 1:
            self._add_classes(batch, values, class_hashes, _row_identities(batch.columns[columns[0]]))
            return
        column_hashes = {key: _hash_column(batch.columns[key], place) for place, key in enumerate(columns)}
        within_class = reduce(np.add, column_hashes.values())
        self._add_classes(batch, values, class_hashes, within_class.view(np.int64))
        # A row's hash is a sum. Take one column's hash away, and it is equal for rows that differ only there.
        row_hashes = class_hashes[batch.local] + within_class
        for key, sample in self._in_one_column.items():
            sample.add_rows(row_hashes - column_hashes[key], values, batch.columns[key], batch)

    def add_part(self, gathered: ClassRows, classes: Ints) -> None:
        for key, siblings in gathered.in_class.items():
            self._in_class[key].add(siblings.renumbered(classes))
        for key, siblings in gathered.in_one_column.items():
            self._in_one_column[key].add(siblings.renumbered(classes))
        if self._layout.within_class:
            self._add_members(gathered.members, classes)

    def result(self, keys: Keys) -> ClassRows:
        return ClassRows(
            in_class={key: sample.result() for key, sample in self._in_class.items()},
            in_one_column={key: sample.result() for key, sample in self._in_one_column.items()},
            members=self._members[: keys.size]
            if self._layout.within_class
            else np.broadcast_to(np.uint64(0), keys.size),
        )

    def reordered(self, gathered: ClassRows, position: Ints) -> ClassRows:
        return ClassRows(
            in_class={key: siblings.renumbered(position) for key, siblings in gathered.in_class.items()},
            in_one_column={key: siblings.renumbered(position) for key, siblings in gathered.in_one_column.items()},
            members=broadcast_if_equal(gathered.members[inverse(position)]),
        )

    def _hash_classes(self, keys: Keys) -> Hashes:
        """Hash what siblings share. A label that an override names has a class of its own, but the same siblings."""
        shared = [column for key, column in keys.columns.items() if key not in self._layout.named_labels]
        return hash_rows(shared, keys.size)

    def _add_classes(self, batch: SurveyedBatch, values: Floats, class_hashes: Hashes, identities: Ints) -> None:
        """Add each class as one set of siblings. `identities` tell the rows of a class apart."""
        total, count, largest_rows, members = group_figures(batch.local, batch.keys.size, values, identities)
        self._add_members(members, batch.classes)
        sets = BatchSets(class_hashes, total, count, largest_rows, batch.classes)
        for key, sample in self._in_class.items():
            sample.add_sets(sets, values, batch.columns[key])

    def _add_members(self, members: Hashes, classes: Ints) -> None:
        needed = int(classes.max()) + 1
        if needed > len(self._members):
            self._members = np.pad(self._members, (0, needed))
        self._members[classes] += members


def _row_identities(column: pa.Array) -> Ints:
    """Give each row a number that stands for its label in every batch. Whole numbers need no hashing for that."""
    numbers = whole_numbers(column)
    return _hash_column(column, 0).view(np.int64) if numbers is None else numbers


def _hash_column(column: pa.Array, place: int) -> Hashes:
    """Hash each row's label, in a way that depends on the column's place, so that columns' hashes can be added up."""
    numbers = whole_numbers(column)
    hashes = hash_rows([labelled(column) if numbers is None else numbers], len(column))
    if place:
        hashes *= np.uint64((2 * place * _GOLDEN_RATIO + 1) % 2**64)  # odd, so that no two hashes become one
    return hashes
