"""Proves the second stage of a solve: the rows that follow cost the others nothing, and are as close as they can be."""

from dataclasses import dataclass

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, sums
from reconciliation.model.model import Model
from reconciliation.model.rows import RowBatch
from reconciliation.output.step import Inspection, Inspector
from reconciliation.output.validation.recomputing import Recomputed
from reconciliation.solvers.problem import ROUNDING, Dual
from reconciliation.sources.parts import Batch


def recomputed_prices(model: Model, recomputed: Recomputed, dual: Dual) -> Floats:
    """Give each column's shadow price, from the multipliers of the stage that settles it."""
    prices = recomputed.shadow_prices(dual.multipliers)
    if dual.second is None:
        return prices
    return np.where(model.class_terms.follows, recomputed.shadow_prices(dual.second.multipliers), prices)


def drift_inspectors(model: Model, recomputed: Recomputed, dual: Dual) -> dict[str, Inspector]:
    """Give an inspector for each table that has followers."""
    if dual.second is None:
        return {}
    terms, columns = model.class_terms, model.columns
    multipliers = dual.second.reach * dual.multipliers
    prices = recomputed.shadow_prices(multipliers) / terms.importance
    errors = ROUNDING * recomputed.shadow_prices(abs(multipliers), is_signed=False) / terms.importance
    return {
        table: _DriftInspector(
            columns.of_table(table, prices), columns.of_table(table, errors), terms.follows[columns[table]]
        )
        for table in model.tables
        if terms.follows[columns[table]].any()
    }


@dataclass(frozen=True, eq=False)
class _DriftInspector(Inspector):
    """Measures how far the first stage's multipliers would still move the followers.

    At that stage's optimum a follower costs nothing, so it has no price, or one that presses it against a bound.
    """

    prices: Floats  # by class and measure
    errors: Floats  # likewise: what rounding leaves of a price whose terms cancel
    follows: Flags  # by class

    def inspect(self, batch: RowBatch, written: Batch, optimum: Floats) -> Inspection:
        drift = np.zeros(len(optimum))
        if self.follows[batch.classes].any():
            rows = batch.rows()
            price, error = (listed[places] for places, listed in map(batch.price_table, (self.prices, self.errors)))
            moved = rows.clip(optimum - rows.variance * (price - np.clip(price, -error, error)))
            drift = abs(moved - optimum) * self.follows[batch.owner]
        by_measure = [sums(batch.local, drift * abs(factor), len(batch.classes)) for factor in (1, *batch.factors)]
        return Inspection(class_sums={"drift": np.array(by_measure)}, by_row={"drift": drift})
