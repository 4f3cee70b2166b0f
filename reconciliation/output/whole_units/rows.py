"""Rounds rows: first the pass that finds how far each class can be rounded, and then the rounding of a part."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Floats, Ints, inverse, sums, taken
from reconciliation.compute.arrays._keys import Numbering
from reconciliation.compute.arrays._sparse import sort_by_group
from reconciliation.compute.arrays.buffers import batch_array
from reconciliation.compute.arrays.grouping import group
from reconciliation.compute.arrays.hashing import hash_rows
from reconciliation.compute.arrays.keys import whole_numbers
from reconciliation.data.distinct import comparable
from reconciliation.data.series import ClassSeries
from reconciliation.model.rows import RowBatch, RowReader
from reconciliation.output.whole_units._whole import Rounder, round_down
from reconciliation.output.whole_units.packs import Packs
from reconciliation.output.whole_units.problem import GOLDEN
from reconciliation.output.whole_units.totals import Quota, UnitDealer
from reconciliation.solvers.passes.answer import PartValues, TableValues
from reconciliation.sources.parts import Part, labelled
from reconciliation.storage import Location


class _RoundedDown(NamedTuple):
    floors: Floats  # by row
    fractions: Floats
    by_class: Floats  # the sum of the floors, that of the fractions, and the number of rows that can go up


def _rounded_down(batch: RowBatch, prices: Floats) -> _RoundedDown:
    floors, fractions = batch_array(2 * len(batch.local), np.float64).reshape(2, -1)
    by_class = round_down(batch.numbers, *batch.price_table(prices), batch.local, len(batch.classes), floors, fractions)
    return _RoundedDown(floors, fractions, by_class.T)


def part_floors(job: tuple[RowReader, Floats, Packs, Location | None], part: Part) -> tuple[Ints, Floats]:
    """Give the part's subclasses in order, and for each the three sums of `_RoundedDown`."""
    reader, prices, packs, class_cache = job
    owners, figures = [np.zeros(0, np.int32)], [np.zeros((3, 0))]
    for batch, subclasses in map(packs.split, reader.batches(part, class_cache)):
        owners.append(subclasses)
        figures.append(_rounded_down(batch, prices).by_class)
    subclasses, position = np.unique(np.concatenate(owners), return_inverse=True)
    return subclasses, np.array([sums(position, values, len(subclasses)) for values in np.hstack(figures)])


@dataclass(frozen=True, eq=False)
class RoundedTableValues(TableValues):
    quotas: Mapping[int, Quota]  # by part
    packs: Packs
    series: ClassSeries
    within_class: Sequence[str]
    tied_in: Ints  # by class and further measure, a number for the last constraint that it is in

    @property
    def columns(self) -> Sequence[str]:
        return self.within_class

    def of_part(self, number: int, dtype: str) -> PartValues:
        return _PartRounder(self, self.quotas[number], dtype).values

    def unrounded(self, batch: RowBatch, values: Floats) -> Floats:
        return batch.optimum(self.prices)


class _PartRounder:
    """Takes a part's batches in turn, and carries what each series is owed from one period to the next.

    So a slow mover at 0.25 a week gets a unit about every fourth week, and not none at all.
    """

    def __init__(self, table: RoundedTableValues, quota: Quota, dtype: str) -> None:
        self._table, self._dtype = table, dtype
        self._dealer = UnitDealer(quota)
        self._series = Numbering()
        self._owed = np.zeros(0)  # by series
        self._errors = np.zeros(table.tied_in.max(initial=-1) + 1)  # by constraint, in the further measures

    def values(self, batch: RowBatch) -> Floats:
        batch, subclasses = self._table.packs.split(batch)
        values, fractions, (_, class_fractions, open_rows) = _rounded_down(batch, self._table.prices)
        by_period = np.argsort(self._table.series.period[batch.classes], kind="stable")
        series = self._series_of(batch)
        units = self._dealer.give(subclasses, class_fractions, open_rows)
        rows_by_class = sort_by_group(taken(inverse(by_period), batch.local), len(batch.classes))
        rounder = Rounder(series, self._owed, fractions, batch.factors, self._errors, values)
        rounder.round_up(*rows_by_class, units[by_period], self._table.tied_in[batch.classes[by_period]])
        return values.astype(self._dtype, copy=False)

    def _series_of(self, batch: RowBatch) -> Ints:
        """Number each row's series. A new one starts out owed an amount that follows from its key and period.

        That shares its units out evenly over the parts, which know nothing of each other.
        """
        class_series = self._table.series.numbers[batch.classes]
        columns = [batch.columns[key] for key in self._table.within_class]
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
        in_part = self._series.add(hashes.view(np.int64))
        is_new = in_part >= len(self._owed)
        period = self._table.series.period[batch.classes[first_classes]]
        owed = np.zeros(len(self._series) - len(self._owed))
        owed[in_part[is_new] - len(self._owed)] = (hashes[is_new] / 2.0**64 + GOLDEN * period[is_new]) % 1 - 0.5
        self._owed = np.append(self._owed, owed)
        return taken(in_part, in_batch)
