"""`smooth`: neighbouring periods of a series change alike, so that a total is met without a step at its end.

With e = √w (y − ŷ) along a series, the loss is ½ [e₁² + Σ (eₜ − ρ eₜ₋₁)² / (1 − ρ²)]. That equals

    ½ Σ keptₜ eₜ²  +  ½ Σ (eₜ − eₜ₋₁)² ρ / (1 − ρ²)

where each difference takes ρ / (1 + ρ) from the weight that its two rows keep. For ρ = 0.5 and three rows, those keep
2/3, 1/3 and 2/3. So the rows stay rows like any other, and the solver and the proof only get the differences added.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats, Ints, sums
from reconciliation.data.classes import Classes
from reconciliation.data.laying_out import Need
from reconciliation.data.periods.calendars import how_to_date
from reconciliation.model.model import Model
from reconciliation.model.objective.weighting import Weighting
from reconciliation.plan import Plan
from reconciliation.remarks import Refusal, Remark, ReviewWarning

_LEAST_CORRELATION = 1e-12


def smoothing_needs(plan: Plan) -> list[Need]:
    """Each row of a smoothed table has neighbours of its own, so it must be a class."""
    return [Need(table, "smooth", shared_with=table) for table in plan.smoothed_tables]


def check_smoothing(plan: Plan, tables: Mapping[str, Classes]) -> Iterator[Remark]:
    for table in plan.smoothed_tables:
        coverage = tables[table].coverage
        if coverage.grain is None:
            yield Refusal(
                f"{table} has `smooth`, but no column of periods to be smooth along. Name its time column under "
                "`time`, or remove `smooth`."
            )
        elif not coverage.is_dated:
            yield Refusal(
                f"{table} has `smooth`, but its `{coverage.layout.name_of(coverage.grain)}` labels name no days, so "
                f"their order is not known. {how_to_date(coverage.grain)}"
            )
        else:
            yield from _check_series(tables[table])


def _check_series(table: Classes) -> Iterator[ReviewWarning]:
    """A column such as `promotion` is not needed to tell rows apart, and cuts a series wherever it changes."""
    layout, series = table.layout, table.series
    for key in layout.series_columns:
        numbers, fewer = series.keys.select(other for other in series.keys.columns if other != key).distinct()
        if fewer.size == series.keys.size:
            continue
        places = numbers[series.numbers].astype(np.int64) * len(series.periods) + series.period
        order = np.argsort(places, kind="stable")
        # One SKU may well begin where another ends, but then the first does not come back.
        stretches = 1 + np.count_nonzero(np.diff(series.numbers[order]))
        if np.diff(places[order]).all() and stretches > series.keys.size:
            text = (
                f"In {layout.table}, `smooth` starts a new series wherever `{layout.name_of(key)}` changes. If that "
                "column only describes the periods, list it under `ignore`."
            )
            yield ReviewWarning(kind="periods", tables=[layout.table], text=text)


@dataclass(frozen=True, eq=False)
class Differences:
    """One for each two neighbours. It is `matrix` times (y − centre), and costs its square over twice its variance.

    It is scaled to the unit of the row that moves more readily, so that its size compares with a constraint's.
    """

    matrix: sp.csr_array  # with B's columns
    variance: Floats
    later: Ints  # the column of its later row
    kept: Floats  # by column, the share of its weight that a row keeps

    @staticmethod
    def of(model: Model, variance: Floats) -> "Differences":
        """Build them from each smoothed row's variance, with its importance, by column of B."""
        pairs = [_neighbours(model, table) for table in model.plan.smoothed_tables]
        earlier, later, correlation = map(np.concatenate, zip(*pairs))
        taken, width = correlation / (1 + correlation), model.columns.width
        kept = (1 - sums(earlier, taken, width) - sums(later, taken, width))[model.columns.class_of_column()]

        can_move = (variance[earlier] > 0) | (variance[later] > 0)
        columns, correlation = np.column_stack([earlier, later])[can_move], correlation[can_move]
        of_pairs = variance[columns]
        larger = of_pairs.max(axis=1)
        # A held row has no entry: its e is zero, and so draws its neighbours' toward zero.
        entries = np.sqrt(np.divide(larger[:, None], of_pairs, out=np.zeros(of_pairs.shape), where=of_pairs > 0))
        entries[:, 0] *= -1
        starts = np.arange(0, columns.size + 1, 2, dtype=np.int32)
        matrix = sp.csr_array((entries.ravel(), columns.ravel().copy(), starts), (len(columns), width))
        matrix.eliminate_zeros()
        return Differences(matrix, larger * (1 - correlation**2) / correlation, columns[:, 1], kept)


def _neighbours(model: Model, table: str) -> tuple[Ints, Ints, Floats]:
    """Pair each row with the next of its series. Give their columns, and their correlation: ρ, or ρ² over one gap.

    A row that has no finite weight, or no opinion, counts as a gap.
    """
    series, columns = model.tables[table].series, model.columns[table]
    is_gap = model.class_terms.follows[columns].copy()
    weighting = model.objective.find(Weighting)
    if weighting and weighting.holds_zeros:
        is_gap |= model.totals[columns] == 0
    order = np.argsort(series.numbers.astype(np.int64) * len(series.periods) + series.period, kind="stable")
    order = order[~is_gap[order]].astype(np.int32)
    earlier, later = order[:-1], order[1:]
    correlation = model.plan.tables[table].smooth ** np.maximum(series.period[later] - series.period[earlier], 1)
    are_neighbours = (series.numbers[earlier] == series.numbers[later]) & (correlation > _LEAST_CORRELATION)
    return columns.start + earlier[are_neighbours], columns.start + later[are_neighbours], correlation[are_neighbours]
