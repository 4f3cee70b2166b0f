"""Errors of base and reconciled forecasts, row by row, over the periods whose actuals are complete."""

import datetime as dt
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from reconciliation.compute.arrays import Flags, Floats, Ints, sums
from reconciliation.compute.arrays.by_hash import ByHash
from reconciliation.compute.arrays.keys import positions
from reconciliation.compute.arrays.moments import prices_by_row
from reconciliation.compute.arrays.rows import Rows
from reconciliation.compute.workers import Pass, Workers
from reconciliation.data.actuals.sales import Actuals, Keyed
from reconciliation.data.measures import tables_like_actuals
from reconciliation.data.scanner import Scanner
from reconciliation.errors import Refused
from reconciliation.model.model import Constraints
from reconciliation.output.write import Given
from reconciliation.sources.parts import Part

SUMS = ["rows", "zero_actuals", "actual", "error", "absolute_error", "squared_error", "percentage_error"]
METRICS = ["mape", "wape", "rmse", "bias"]


@dataclass(frozen=True)
class Matching:
    """A table's rows with their actuals. A row with none sold nothing."""

    keyed: Keyed
    sales: ByHash
    scored: Flags  # by class
    sold: float  # in the scored periods, whether or not the table has a row for it

    def of_part(self, part: Part) -> Iterator[tuple[Rows, Ints, Floats | None, Floats, Ints]]:
        """The scored rows, with their classes, factors, actuals in the table's own measure, and places in the part."""
        scanner, start = self.keyed.scanner, 0
        for batch in part.batches([*scanner.layout.class_inputs, *self.keyed.by_row, *scanner.layout.number_columns]):
            local, classes = scanner.classes(batch)
            chosen = np.flatnonzero(self.scored[classes].take(local))
            if len(chosen):
                batch, owner = {key: column.take(chosen) for key, column in batch.items()}, classes[local[chosen]]
                factors = scanner.factors(batch)
                actual = self.sales.of(self.keyed.hashes(batch, owner), absent=0) / scanner.layout.own_factor(factors)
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
    codes, labels = entries.keys.columns[coverage.grain]
    has_days = np.array([bool(entries.periods[key].days) for key in labels.to_pylist()])[codes]
    scored = entries.within(coverage.grain, actuals.span(until, coverage.division())) & has_days
    if not scored.any():
        raise Refused(f"the actuals cover none of its {coverage.grain}s in full")
    periods = entries.keys.columns[coverage.grain].take(np.flatnonzero(scored)).used_labels()
    codes, known = actuals.coverage.entries([], [coverage.division()]).keys.columns[coverage.grain]
    sold = actuals.totals[(positions(known, periods) >= 0)[codes]].sum()
    return Matching(keyed_rows(constraints, table), sales, scored, sold)


def keyed_rows(constraints: Constraints, table: str) -> Keyed:
    coverage, labels = constraints.coverages[table], constraints.layouts[table].series_columns
    entries = coverage.entries([key for key in labels if key in coverage.whole_labels], [coverage.division()])
    return Keyed(Scanner.of(constraints, table), labels, dict(entries.keys.columns))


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
    position, totals = np.cumsum(match.scored) - 1, np.zeros((2, len(SUMS) + 1, len(classes)))
    for rows, owner, factors, actual, places in match.of_part(part):
        values = (
            given[places] if isinstance(given, np.ndarray) else rows.under(prices_by_row(shadow_price, owner, factors))
        )
        for side, forecast in enumerate((rows.base, values)):
            totals[side, :-1] += [sums(position[owner], terms, len(classes)) for terms in error_terms(forecast, actual)]
        counted = actual * match.keyed.scanner.layout.own_factor(factors)
        totals[:, -1] += sums(position[owner], counted, len(classes))
    return totals


def score_tables(
    constraints: Constraints,
    matchings: Mapping[str, Matching],
    shadow_price: Floats,
    parts: Mapping[str, list[tuple[Part, Given]]],
    snapshot: dt.date | None,
    workers: Workers,
) -> Any:
    """A DataFrame of SUMS, for base and reconciled: for each whole table, by horizon and by segment."""
    prices, passes, lines = constraints.row_prices(shadow_price), [], []
    totals = {table: np.zeros((2, len(SUMS) + 1, match.scored.sum())) for table, match in matchings.items()}

    def add(item: tuple[Part, Given], errors: Floats) -> None:
        totals[item[0].table] += errors

    for table, match in matchings.items():
        job = match, constraints.of_table(table, prices)
        passes.append(Pass(f"Scoring {table}", _part_errors, job, parts[table], add))
    workers.run(*passes)
    for table, match in matchings.items():
        for level, keys in _levels(constraints, table, np.flatnonzero(match.scored), snapshot).items():
            numbers, distinct = pd.factorize(keys)
            for forecast, by_class in zip(("base", "reconciled"), totals[table]):
                added = np.array([sums(numbers, one, len(distinct)) for one in by_class]).T.tolist()
                for key, own in zip(distinct.tolist(), added):
                    places = key if level == "horizon" else None, key if level == "segment" else None
                    lines.append([table, forecast, level, *places, match.sold if level == "table" else None, *own])
    columns = ["table", "forecast", "level", "horizon_weeks", "segment", "all_actuals", *SUMS, "matched_actuals"]
    return pd.DataFrame(lines, columns=columns)


def _levels(constraints: Constraints, table: str, classes: Ints, snapshot: dt.date | None) -> dict[str, Ints]:
    """The key of each class, at each level of the scores."""
    coverage, others = constraints.coverages[table], constraints.coverages.values()
    origin = snapshot.toordinal() if snapshot else (coverage.span() or (0, 0))[0] - 1
    common = [key for key in coverage.whole_labels if all(key in other.labels for other in others)]
    everything = np.full(len(classes), "all", object)
    segments = everything
    if segment := next(iter(common + coverage.whole_labels), None):
        codes, labels = coverage.labels[segment].take(classes)
        segments = labels.to_numpy(zero_copy_only=False)[codes]
    return {"table": everything, "horizon": -(-(coverage.days()[1][classes] - origin) // 7), "segment": segments}
