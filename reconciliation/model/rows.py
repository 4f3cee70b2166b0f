"""Reads a table's rows as the model sees them: each with its class, its factors, its variance and its bounds."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.arrays._rows import RowColumns
from reconciliation.compute.arrays._write import fill_values
from reconciliation.compute.arrays.buffers import batch_array
from reconciliation.compute.arrays.moments import prices_by_row
from reconciliation.compute.arrays.rows import Rows
from reconciliation.data.class_cache import classed_batches
from reconciliation.data.layout import Layout
from reconciliation.data.measures import price_table, row_numbers
from reconciliation.data.rows import RowInputs, as_rows
from reconciliation.data.scanner import ClassedBatch, Scanner
from reconciliation.model.objective.objective import Objective
from reconciliation.sources.parts import Part
from reconciliation.storage import Location


@dataclass(frozen=True, eq=False)
class RowBatch(ClassedBatch):
    numbers: RowColumns  # as the kernels take them
    factors: Floats  # by further measure and row
    further_sizes: Sequence[int] = ()  # how many classes each further margin has
    offset: Floats | None = None  # which each row of a swept table takes off its price
    merged: RowColumns | None = None  # of a merged table: the numbers that each row has together with its partners

    def rows(self) -> Rows:
        return as_rows(self.numbers)

    @property
    def solved(self) -> RowColumns:
        """The numbers that give a row its value at its price."""
        return self.merged or self.numbers

    def centred(self) -> RowColumns:
        """Give the same, but so that the price need know of no `offset`."""
        return self.merged or centred(self.numbers, self.offset)

    def price_table(self, prices: Floats) -> tuple[Ints, Floats]:
        """Give each row's place in a list of prices, and that list. `prices` are as `Model.row_prices` has them."""
        if not self.further:
            return price_table(prices, self.local, self.classes, self.factors)
        by_row = prices_by_row(prices[self.classes], self.local, self.factors)
        start = len(prices) - sum(self.further_sizes)
        for owner, size in zip(self.further, self.further_sizes):
            by_row += prices_by_row(prices[start : start + size], owner, self.factors)
            start += size
        if self.offset is not None and self.merged is None:
            by_row -= self.offset
        return row_numbers(len(by_row)), by_row

    def optimum(self, prices: Floats, dtype: str = "float64") -> Floats:
        """Give the value that each row takes at these prices."""
        values = batch_array(len(self.local), dtype)
        fill_values(self.solved, *self.price_table(prices), values)
        return values


def centred(numbers: RowColumns, offset: Floats | None) -> RowColumns:
    """Correct each row's base by its offset."""
    if offset is None:
        return numbers
    base, variance = numbers.base_and_variance()
    _, lower, upper, power, epsilon, importance, held = numbers.arguments()
    assert power == 0  # or the variance would follow the correction
    return RowColumns(base + variance * offset, lower, upper, power, epsilon, importance, held)


@dataclass(frozen=True, eq=False)
class RowReader:
    """All that a worker needs to read one table."""

    scanner: Scanner
    objective: Objective

    @property
    def layout(self) -> Layout:
        return self.scanner.layout

    @property
    def inputs(self) -> RowInputs:
        return self.objective.row_inputs(self.layout)

    @property
    def columns(self) -> list[str]:
        """The columns that a row's numbers come from."""
        return list(dict.fromkeys([*self.inputs.columns, *self.scanner.factor_inputs]))

    def batches(self, part: Part, class_cache: Location | None, also: Sequence[str] = ()) -> Iterator[RowBatch]:
        """Read a part, with `also` beside the columns that its numbers need."""
        return map(self.weighed, self.classed_batches(part, class_cache, also))

    def classed_batches(
        self, part: Part, class_cache: Location | None, also: Sequence[str] = ()
    ) -> Iterator[ClassedBatch]:
        """Read a part but do not weigh it yet, for a pass that wants only some of its rows."""
        return classed_batches(self.scanner, class_cache, part, [*self.columns, *also])

    def explain(self, row: RowBatch, unbounded_value: float) -> list[str]:
        """Say what reading has done to one row, beyond the objective's adjustments."""
        return []

    def weighed(self, batch: ClassedBatch) -> RowBatch:
        factors = self.scanner.factors(batch.columns)
        rows = self.objective.weigh(self.layout, batch, factors)
        sizes = [margin.index.size for margin in self.scanner.further if margin.index]
        return RowBatch(
            batch.columns,
            batch.local,
            batch.classes,
            rows.for_kernels(),
            factors,
            sizes,
            rows.offset,
            further=batch.further,
        )
