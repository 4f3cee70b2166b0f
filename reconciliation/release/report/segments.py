"""Each team's forecast, the plan and the actuals over time, by segment. Only class totals are used."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Floats, Ints, sums, taken
from reconciliation.compute.arrays.keys import positions
from reconciliation.data.actuals.sales import Actuals
from reconciliation.data.coverage import Coverage
from reconciliation.data.entries import Entries
from reconciliation.data.measures import tables_like_actuals
from reconciliation.data.over_time import combined
from reconciliation.data.periods.divisions import Division
from reconciliation.data.periods.spans import Span
from reconciliation.errors import Refused
from reconciliation.model.model import Model
from reconciliation.plan import GRAINS
from reconciliation.release.report.page import plain_numbers

MOST_SEGMENTS = 250
_MOST_COLUMNS = 8
_MOST_PERIODS = 800
_MOST_POINTS = 60_000  # for each column


def segment_charts(model: Model, totals: Floats, actuals: Actuals | None) -> list[dict[str, Any]]:
    """Make a chart of all of one quantity, and then one by each of the columns that the most tables have."""
    coverages = [model.tables[table].coverage for table in tables_like_actuals(model.plan)]
    coverages = [coverage for coverage in coverages if coverage.grain] or coverages
    holders: dict[str, list[Coverage]] = {}
    for coverage in coverages:
        for column in coverage.whole_labels:
            holders.setdefault(column, []).append(coverage)
    charts = [_chart(model, totals, actuals, None, coverages)]
    for column in sorted(holders, key=lambda column: -len(holders[column]))[:_MOST_COLUMNS]:
        charts.append(_chart(model, totals, actuals, column, holders[column]))
    return charts


@dataclass(frozen=True)
class _Axes:
    """The segments and the periods of one chart."""

    column: str | None
    segments: list[str]
    grain: str | None
    periods: list[str]

    def grids(self, entries: Entries, span: Span | None, figures: Sequence[Floats], absent: float) -> list[Floats]:
        """Sum each of some figures of the classes by segment and period, but not a period that the span cuts.

        A cell without rows is `absent` if its segment and its period both have rows elsewhere, and NaN otherwise.
        """
        segment = _positions(entries, self.column, self.segments)
        period = _positions(entries, self.grain, self.periods)
        is_shown = (segment >= 0) & (period >= 0)
        if self.grain:
            is_shown &= entries.within(self.grain, span)
        size = len(self.segments) * len(self.periods)
        cells = np.where(is_shown, segment * len(self.periods) + period, size)

        def by_cell(values: Floats) -> Floats:
            return sums(cells, values, size + 1)[:size].reshape(len(self.segments), len(self.periods))

        has_rows = by_cell(entries.shares) > 0
        empty = np.where(has_rows.any(axis=0) & has_rows.any(axis=1, keepdims=True), absent, np.nan)
        return [np.where(has_rows, by_cell(entries.values(by_class)), empty) for by_class in figures]


def _chart(
    model: Model, totals: Floats, actuals: Actuals | None, column: str | None, coverages: list[Coverage]
) -> dict[str, Any]:
    grain = max((coverage.grain for coverage in coverages if coverage.grain), key=GRAINS.index, default=None)
    coarsest = [coverage for coverage in coverages if grain and coverage.grain == grain][:1]
    divisions = [replace(coverage.division(), cuts=frozenset()) for coverage in coarsest]
    entries = {}
    for coverage in coverages:
        if table_entries := _entries(coverage, column, divisions):
            entries[coverage.table] = table_entries
    forecasts, reconciled = _counted(model, model.totals, entries), _counted(model, totals, entries)
    periods = _periods(entries.values(), grain) if grain else ["all"]
    segments, segment_count = _segments(entries, forecasts, column, len(periods)) if column else (["everything"], 1)
    axes = _Axes(column, segments, grain, periods)

    teams, plan = {}, np.full((len(segments), len(periods)), np.nan)
    # Weeks only approximate months, so a weekly table has the last word on the reconciled line.
    for table in sorted(entries, key=lambda table: len(entries[table].classes) > model.tables[table].keys.size):
        span = model.tables[table].coverage.span()
        teams[table], table_plan = axes.grids(entries[table], span, [forecasts[table], reconciled[table]], np.nan)
        plan = np.where(np.isnan(plan), table_plan, plan)
    sales = None
    if actuals and grain and (sold := _entries_of_actuals(actuals, column, divisions[0])):
        sales = _as_json(*axes.grids(sold, actuals.span(None, *divisions), [actuals.totals], absent=0))
    return {
        "column": column and coverages[0].layout.name_of(column),
        "grain": grain,
        "periods": periods,
        "segments": segments,
        "of": segment_count,
        "teams": [[table, _as_json(teams[table])] for table in entries],
        "reconciled": _as_json(plan),
        "actuals": sales,
    }


def _entries(coverage: Coverage, column: str | None, divisions: list[Division]) -> Entries | None:
    """Give None if the table has no such column, or cannot be summed to this grain."""
    try:
        return combined(coverage, coverage.entries([column] if column else [], divisions))
    except (Refused, KeyError):
        return None


def _entries_of_actuals(actuals: Actuals, column: str | None, division: Division) -> Entries | None:
    try:
        return actuals.entries([column] if column else [], division)
    except (Refused, KeyError):
        return None


def _counted(model: Model, by_column: Floats, tables: Collection[str]) -> dict[str, Floats]:
    by_measure = model.columns.by_measure(by_column)
    return {table: model.tables[table].layout.measures.counted(by_measure) for table in tables}


def _periods(tables: Collection[Entries], grain: str) -> list[str]:
    known = {key: period for entries in tables for key, period in entries.periods.items()}
    used = {key for entries in tables for key in entries.keys.columns[grain].labels.to_pylist()}
    return sorted(used, key=lambda key: (known[key].first or 0, len(key), key))[:_MOST_PERIODS]


def _segments(
    entries: Mapping[str, Entries], forecasts: Mapping[str, Floats], column: str, periods: int
) -> tuple[list[str], int]:
    """Give the first table's largest labels, as many as the page can hold, and the number of all its labels."""
    table = next(iter(entries))
    codes, labels = entries[table].keys.columns[column]
    volume = sums(codes, abs(entries[table].values(forecasts[table])), len(labels))
    lines = len(entries) + 2  # with the plan and the actuals
    count = min(MOST_SEGMENTS, max(_MOST_POINTS // (periods * lines), 10))
    return sorted(labels.take(np.argsort(-volume)[:count]).to_pylist()), len(labels)


def _positions(entries: Entries, key: str | None, wanted: list[str]) -> Ints:
    if key is None:
        return np.zeros(len(entries.classes), np.int32)
    codes, labels = entries.keys.columns[key]
    return taken(positions(labels, pa.array(wanted, pa.string())), codes)


def _as_json(grid: Floats) -> list[list[float | None]]:
    return [plain_numbers(row) for row in grid.tolist()]
