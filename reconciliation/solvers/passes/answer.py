"""What a solve hands on: the multipliers, and a way to get each row's value."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

from reconciliation.compute.arrays import Floats
from reconciliation.model.model import Model
from reconciliation.model.rows import RowBatch
from reconciliation.solvers.problem import Dual
from reconciliation.solvers.record import SolverRecord

PartValues = Callable[[RowBatch], Floats]  # takes the batches of one part, in turn


@dataclass(frozen=True, eq=False)
class TableValues:
    """Gives the rows of one table their values. By default each follows from its class's prices."""

    prices: Floats  # by class and measure

    @property
    def columns(self) -> Sequence[str]:
        """Those that it needs beside the rows' numbers."""
        return ()

    def of_part(self, number: int, dtype: str) -> PartValues:
        return partial(RowBatch.optimum, prices=self.prices, dtype=dtype)

    def unrounded(self, batch: RowBatch, values: Floats) -> Floats:
        """Give the optimum that these values of a batch stand for."""
        return values


class Values:
    """The same for all tables. Answers that need more than the multipliers have a kind of their own."""

    kind = "priced"

    def of_table(self, model: Model, table: str, prices: Floats) -> TableValues:
        return TableValues(prices)

    def promised_totals(self) -> dict[str, Floats]:
        """Give, by name, any totals of the classes that validation must find in the written tables."""
        return {}

    def to_arrays(self) -> dict[str, Any]:
        return {}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        return cls()


@dataclass(frozen=True)
class Answer:
    dual: Dual
    record: SolverRecord
    values: Values

    def table_values(self, model: Model) -> dict[str, TableValues]:
        prices = model.row_prices(self.dual.shadow_price)
        return {table: self.values.of_table(model, table, prices[table]) for table in model.tables}
