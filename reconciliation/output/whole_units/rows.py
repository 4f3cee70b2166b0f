"""Whole units: the pass that finds how far each class can be rounded, and the rounding of a part's rows."""

from dataclasses import dataclass

import numpy as np

from reconciliation.compute.arrays import Floats, Ints, inverse, sums, taken
from reconciliation.compute.arrays._keys import Numbering
from reconciliation.compute.arrays._sparse import sort_by_group
from reconciliation.compute.arrays.buffers import batch_array
from reconciliation.compute.arrays.grouping import group
from reconciliation.compute.arrays.hashing import hash_rows
from reconciliation.compute.arrays.keys import narrow, whole_numbers
from reconciliation.data.class_cache import classified
from reconciliation.data.distinct import comparable
from reconciliation.data.scanner import Scanner, priced
from reconciliation.data.series import ClassSeries
from reconciliation.model.model import Constraints
from reconciliation.output.whole_units._whole import Rounder, round_down
from reconciliation.output.whole_units.problem import GOLDEN
from reconciliation.output.whole_units.totals import Quota
from reconciliation.sources.parts import Batch, Part, labelled
from reconciliation.storage import Location


@dataclass(frozen=True)
class Rounding:
    scanner: Scanner
    shadow_price: Floats  # by class, over the table's importance
    series: ClassSeries
    tied_in: Ints  # by class and further measure, a number for the last constraint that it is in
    cache: Location | None

    @staticmethod
    def of(constraints: Constraints, table: str, shadow_price: Floats, cache: Location | None) -> "Rounding":
        columns = constraints.columns_of(table)[:, 1:]
        last = np.zeros(columns.size, int)
        if columns.size:
            entries = constraints.matrix[:, columns.ravel()].tocoo()
            np.maximum.at(last, entries.col, entries.row + 1)
        numbers = np.unique(
            last.reshape(columns.shape) * columns.shape[1] + np.arange(columns.shape[1]), return_inverse=True
        )[1]
        prices, series = constraints.of_table(table, shadow_price), constraints.series[table]
        return Rounding(Scanner.of(constraints, table), prices, series, narrow(numbers).reshape(columns.shape), cache)

    def floors(self, batch: Batch, local: Ints, classes: Ints, factors: Floats | None) -> tuple[Floats, Floats, Floats]:
        """As `round_down` gives them: by row, and then by class."""
        rows, (floors, fractions) = (
            self.scanner.row_columns(batch, local, classes),
            batch_array(2 * len(local), np.float64).reshape(2, -1),
        )
        by_class = round_down(
            rows, *priced(self.shadow_price, local, classes, factors), local, len(classes), floors, fractions
        )
        return floors, fractions, by_class.T


def part_floors(job: Rounding, part: Part) -> tuple[Ints, Floats]:
    """The part's classes in order; and for each, the three sums of `round_down`."""
    owners, figures = [np.zeros(0, np.int32)], [np.zeros((3, 0))]
    for batch, local, classes in classified(job.scanner, job.cache, part, job.scanner.layout.number_columns):
        owners.append(classes)
        figures.append(job.floors(batch, local, classes, job.scanner.factors(batch))[2])
    classes, position = np.unique(np.concatenate(owners), return_inverse=True)
    return classes, np.array([sums(position, values, len(classes)) for values in np.hstack(figures)])


class PartRounder:
    """Takes a part's batches in turn, and carries what each series is owed from one period to the next."""

    def __init__(self, job: Rounding, quota: Quota) -> None:
        self._job, self._quota = job, Quota(*map(np.copy, quota))
        self._series, self._owed, self._errors = Numbering(), np.zeros(0), np.zeros(job.tied_in.max(initial=-1) + 1)

    def values(self, batch: Batch, local: Ints, classes: Ints) -> Floats:
        factors = self._job.scanner.factors(batch)
        values, fractions, (_, rest, open_rows) = self._job.floors(batch, local, classes, factors)
        order, series = (
            np.argsort(self._job.series.period[classes], kind="stable"),
            self._series_of(batch, local, classes),
        )
        factors = np.zeros((0, len(local))) if factors is None else factors
        Rounder(series, self._owed, fractions, factors, self._errors, values).round_up(
            *sort_by_group(taken(inverse(order), local), len(classes)),
            self._quota.give(classes, rest, open_rows)[order],
            self._job.tied_in[classes[order]],
        )
        return values

    def _series_of(self, batch: Batch, local: Ints, classes: Ints) -> Ints:
        """A series starts each part at an offset from its key and period, which spreads its units evenly over parts."""
        of_class, columns = (
            self._job.series.numbers[classes],
            [batch[key] for key in self._job.scanner.layout.within_class],
        )
        shared = [taken(of_class, local)] if (of_class != of_class[0]).any() else []
        numbers, firsts = group([*map(comparable, columns), *shared], len(local))
        own = (column.take(firsts) for column in columns)
        labels = [labelled(column) if (whole := whole_numbers(column)) is None else whole for column in own]
        hashes = hash_rows([of_class[local[firsts]], *labels], len(firsts))
        known = self._series.add(hashes.view(np.int64))
        new, period = known >= len(self._owed), self._job.series.period[classes[local[firsts]]]
        offsets = np.zeros(len(self._series) - len(self._owed))
        offsets[known[new] - len(self._owed)] = (hashes[new] / 2.0**64 + GOLDEN * period[new]) % 1 - 0.5
        self._owed = np.append(self._owed, offsets)
        return taken(known, numbers)
