"""A table's rows summed up by class: all that the solver needs to start, in a size that follows the classes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from reconciliation.compute.arrays import Floats, Ints, inverse, sums, taken
from reconciliation.compute.arrays._bins import BinSums
from reconciliation.compute.arrays._factors import unbounded_sums
from reconciliation.compute.arrays._rows import RowColumns
from reconciliation.compute.arrays._sparse import add_lines
from reconciliation.compute.arrays._survey import add_coarse, add_whole_classes
from reconciliation.compute.arrays.bins import Bins
from reconciliation.compute.arrays.keys import narrow
from reconciliation.compute.arrays.rows import Rows
from reconciliation.data.layout import Layout
from reconciliation.data.rows import RowInputs
from reconciliation.data.scanner import ClassedBatch

_MOST_SPARE_CLASSES = 2**21


@dataclass(frozen=True, eq=False)
class Summary:
    """A table's coarse bins. Where rows have factors, the solver takes their moments instead."""

    classes: int
    bins: Bins
    moments: Floats  # by class: the sums of `unbounded_sums`; empty for a table that has one measure

    @property
    def has_moments(self) -> bool:
        return bool(len(self.moments))

    @cached_property
    def counts(self) -> Floats:
        """The number of rows in each class."""
        return self.by_class(self.bins.count)

    @cached_property
    def totals(self) -> list[Floats]:
        """For each measure, the base values of each class."""
        further = list(self.moments[:, 1:, -1].T.copy()) if self.has_moments else []
        return [self.by_class(self.bins.rows.base), *further]

    @property
    def variances(self) -> list[Floats]:
        """For each measure, the variance of each class's total."""
        if not self.has_moments:
            return [self.by_class(self.bins.rows.variance)]
        return [self.moments[:, measure, measure] for measure in range(self.moments.shape[1])]

    @property
    def whole_classes(self) -> Rows:
        """The sums of each class, in a summary that has one bin for each."""
        return self.bins.rows.take(inverse(self.bins.owner))

    def by_class(self, by_bin: Floats) -> Floats:
        return by_bin if self.bins.are_rows else sums(self.bins.owner, by_bin, self.classes)

    def reordered(self, position: Ints) -> "Summary":
        """Move class i to `position[i]`."""
        moments = self.moments[inverse(position)] if self.has_moments else self.moments
        if self.bins.count.sum() == self.classes:
            return Summary(self.classes, Bins.of_rows(self.bins.rows.take(inverse(position[self.bins.owner]))), moments)
        return Summary(self.classes, self.bins.renumbered(position), moments)

    def to_arrays(self) -> dict[str, Any]:
        return {**self.bins.to_arrays(), "classes": self.classes, "moments": self.moments}

    @staticmethod
    def from_arrays(arrays: dict[str, Any]) -> "Summary":
        return Summary(int(arrays["classes"]), Bins.from_arrays(arrays), arrays["moments"])


class Summariser:
    """Sums a part's batches, or a table's parts."""

    def __init__(self, layout: Layout, inputs: RowInputs) -> None:
        measures = len(layout.measures.names)
        self._bins = BinSums(inputs.lower, inputs.upper, spans=False)
        self._moments = np.zeros((0, measures, measures + 1))

    @property
    def bin_count(self) -> int:
        return len(self._bins)

    def add_batch(self, batch: ClassedBatch, rows: RowColumns, factors: Floats) -> None:
        add_coarse(self._bins, rows, batch.local, batch.classes)
        if len(factors):
            self._add_moments(batch.classes, unbounded_sums(rows, batch.local, factors, len(batch.classes)))

    def add_part(self, part: Summary, classes: Ints) -> None:
        """Add a part, whose class i is `classes[i]` here."""
        part.bins.renumbered(classes).add_to(self._bins)
        if part.has_moments:
            self._add_moments(classes, part.moments)

    def _add_moments(self, classes: Ints, moments: Floats) -> None:
        needed = int(classes.max()) + 1
        if needed > len(self._moments):
            self._moments = np.pad(self._moments, ((0, needed), (0, 0), (0, 0)))
        self._moments[classes] += moments

    def result(self, classes: int) -> Summary:
        return Summary(classes, Bins.of(self._bins), self._moments[:classes])


class MarginSummariser:
    """Does the same for a margin of a swept table, with one bin for each class. The solver has the rows themselves."""

    def __init__(self, layout: Layout) -> None:
        measures = len(layout.measures.names)
        self._has_moments = measures > 1
        self._sums = np.zeros((0, 5))  # as `add_whole_classes` has them
        self._moments = np.zeros((0, measures, measures + 1))

    @property
    def bin_count(self) -> int:
        return 0  # there are never more than classes

    def add_batch(self, batch: ClassedBatch, rows: RowColumns, factors: Floats) -> None:
        self.add_rows(taken(batch.classes, batch.local), int(batch.classes.max()) + 1, rows, factors)

    def add_rows(self, owner: Ints, classes: int, rows: RowColumns, factors: Floats) -> None:
        self._make_room(classes)
        add_whole_classes(rows, owner, self._sums)
        if self._has_moments:
            unbounded_sums(rows, owner, factors, len(self._moments), self._moments)

    def add_part(self, part: Summary, classes: Ints) -> None:
        rows = part.bins.rows
        self._add(
            classes, np.column_stack([part.bins.count, rows.base, rows.variance, rows.lower, rows.upper]), part.moments
        )

    def add_sums(self, part: "MarginSummariser", classes: Ints) -> None:
        """Do the same without a summary in between, which saves two copies of a large margin."""
        self._add(classes, part._sums[: len(classes)], part._moments[: len(classes)])

    def _add(self, classes: Ints, lines: Floats, moments: Floats) -> None:
        self._make_room(int(classes.max()) + 1)
        add_lines(self._sums, narrow(classes), lines)
        if self._has_moments:
            self._moments[classes] += moments

    def _make_room(self, classes: int) -> None:
        """Zeros take no memory until they are written, but they count toward a cap on it."""
        if classes > len(self._sums):
            sums, moments, room = self._sums, self._moments, classes + min(2 * classes, _MOST_SPARE_CLASSES)
            self._sums = np.zeros((room, 5))
            self._moments = np.zeros((room * self._has_moments, *moments.shape[1:]))
            self._sums[: len(sums)], self._moments[: len(moments)] = sums, moments

    def result(self, classes: int) -> Summary:
        self._make_room(classes)
        count, *rows = self._sums[:classes].T.copy()
        return Summary(classes, Bins.of_whole_classes(count, Rows(*rows)), self._moments[:classes])


def summariser_for(layout: Layout, inputs: RowInputs) -> Summariser | MarginSummariser:
    return MarginSummariser(layout) if layout.is_swept else Summariser(layout, inputs)
