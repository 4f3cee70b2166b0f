"""Each team's forecast, the plan and the actuals over time, by segment. Only class totals are used."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Floats, sums, taken
from reconciliation.compute.arrays.keys import positions
from reconciliation.data.actuals.sales import Actuals
from reconciliation.data.coverage import Coverage, Entries
from reconciliation.data.measures import tables_like_actuals
from reconciliation.errors import Refused
from reconciliation.model.model import Constraints
from reconciliation.plan import GRAINS
from reconciliation.release.report.page import plain_numbers

MOST_SEGMENTS = 250
_MOST_COLUMNS = 8
_MOST_PERIODS = 800
_MOST_POINTS = 60_000  # for each column


def segment_charts(constraints: Constraints, totals: Floats, actuals: Actuals | None) -> list[dict[str, Any]]:
    coverages = [constraints.coverages[table] for table in tables_like_actuals(constraints.plan)]
    coverages = [coverage for coverage in coverages if coverage.grain] or coverages
    columns = dict.fromkeys(key for coverage in coverages for key in coverage.whole_labels)
    widely_held = sorted(columns, key=lambda key: -sum(key in coverage.whole_labels for coverage in coverages))
    return [
        _chart(
            constraints, totals, actuals, column, [v for v in coverages if column is None or column in v.whole_labels]
        )
        for column in (None, *widely_held[:_MOST_COLUMNS])
    ]


def _chart(
    constraints: Constraints, totals: Floats, actuals: Actuals | None, column: str | None, coverages: list[Coverage]
) -> dict[str, Any]:
    grain = max((coverage.grain for coverage in coverages if coverage.grain), key=GRAINS.index, default=None)
    coarsest = [coverage.division() for coverage in coverages if grain and coverage.grain == grain]
    divisions = [replace(division, cuts=frozenset()) for division in coarsest[:1]]

    def entries_of(coverage: Coverage) -> Entries | None:
        with suppress(Refused, KeyError):  # it has no such column, or cannot be summed to this grain
            return coverage.entries([column] if column else [], divisions)
        return None

    entries = {coverage.table: found for coverage in coverages if (found := entries_of(coverage))}
    known = {key: period for found in entries.values() for key, period in found.periods.items()}
    used = (
        {key for found in entries.values() for key in found.keys.columns[grain].labels.to_pylist()}
        if grain
        else {"all"}
    )
    periods = sorted(used, key=lambda key: ((known[key].first or 0) if grain else 0, len(key), key))[:_MOST_PERIODS]
    said, agreed = (
        {table: constraints.layouts[table].counted(constraints.by_measure(some)) for table in entries}
        for some in (constraints.totals, totals)
    )
    segments, count = ["everything"], 1
    if column:
        table, found = next(iter(entries.items()))
        codes, labels = found.keys.columns[column]
        volume = sums(codes, abs(found.values(said[table])), len(labels))
        most = min(MOST_SEGMENTS, max(_MOST_POINTS // (len(periods) * (len(entries) + 2)), 10))
        segments, count = sorted(labels.take(np.argsort(-volume)[:most]).to_pylist()), len(labels)

    def grids(coverage: Coverage, found: Entries, *by_class: Floats, absent: float = np.nan) -> list[Floats]:
        """By segment and period. A period that the table covers only in part is left out."""
        row, place = (_positions(found, key, wanted) for key, wanted in ((column, segments), (grain, periods)))
        span = actuals.span(None, *divisions) if actuals and coverage is actuals.coverage else coverage.span()
        usable = (row >= 0) & (place >= 0) & (found.within(grain, span) if grain else True)
        shape, size = (len(segments), len(periods)), len(segments) * len(periods)
        cells = np.where(usable, row * len(periods) + place, size)
        filled = sums(cells, found.shares, size + 1)[:size].reshape(shape) > 0
        empty = np.where(filled.any(axis=0) & filled.any(axis=1, keepdims=True), absent, np.nan)
        return [
            np.where(filled, sums(cells, found.values(one), size + 1)[:size].reshape(shape), empty) for one in by_class
        ]

    teams, plan = {}, np.full((len(segments), len(periods)), np.nan)
    # Weeks only approximate months, so a weekly table has the last word on the reconciled line.
    for table in sorted(entries, key=lambda table: len(entries[table].classes) > constraints.coverages[table].size):
        teams[table], reconciled = grids(constraints.coverages[table], entries[table], said[table], agreed[table])
        plan = np.where(np.isnan(plan), reconciled, plan)
    sold = entries_of(actuals.coverage) if actuals and grain else None
    return {
        "column": column and coverages[0].layout.name_of(column),
        "grain": grain,
        "periods": periods,
        "segments": segments,
        "of": count,
        "teams": [[table, _rows(teams[table])] for table in entries],
        "reconciled": _rows(plan),
        "actuals": _rows(*grids(actuals.coverage, sold, actuals.totals, absent=0)) if actuals and sold else None,
    }


def _positions(entries: Entries, key: str | None, wanted: list[str]) -> Any:
    if key is None:
        return np.zeros(len(entries.classes), np.int32)
    codes, labels = entries.keys.columns[key]
    return taken(positions(labels, pa.array(wanted, pa.string())), codes)


def _rows(grid: Floats) -> list[list[float | None]]:
    return [plain_numbers(row) for row in grid.tolist()]
