"""Works out the objective and the duality gap of smoothed rows, which depend on their neighbours.

Each such row is a class, so the sums by class bring all of them together, with their numbers from the inputs.
"""

from dataclasses import dataclass

import numpy as np

from reconciliation.compute.arrays import Floats, sums
from reconciliation.compute.arrays.rows import Rows
from reconciliation.model.model import Model
from reconciliation.model.objective.smoothing import Differences
from reconciliation.model.rows import RowBatch
from reconciliation.output.step import Inspection, Inspector
from reconciliation.output.validation.proof import ROUNDING
from reconciliation.output.validation.written_sums import WrittenSums
from reconciliation.solvers.problem import Dual
from reconciliation.sources.parts import Batch

_NUMBERS = ("centre", "variance", "lower", "upper", "price")


def smoothing_inspectors(model: Model, table: str, prices: Floats) -> list[Inspector]:
    """`prices` are those of the constraints alone, as `Model.row_prices` gives them."""
    if table not in model.plan.smoothed_tables:
        return []
    return [_RowInspector(prices, model.columns.of_table(table, model.class_terms.offset))]


@dataclass(frozen=True, eq=False)
class _RowInspector(Inspector):
    prices: Floats  # by class and measure
    offsets: Floats  # likewise

    def inspect(self, batch: RowBatch, written: Batch, optimum: Floats) -> Inspection:
        rows = batch.rows()
        price, offset = (prices[places] for places, prices in map(batch.price_table, (self.prices, self.offsets)))
        numbers = rows.unclipped(-offset), rows.variance, rows.lower, rows.upper, price + offset
        class_sums = {name: np.zeros((1 + len(batch.factors), len(batch.classes))) for name in _NUMBERS}
        for name, by_row in zip(_NUMBERS, numbers):
            class_sums[name][0, batch.local] = by_row
        return Inspection(class_sums=class_sums)


def add_smoothed_rows(written_sums: WrittenSums, model: Model, dual: Dual) -> None:
    """Add their `objective` and their `excess`. A difference counts with its later row."""
    if not model.plan.smoothed_tables:
        return
    centre, own_variance, lower, upper, own_price = map(written_sums.by_class, _NUMBERS)
    importance, values, width = model.class_terms.importance, written_sums.by_class("total"), model.columns.width
    differences = Differences.of(model, own_variance / importance)
    multipliers = dual.of_differences
    if multipliers is None or len(multipliers) != len(differences.variance):
        multipliers = np.zeros(len(differences.variance))  # any give a true bound, and these a poor one
    rounding = ROUNDING[model.plan.output.proven_dtype]

    rows = Rows(centre, own_variance / differences.kept, lower, upper)
    price = own_price + differences.matrix.T @ multipliers / importance
    optimum = rows.values_at(price)
    off = np.where(abs(values - optimum) > rounding * abs(optimum), values - optimum, 0)
    excess = off * (rows.weighted(optimum - centre + off / 2) + price)
    objective = rows.weighted((values - centre) ** 2) / 2

    def cost(amounts: Floats) -> Floats:
        return sums(differences.later, amounts**2 / differences.variance / 2, width) / importance

    written = differences.matrix @ (values - centre)
    noise = rounding * (abs(differences.matrix) @ (abs(values) + abs(centre)))
    excess += cost(np.maximum(abs(written - differences.variance * multipliers) - noise, 0))
    objective += cost(written)
    columns = np.concatenate([model.columns.numbers(table)[:, 0] for table in model.plan.smoothed_tables])
    columns = columns[~model.class_terms.follows[columns]]
    written_sums.add_by_component("excess", columns, excess[columns])
    written_sums.add_by_component("objective", columns, objective[columns])
