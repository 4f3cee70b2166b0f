"""Rounds rows: first the pass that finds how far each class can be rounded, and then the rounding of a part."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Floats, Ints, inverse, sums, taken
from reconciliation.compute.arrays._sparse import sort_by_group
from reconciliation.compute.arrays.buffers import batch_array
from reconciliation.data.series import ClassSeries
from reconciliation.model.rows import RowBatch, RowReader
from reconciliation.output.whole_units._whole import Rounder, round_down
from reconciliation.output.whole_units.owing import OwedSeries
from reconciliation.output.whole_units.packs import Packs
from reconciliation.output.whole_units.totals import Quota, UnitDealer
from reconciliation.solvers.passes.answer import PartValues, TableValues
from reconciliation.sources.parts import Part
from reconciliation.storage import Location


class _RoundedDown(NamedTuple):
    floors: Floats  # by row
    fractions: Floats
    by_class: Floats  # the sum of the floors, that of the fractions, and the number of rows that can go up


def rounded_down(batch: RowBatch, prices: Floats) -> _RoundedDown:
    floors, fractions = batch_array(2 * len(batch.local), np.float64).reshape(2, -1)
    by_class = round_down(batch.solved, *batch.price_table(prices), batch.local, len(batch.classes), floors, fractions)
    return _RoundedDown(floors, fractions, by_class.T)


def part_floors(job: tuple[RowReader, Floats, Packs, Location | None], part: Part) -> tuple[Ints, Floats]:
    """Give the part's subclasses in order, and for each the three sums of `_RoundedDown`."""
    reader, prices, packs, class_cache = job
    owners, figures = [np.zeros(0, np.int32)], [np.zeros((3, 0))]
    for batch, subclasses in map(packs.split, reader.batches(part, class_cache)):
        owners.append(subclasses)
        figures.append(rounded_down(batch, prices).by_class)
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
    """Takes a part's batches in turn, and gives each class's units to the rows whose series are owed most."""

    def __init__(self, table: RoundedTableValues, quota: Quota, dtype: str) -> None:
        self._table, self._dtype = table, dtype
        self._dealer = UnitDealer(quota)
        self._series = OwedSeries(table.series, table.within_class)
        self._errors = np.zeros(table.tied_in.max(initial=-1) + 1)  # by constraint, in the further measures

    def values(self, batch: RowBatch) -> Floats:
        batch, subclasses = self._table.packs.split(batch)
        values, fractions, (_, class_fractions, open_rows) = rounded_down(batch, self._table.prices)
        by_period = np.argsort(self._table.series.period[batch.classes], kind="stable")
        series = self._series.numbers(batch)
        units = self._dealer.give(subclasses, class_fractions, open_rows)
        rows_by_class = sort_by_group(taken(inverse(by_period), batch.local), len(batch.classes))
        rounder = Rounder(series, self._series.owed, fractions, batch.factors, self._errors, values)
        rounder.round_up(*rows_by_class, units[by_period], self._table.tied_in[batch.classes[by_period]])
        return values.astype(self._dtype, copy=False)
