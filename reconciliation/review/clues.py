"""What the survey gathers for the review, so that the review needs no pass of its own."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Hashes, Ints, inverse
from reconciliation.compute.arrays._survey import group_figures
from reconciliation.compute.arrays.hashing import hash_rows
from reconciliation.compute.arrays.keys import Keys, whole_numbers
from reconciliation.data.gathering import SurveyedBatch
from reconciliation.data.layout import Layout
from reconciliation.data.rows import floats
from reconciliation.limits import Limits
from reconciliation.review.alternative_totals import AlternativeFinder, LabelTotals
from reconciliation.review.label_samples import LabelSample, LabelSampler
from reconciliation.review.siblings import Siblings, SiblingSample
from reconciliation.sources.parts import Batch, labelled

# A column, and whether its siblings are all the rows of a class or only those that differ in that column alone.
SiblingKind = tuple[str, bool]


@dataclass(frozen=True)
class Clues:
    labels: dict[str, LabelSample]
    siblings: dict[SiblingKind, Siblings]
    alternatives: dict[str, LabelTotals | None]  # None for a column with too many labels to be any
    members: Hashes  # by class: equal for classes whose rows have the same labels outside the class key

    def reordered(self, position: Ints) -> "Clues":
        order = inverse(position)
        return Clues(
            self.labels,
            {kind: some.renumbered(position) for kind, some in self.siblings.items()},
            {key: some and some.renumbered(position) for key, some in self.alternatives.items()},
            self.members[order],
        )


class ClueFinder:
    """Takes a part's batches, or a table's parts."""

    def __init__(self, layout: Layout, limits: Limits) -> None:
        self._layout, self._labels = layout, LabelSampler()
        self._siblings: defaultdict[SiblingKind, SiblingSample] = defaultdict(
            lambda: SiblingSample(limits.sibling_sets)
        )
        self._alternatives = {key: AlternativeFinder(key) for key in layout.within_class}
        self._members = np.zeros(0, np.uint64)

    def add_batch(self, surveyed: SurveyedBatch) -> None:
        batch, local, classes, keys = surveyed.columns, surveyed.local, surveyed.classes, surveyed.keys
        layout, values = self._layout, floats(batch[self._layout.value])
        self._labels.add_batch(layout, batch)
        for key, finder in self._alternatives.items():
            finder.add_batch(batch[key], values, local, classes)
        several = layout.within_class if layout.within_class[1:] else []
        by_column = {key: _hashes(batch[key], place) for place, key in enumerate(several)}
        within = _within_class(layout, batch, by_column)
        total, count, largest, members = group_figures(local, keys.size, values, local if within is None else within)
        self._add_by_class(classes, np.zeros_like(members) if within is None else members)
        if within is None:
            return
        # A label that an override names has a class of its own, but the same siblings.
        shared = (column for key, column in keys.columns.items() if key not in layout.named_labels)
        by_class = hash_rows(shared, keys.size)
        for key in layout.within_class:
            self._siblings[key, True].add_sets(by_class, total, count, largest, values, classes, batch[key])
        if by_column:
            by_row = sum(by_column.values(), by_class[local])
            for key, own in by_column.items():
                self._siblings[key, False].add_rows(by_row - own, values, local, classes, batch[key])

    def reordered(self, gathered: Clues, position: Ints) -> Clues:
        return gathered.reordered(position)

    def add_part(self, more: Clues, classes: Ints) -> None:
        self._labels.add(more.labels)
        for kind, siblings in more.siblings.items():
            self._siblings[kind].add(siblings.renumbered(classes))
        for key, totals in more.alternatives.items():
            if totals is None:
                self._alternatives[key].has_too_many = True
            else:
                self._alternatives[key].add(totals.renumbered(classes))
        self._add_by_class(classes, more.members)

    def _add_by_class(self, classes: Ints, members: Hashes) -> None:
        if (size := int(classes.max()) + 1) > len(self._members):
            self._members = np.pad(self._members, (0, size))
        self._members[classes] += members

    def result(self, classes: Keys) -> Clues:
        self._labels.add_classes(classes)
        alternatives = {key: finder.result() for key, finder in self._alternatives.items()}
        return Clues(
            self._labels.samples,
            {kind: sample.result() for kind, sample in self._siblings.items()},
            {key: some for key, some in alternatives.items() if some or self._alternatives[key].has_too_many},
            self._members[: classes.size],
        )


def _within_class(layout: Layout, batch: Batch, by_column: Mapping[str, Hashes]) -> Ints | None:
    """For each row, a number that tells it from the others of its class. None if a class has one row."""
    if by_column:
        return reduce(np.add, by_column.values()).view(np.int64)
    for key in layout.within_class:
        numbers = whole_numbers(batch[key])
        return _hashes(batch[key], 0).view(np.int64) if numbers is None else numbers
    return None


def _hashes(column: pa.Array, place: int) -> Hashes:
    """Each column has its own, so that they can be added up in any order."""
    numbers = whole_numbers(column)
    hashes = hash_rows([labelled(column) if numbers is None else numbers], len(column))
    return np.multiply(hashes, np.uint64((2 * place * 0x9E3779B97F4A7C15 + 1) % 2**64), out=hashes) if place else hashes
