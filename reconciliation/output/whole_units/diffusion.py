"""Rounds a swept table, whose rows are too many to be classes.

Each row goes up or down as it comes, whichever leaves its classes and its series owed least. Take a cell of 0.4. If its
store is owed 0.3 so far, its SKU 0.2 and its series nothing, it goes up, since 0.7 + 0.6 + 0.4 is more than half of 3.
Every class then ends within two units of its optimum, or so. A few *spare* rows of each class stay in memory, and
are turned to meet the ties exactly. The choice for all others is a bit in a file of the run folder.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import xxhash
from numpy.typing import NDArray

from reconciliation.compute.arrays import Flags, Floats, Ints, sums, taken
from reconciliation.compute.arrays._write import fill_values
from reconciliation.compute.arrays.buffers import batch_array
from reconciliation.compute.workers import Pass
from reconciliation.data.inputs import Workspace
from reconciliation.data.series import ClassSeries
from reconciliation.errors import NoResult
from reconciliation.model.model import Model
from reconciliation.model.prepared import Prepared
from reconciliation.model.rows import RowBatch, RowReader
from reconciliation.output.whole_units._diffusion import Diffuser
from reconciliation.output.whole_units._whole import round_down
from reconciliation.output.whole_units.owing import OwedSeries
from reconciliation.output.whole_units.packs import find_packs
from reconciliation.output.whole_units.problem import Classes, Subclasses
from reconciliation.output.whole_units.rows import rounded_down
from reconciliation.solvers.extension import factors_by_row, mixing
from reconciliation.solvers.passes.answer import PartValues, TableValues
from reconciliation.sources.parts import Part
from reconciliation.storage import Location, locate
from reconciliation.storage.documents import Damaged
from reconciliation.storage.scratch import read_scratch, write_scratch

_PART_SPAN = 2**40  # a row's number is its part's times this, plus its place there
_FURTHER_WEIGHT = 0.5  # of an error of one usual factor, beside one of a unit

# A class has spares that went down, and as many that went up.
_LEAST_SPARES = 4
_EXTRA_SPARES = 2  # beyond what it is owed, are enough where paths meet all ties
_MOST_SPARES = 32  # where that takes a search, as with packs or a third margin
_SEARCHED_SPARES = 2_000_000  # of all classes


class _Batch(NamedTuple):
    """The first arguments of `Diffuser.add`."""

    floors: Floats
    rests: NDArray[np.float32]
    classes: Ints  # by margin and row, with the margins' classes end to end
    factors: Floats
    series: Ints


class _RoundedDownPart(NamedTuple):
    batches: list[_Batch]
    may_go_up: list[Flags]
    owed: Floats  # by series


@dataclass(frozen=True, eq=False)
class _Job:
    reader: RowReader
    prices: Floats
    series: ClassSeries
    class_cache: Location | None


def _round_part_down(job: _Job, part: Part) -> _RoundedDownPart:
    within_class = job.reader.layout.within_class
    series, batches, may_go_up = OwedSeries(job.series, within_class), [], []
    for batch in job.reader.batches(part, job.class_cache, within_class):
        rows, prices = len(batch.local), batch.price_table(job.prices)
        floors, fractions, optimum = (batch_array(rows, np.float64) for _ in range(3))
        round_down(batch.solved, *prices, batch.local, len(batch.classes), floors, fractions)
        fill_values(batch.solved, *prices, optimum)
        rests = np.subtract(optimum, floors, out=batch_array(rows, np.float32))
        classes = batch_array((1 + len(batch.further)) * rows, np.int32).reshape(-1, rows)
        classes[0], start = taken(batch.classes, batch.local), len(job.series.numbers)
        for of_margin, owner, size in zip(classes[1:], batch.further, batch.further_sizes):
            np.add(owner, start, out=of_margin)
            start += size
        batches.append(_Batch(floors, rests, classes, np.ascontiguousarray(batch.factors), series.numbers(batch)))
        may_go_up.append(fractions > 0)
    return _RoundedDownPart(batches, may_go_up, series.owed)


class _Spares(NamedTuple):
    rows: Ints  # their numbers, in order
    ups: Floats  # 1 if it went up, and else 0
    classes: Ints  # by row and margin
    factors: Floats  # by row and measure

    @staticmethod
    def of(diffuser: Diffuser, owed: Floats, extra: int) -> "_Spares":
        """Take those with the lowest tickets, and of a class that is owed units, more of the rows that went down."""
        wanted = np.maximum(np.column_stack([owed, -owed]).round() + extra, 1)
        last = np.minimum(wanted, diffuser.tickets.shape[2]).astype(int)[:, :, None] - 1
        highest = np.take_along_axis(np.sort(diffuser.tickets), last, axis=2)
        places = np.flatnonzero((diffuser.tickets <= highest) & np.isfinite(diffuser.tickets))
        rows, firsts = np.unique(diffuser.spare_rows.ravel()[places], return_index=True)
        place = np.unravel_index(places[firsts], diffuser.tickets.shape)
        factors = factors_by_row(diffuser.spare_factors[place].T, len(rows))
        return _Spares(rows, place[1].astype(float), diffuser.spare_classes[place], factors)


class DiffusedTable:
    """A swept table after its pass. Its subclasses are the spare rows, and then all other rows of each column of B."""

    def __init__(self, prepared: Prepared, table: str, prices: Floats, workspace: Workspace) -> None:
        model, pinned = prepared.model, prepared.inputs.tables[table]
        self._model, self._table = model, model.tables[table]
        self._columns = np.vstack([model.columns.numbers(margin) for margin in model.columns.margins_of(table)])
        self._packs = find_packs(self._table, pinned, workspace.workers)
        # A twin run that has found other last digits must not write over these files.
        self._folder = workspace.spill / f"rounded/{table}/{xxhash.xxh3_64_hexdigest(prices.tobytes())}"

        further = self._columns[:, 1:]
        weights = _FURTHER_WEIGHT * model.tied_columns()[further] / model.mean_factors()[further] ** 2
        spares, extra = _LEAST_SPARES, _EXTRA_SPARES
        if self._packs.sizes or len(self._table.margins) > 2:
            spares = extra = min(max(_SEARCHED_SPARES // (2 * len(self._columns)), _LEAST_SPARES), _MOST_SPARES)
        diffuser = Diffuser(len(self._table.margins), spares, weights)

        def diffuse(part: Part, rounded: _RoundedDownPart) -> None:
            first_row = part.number * _PART_SPAN
            for batch, ups in zip(rounded.batches, rounded.may_go_up):
                diffuser.add(*batch, rounded.owed, ups.view(np.uint8), first_row)
                first_row += len(ups)
            bits = np.packbits(np.concatenate([np.zeros(0, bool), *rounded.may_go_up]))
            write_scratch(self._folder / str(part.number), {"ups": bits})

        job = _Job(model.reader(table), prices, self._table.series, workspace.class_cache)
        workspace.workers.run(Pass(f"Rounding {table}", _round_part_down, job, pinned.parts(), diffuse))
        self._owed, self._rounded = diffuser.sums()
        self._spares = _Spares.of(diffuser, self._owed[:, 0], extra)

    def subclasses(self) -> Subclasses:
        spares, columns, width = self._spares, self._columns, self._model.columns.width
        count, margins = spares.classes.shape
        of_spares = mixing(
            columns[spares.classes].reshape(count, margins * columns.shape[1]), np.tile(spares.factors, margins), width
        )
        of_settled = mixing(columns.reshape(-1, 1), np.ones(columns.size), width)
        settled = (self._rounded - (spares.ups @ of_spares)[columns]).ravel()
        is_settled = np.arange(count + len(settled)) >= count
        classes = Classes(
            totals=np.append(spares.ups, settled + self._owed.ravel()),
            lowest=np.append(np.zeros(count), settled),
            highest=np.append(np.ones(count), settled),
            series=np.append(np.arange(count), count + self._series_of_columns().ravel()),
            table=np.zeros(len(is_settled), np.int32),
            is_spare=~is_settled,
            is_settled=is_settled,
        )
        uneven = [measure + 1 for measure in range(columns.shape[1] - 1) if measure not in self._packs.sizes]
        return Subclasses(classes, sp.vstack([of_spares, of_settled], format="csr"), columns[:, uneven].ravel())

    def _series_of_columns(self) -> Ints:
        by_margin, first = [], 0
        for margin in self._table.margins:
            by_margin.append(first + margin.series.numbers)
            first += margin.series.keys.size
        measures = self._columns.shape[1]
        return np.concatenate(by_margin)[:, None] * measures + np.arange(measures)

    def rounded(self, totals: Floats) -> tuple[Floats, dict[str, Any]]:
        spares, size = self._spares, self._table.keys.size
        changes = totals[: len(spares.rows)] - spares.ups
        by_class = self._rounded[:size, 0] + sums(spares.classes[:, 0], changes, size)
        return by_class, {"folder": self._folder.url, "turned": spares.rows[changes != 0]}

    @staticmethod
    def values(model: Model, table: str, prices: Floats, arrays: dict[str, Any]) -> TableValues:
        return _DiffusedValues(prices, locate(str(arrays["folder"])), arrays["turned"])


@dataclass(frozen=True, eq=False)
class _DiffusedValues(TableValues):
    folder: Location
    turned: Ints  # the spare rows that go the other way than the files say

    def of_part(self, number: int, dtype: str) -> PartValues:
        ups, done = self._ups(number), 0

        def values(batch: RowBatch) -> Floats:
            nonlocal done
            floors = rounded_down(batch, self.prices).floors
            floors += ups[done : done + len(floors)]
            done += len(floors)
            return floors.astype(dtype, copy=False)

        return values

    def _ups(self, part: int) -> Ints:
        try:
            ups = np.unpackbits(read_scratch(self.folder / str(part))["ups"])
        except (FileNotFoundError, Damaged):
            raise NoResult(
                f"{self.folder / str(part)} is missing or damaged. Delete its run folder, and run again."
            ) from None
        first, stop = np.searchsorted(self.turned, [part * _PART_SPAN, (part + 1) * _PART_SPAN])
        ups[self.turned[first:stop] % _PART_SPAN] ^= 1
        return ups

    def unrounded(self, batch: RowBatch, values: Floats) -> Floats:
        return batch.optimum(self.prices)
