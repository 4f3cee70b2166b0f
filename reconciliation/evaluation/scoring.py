"""Errors of base and reconciled forecasts, row by row, over the periods whose actuals are complete."""

import datetime as dt
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from reconciliation.arrays import Flags, Floats, Ints, sums
from reconciliation.arrays.moments import prices_by_row
from reconciliation.arrays.rows import Rows
from reconciliation.compute.workers import Pass, Workers
from reconciliation.constraints.measures import tables_like_actuals
from reconciliation.constraints.model import Constraints
from reconciliation.errors import Refused
from reconciliation.evaluation.actuals import Actuals, Keyed, Sales
from reconciliation.passes.scanner import Scanner
from reconciliation.passes.write import Given
from reconciliation.tables.source import Part

SUMS = ["rows", "zero_actuals", "actual", "error", "absolute_error", "squared_error", "percentage_error"]
METRICS = ["mape", "wape", "rmse", "bias"]


@dataclass(frozen=True)
class Matching:
    """A table's rows with their actuals. A row with none sold nothing."""

    keyed: Keyed
    sales: Sales
    scored: Flags  # by class

    def of_part(self, part: Part) -> Iterator[tuple[Rows, Ints, Floats | None, Floats, Ints]]:
        """The scored rows, with their classes, factors, actuals in the table's own measure, and places in the part."""
        scanner, search, start = self.keyed.scanner, self.sales.search, 0
        for batch in part.batches([*scanner.layout.class_inputs, *self.keyed.by_row, *scanner.layout.number_columns]):
            local, classes = scanner.classes(batch)
            chosen = np.flatnonzero(self.scored[classes].take(local))
            if len(chosen):
                batch, owner = {key: column.take(chosen) for key, column in batch.items()}, classes[local[chosen]]
                at = search.find(self.keyed.hashes(batch, owner))
                factors = scanner.factors(batch)
                actual = np.where(at >= 0, self.sales.units[at], 0) / scanner.layout.own_factor(factors)
                yield scanner.rows(batch, owner), owner, factors, actual, chosen + start
            start += len(local)


def matching(
    constraints: Constraints, table: str, actuals: Actuals, until: dt.date | None, workers: Workers
) -> Matching:
    """Raises Refused, with the reason, for a table that cannot be scored. No day after `until` is used."""
    if table not in tables_like_actuals(constraints.plan):
        raise Refused("it is in another measure than the actuals")
    coverage = constraints.coverages[table]
    sales = actuals.sales(coverage, workers)
    assert coverage.grain is not None
    entries = coverage.entries([], [coverage.division()])
    if coverage.span() is None or actuals.span() is None:
        raise Refused("its periods, or those of the actuals, name no days")
    scored = entries.within(coverage.grain, actuals.span(until))
    if not scored.any():
        raise Refused(f"the actuals cover none of its {coverage.grain}s in full")
    labels = [key for key in coverage.layout.dimensions if key not in coverage.times]
    by_class = {key: coverage.labels[key] for key in labels if key in coverage.whole_labels} | dict(
        entries.keys.columns
    )
    return Matching(Keyed(Scanner.of(constraints, table), labels, by_class), sales, scored)


def error_terms(forecast: Floats, actual: Floats) -> list[Any]:
    """What each row adds to each of SUMS. A zero actual has no percentage error, and is counted instead."""
    error, sold = forecast - actual, abs(actual)
    percentage = np.divide(abs(error), sold, out=np.zeros(len(sold)), where=sold > 0)
    return [np.ones(len(sold)), sold == 0, sold, error, abs(error), error**2, percentage]


def with_metrics(totals: Any) -> Any:
    """A DataFrame of SUMS, with the metrics beside them. One that has no denominator is null."""
    actual, sold = totals["actual"].replace(0, np.nan), (totals["rows"] - totals["zero_actuals"]).replace(0, np.nan)
    return totals.assign(
        mape=totals["percentage_error"] / sold,
        wape=totals["absolute_error"] / actual,
        rmse=np.sqrt(totals["squared_error"] / totals["rows"]),
        bias=totals["error"] / actual,
    )


def summed(scores: Any, by: list[str]) -> Any:
    return with_metrics(scores.groupby(by, sort=False, dropna=False, observed=True)[SUMS].sum().reset_index())


def _part_errors(job: tuple[Matching, Floats], item: tuple[Part, Given]) -> Floats:
    (match, shadow_price), (part, given) = job, item
    classes = np.flatnonzero(match.scored)
    position, totals = np.cumsum(match.scored) - 1, np.zeros((2, len(SUMS), len(classes)))
    for rows, owner, factors, actual, places in match.of_part(part):
        values = (
            given[places] if isinstance(given, np.ndarray) else rows.under(prices_by_row(shadow_price, owner, factors))
        )
        for side, forecast in enumerate((rows.base, values)):
            totals[side] += [sums(position[owner], terms, len(classes)) for terms in error_terms(forecast, actual)]
    return totals


def score_table(
    constraints: Constraints,
    table: str,
    match: Matching,
    shadow_price: Floats,
    parts: list[tuple[Part, Given]],
    snapshot: dt.date | None,
    workers: Workers,
) -> Any:
    """A DataFrame of base and reconciled scores: for the whole table, by horizon and by segment."""
    coverage = constraints.coverages[table]
    job = match, constraints.of_table(table, shadow_price / constraints.importance)
    totals = np.zeros((2, len(SUMS), match.scored.sum()))

    def add(_: object, errors: Floats) -> None:
        np.add(totals, errors, out=totals)

    workers.run(Pass(f"Scoring {table}", _part_errors, job, parts, add))
    classes, periods = np.flatnonzero(match.scored), coverage.times[coverage.grain or ""].keys
    origin = snapshot.toordinal() if snapshot else (coverage.span() or (0, 0))[0] - 1
    last_days = np.array([period.last or 0 for period in coverage.own_periods()])[periods.codes[classes]]
    common = [
        key for key in coverage.whole_labels if all(key in other.labels for other in constraints.coverages.values())
    ]
    segment = next(iter(common + coverage.whole_labels), None)
    labels = coverage.labels[segment].take(classes).to_arrow().to_pylist() if segment else "all"
    described = {"table": table, "horizon_weeks": -(-(last_days - origin) // 7), "segment": labels}
    by_class = pd.concat(
        pd.DataFrame({"forecast": name, **described, **dict(zip(SUMS, totals[side]))})
        for side, name in enumerate(("base", "reconciled"))
    )
    levels = {"table": [], "horizon": ["horizon_weeks"], "segment": ["segment"]}
    return pd.concat(summed(by_class, ["table", "forecast", *by]).assign(level=level) for level, by in levels.items())
