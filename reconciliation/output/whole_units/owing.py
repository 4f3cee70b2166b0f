"""Keeps count of what rounding owes each series of a part."""

from collections.abc import Sequence

import numpy as np

from reconciliation.compute.arrays import GOLDEN, Ints, taken
from reconciliation.compute.arrays._keys import Numbering
from reconciliation.compute.arrays.grouping import group
from reconciliation.compute.arrays.hashing import hash_rows
from reconciliation.compute.arrays.keys import whole_numbers
from reconciliation.data.distinct import comparable
from reconciliation.data.scanner import ClassedBatch
from reconciliation.data.series import ClassSeries
from reconciliation.sources.parts import labelled


class OwedSeries:
    """What a series is owed goes from one period to the next, so 0.25 a week gives a unit about every fourth week."""

    def __init__(self, series: ClassSeries, within_class: Sequence[str]) -> None:
        self._series, self._within_class = series, within_class
        self._numbering = Numbering()
        self.owed = np.zeros(0)  # by series

    def numbers(self, batch: ClassedBatch) -> Ints:
        """Number each row's series. A new one starts out owed an amount that follows from its key and period.

        That shares its units out evenly over the parts, which know nothing of each other.
        """
        class_series = self._series.numbers[batch.classes]
        columns = [batch.columns[key] for key in self._within_class]
        distinguishing = [comparable(column) for column in columns]
        if (class_series != class_series[0]).any():
            distinguishing.append(taken(class_series, batch.local))
        in_batch, firsts = group(distinguishing, len(batch.local))
        first_classes = batch.local[firsts]
        labels = []
        for column in columns:
            first_labels = column.take(firsts)
            numbers = whole_numbers(first_labels)
            labels.append(labelled(first_labels) if numbers is None else numbers)
        hashes = hash_rows([class_series[first_classes], *labels], len(firsts))
        in_part = self._numbering.add(hashes.view(np.int64))
        is_new = in_part >= len(self.owed)
        period = self._series.period[batch.classes[first_classes]]
        owed = np.zeros(len(self._numbering) - len(self.owed))
        owed[in_part[is_new] - len(self.owed)] = (hashes[is_new] / 2.0**64 + GOLDEN * period[is_new]) % 1 - 0.5
        self.owed = np.append(self.owed, owed)
        return taken(in_part, in_batch)
