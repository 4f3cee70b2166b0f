"""The errors of base and reconciled forecasts, row by row, over the periods whose actuals are complete."""

import datetime as dt
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from reconciliation.compute.arrays import Flags, Floats, Ints, sums
from reconciliation.compute.arrays.keys import positions
from reconciliation.compute.arrays.rows import Rows
from reconciliation.compute.workers import Pass, Workers
from reconciliation.data.actuals.demand import Demand, Totals
from reconciliation.data.actuals.row_keys import RowHasher
from reconciliation.data.measures import tables_like_actuals, why_unlike_actuals
from reconciliation.errors import Refused
from reconciliation.model.model import Model
from reconciliation.model.prepared import Prepared
from reconciliation.model.rows import RowBatch, RowReader
from reconciliation.solvers.passes.answer import Answer, TableValues
from reconciliation.sources.parts import Part

SUMS = ["rows", "zero_actuals", "actual", "error", "absolute_error", "squared_error", "percentage_error"]
METRICS = ["mape", "wape", "rmse", "bias"]
_FORECASTS = ("base", "reconciled")


class ScoredRows(NamedTuple):
    """The rows of a batch whose periods can be scored."""

    places: Ints  # in the batch
    rows: Rows
    owner: Ints
    factors: Floats
    actual: Floats  # in the table's own measure
    matched: Floats  # by scored class: the actuals that have met a row, also where the demand is not known


@dataclass(frozen=True, eq=False)
class ScoredTable:
    """A table's rows with their actuals. A row that has none sold nothing."""

    reader: RowReader
    hasher: RowHasher
    demand: Totals
    is_scored: Flags  # by class
    sold: float  # in the scored periods, whether or not the table has a row for it

    def batches(self, part: Part) -> Iterator[RowBatch]:
        return self.reader.batches(part, None, self.hasher.by_row)

    def scored_rows(self, batch: RowBatch) -> ScoredRows | None:
        places = np.flatnonzero(self.is_scored[batch.classes].take(batch.local))
        if not len(places):
            return None
        owner, factors = batch.classes[batch.local[places]], batch.factors[:, places]
        labels = {key: batch.columns[key].take(places) for key in self.hasher.by_row}
        keys = self.hasher.hashes(labels, owner)
        sold = self.demand.of(keys)
        met = np.where(np.isnan(sold), self.demand.sold.of(keys, absent=0), sold)
        matched = sums(owner, met, len(self.is_scored))[self.is_scored]
        actual = sold / self.reader.layout.measures.own_factor_by_row(factors)
        is_known = ~np.isnan(actual)
        places = places[is_known]
        return ScoredRows(
            places, batch.rows().take(places), owner[is_known], factors[:, is_known], actual[is_known], matched
        )


def scored_table(model: Model, table: str, demand: Demand, until: dt.date | None) -> ScoredTable:
    """Match a table to the actuals up to a day. This raises Refused, with the reason, if it cannot be scored."""
    if table not in tables_like_actuals(model.plan):
        raise Refused(why_unlike_actuals(model.plan, table))
    if model.plan.tables[table].shares:
        raise Refused("it gives only shares")
    coverage = model.tables[table].coverage
    actuals, labels = demand.actuals, coverage.layout.series_columns
    totals, grain, division = demand.totals(coverage, labels, model.snapshot), coverage.grain, coverage.division()
    assert grain is not None
    entries = coverage.entries([], [division])
    if coverage.span() is None or actuals.span() is None:
        raise Refused("its periods, or those of the actuals, name no days")
    periods = entries.keys.columns[grain]
    has_days = np.array([bool(entries.periods[key].days) for key in periods.labels.to_pylist()])[periods.codes]
    is_scored = entries.within(grain, demand.span(until, division)) & has_days & demand.is_complete(*coverage.days())
    if not is_scored.any():
        raise Refused(f"the actuals cover none of its {grain}s in full")
    scored_periods = periods.take(np.flatnonzero(is_scored)).used_labels()
    of_actuals = actuals.entries([], division)
    codes, sold_periods = of_actuals.keys.columns[grain]
    sold = of_actuals.values(actuals.totals)[(positions(sold_periods, scored_periods) >= 0)[codes]].sum()
    return ScoredTable(
        model.reader(table), RowHasher.of_forecasts(coverage, labels, actuals.successors), totals, is_scored, sold
    )


def error_terms(forecast: Floats, actual: Floats) -> list[Any]:
    """Give what each row adds to each of SUMS. A zero actual has no percentage error, and is counted instead."""
    error, sold = forecast - actual, abs(actual)
    percentage = np.divide(abs(error), sold, out=np.zeros(len(sold)), where=sold > 0)
    return [np.ones(len(sold)), sold == 0, sold, error, abs(error), error**2, percentage]


def with_metrics(totals: Any) -> Any:
    """Add the metrics to a DataFrame of SUMS. One that has no denominator is null."""
    actual = totals["actual"].replace(0, np.nan)
    rows_with_sales = (totals["rows"] - totals["zero_actuals"]).replace(0, np.nan)
    return totals.assign(
        mape=totals["percentage_error"] / rows_with_sales,
        wape=totals["absolute_error"] / actual,
        rmse=np.sqrt(totals["squared_error"] / totals["rows"]),
        bias=totals["error"] / actual,
    )


def summed(scores: Any, by: list[str]) -> Any:
    return with_metrics(scores.groupby(by, sort=False, dropna=False, observed=True)[SUMS].sum().reset_index())


def overall(errors: Sequence[float]) -> float:
    """Take the geometric mean over tables, so that a tenth off any table's error counts alike."""
    usable = [max(error, 1e-300) for error in errors if np.isfinite(error)]
    return float(np.exp(np.mean(np.log(usable)))) if usable else np.inf


def score_tables(prepared: Prepared, scored: Mapping[str, ScoredTable], answer: Answer, workers: Workers) -> Any:
    """Make a DataFrame of SUMS, for base and reconciled: for each whole table, by horizon and by segment."""
    values = answer.table_values(prepared.model)
    by_class = {name: _no_errors(table) for name, table in scored.items()}

    def add(part: Part, errors: Floats) -> None:
        by_class[part.table] += errors

    passes = []
    for name, table in scored.items():
        parts = prepared.inputs.tables[name].parts()
        passes.append(Pass(f"Scoring {name}", _part_errors, (table, values[name]), parts, add))
    workers.run(*passes)
    lines = [line for name, table in scored.items() for line in _lines(prepared.model, name, table, by_class[name])]
    columns = ["table", "forecast", "level", "horizon_weeks", "segment", "all_actuals", *SUMS, "matched_actuals"]
    return pd.DataFrame(lines, columns=columns)


def _no_errors(table: ScoredTable) -> Floats:
    """Make zeros by forecast, by sum and by scored class. After SUMS come the actuals that have met a row."""
    return np.zeros((len(_FORECASTS), len(SUMS) + 1, table.is_scored.sum()))


def _part_errors(job: tuple[ScoredTable, TableValues], part: Part) -> Floats:
    table, values = job
    values_of, errors = values.of_part(part.number, "float64"), _no_errors(table)
    position, classes = np.cumsum(table.is_scored) - 1, errors.shape[2]
    for batch in table.batches(part):
        reconciled, scored = values_of(batch), table.scored_rows(batch)
        if scored is None:
            continue
        owner = position[scored.owner]
        for side, forecast in enumerate((scored.rows.base, reconciled[scored.places])):
            errors[side, :-1] += [sums(owner, terms, classes) for terms in error_terms(forecast, scored.actual)]
        errors[:, -1] += scored.matched
    return errors


def _lines(model: Model, name: str, table: ScoredTable, by_class: Floats) -> Iterator[list[Any]]:
    for level, keys in _levels(model, name, np.flatnonzero(table.is_scored)).items():
        numbers, distinct = pd.factorize(keys)
        for forecast, errors in zip(_FORECASTS, by_class):
            by_key = np.array([sums(numbers, terms, len(distinct)) for terms in errors]).T.tolist()
            for key, figures in zip(distinct.tolist(), by_key):
                horizon = key if level == "horizon" else None
                segment = key if level == "segment" else None
                yield [name, forecast, level, horizon, segment, table.sold if level == "table" else None, *figures]


def _levels(model: Model, table: str, classes: Ints) -> dict[str, Ints]:
    """Give the key of each class at each level of the scores. A segment is a label of a column that all tables have."""
    coverage, coverages = model.tables[table].coverage, model.coverages.values()
    origin = model.snapshot.toordinal() if model.snapshot else (coverage.span() or (0, 0))[0] - 1
    _, last_days = coverage.days()
    weeks_ahead = np.ceil((last_days[classes] - origin) / 7).astype(int)
    common = [key for key in coverage.whole_labels if all(key in other.labels for other in coverages)]
    everything = segments = np.full(len(classes), "all", object)
    if columns := common or coverage.whole_labels:
        codes, labels = coverage.labels[columns[0]].take(classes)
        segments = labels.to_numpy(zero_copy_only=False)[codes]
    return {"table": everything, "horizon": weeks_ahead, "segment": segments}
