"""The series whose totals changed most, each with a small chart."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from reconciliation.compute.arrays import Floats, Ints, counting_to, largest, sums, taken
from reconciliation.compute.arrays.grouping import group
from reconciliation.compute.arrays.keys import Keys
from reconciliation.compute.workers import Workers
from reconciliation.data.classes import Classes
from reconciliation.data.inputs import Workspace
from reconciliation.data.over_time import is_summed, shares_in_horizon
from reconciliation.data.series import ClassSeries
from reconciliation.model.model import Model
from reconciliation.output.validation.tally import Mover
from reconciliation.output.validation.verdict import Verdict
from reconciliation.release.report.series_rows import SeriesReader, SeriesRows, read_series_rows
from reconciliation.sources.parts import Part, PinnedTable
from reconciliation.storage import Location

_SHOWN = 10
_WIDTH, _HEIGHT, _MOST_POINTS = 160, 32, 160


@dataclass(frozen=True)
class MovedSeries:
    key: dict[str, str]
    base: float
    value: float
    span: str
    lines: tuple[str, str] | None  # the points of the team's forecast and of the plan, as SVG takes them


def series_movers(
    model: Model, verdict: Verdict, tables: Mapping[str, PinnedTable], release: Location, workspace: Workspace
) -> dict[str, list[MovedSeries]]:
    """List each table's series that moved most. A large table's are chosen by their largest change in one period."""
    movers = {}
    for name, table in model.tables.items():
        tally, columns, size = verdict.tallies[name], model.columns[name], table.keys.size
        if tally.faults or tally["non_finite"] or not tally["moved"] or model.plan.tables[name].shares:
            pieces = []
        elif not table.layout.within_class:  # each class is one row
            pieces = [SeriesRows(counting_to(size), Keys({}, size), model.totals[columns], verdict.totals[columns])]
        else:
            prices = verdict.prices[name] if verdict.prices else None
            dtype = model.plan.output.dtype
            reader = SeriesReader(model.reader(name), release, workspace.class_cache, prices, dtype, workspace.limits)
            if table.rows <= workspace.limits.charted_rows:
                pieces = _read(reader, tables[name].parts(), workspace.workers)
            else:
                largest_rows = tally.movers.get("units", [])
                pieces = _read_series_of(largest_rows, reader, tables[name].parts(), table.series, workspace.workers)
        movers[name] = _largest(table, SeriesRows.joined(pieces)) if pieces else []
    return movers


def _read(reader: SeriesReader, parts: Sequence[Part], workers: Workers) -> list[SeriesRows]:
    by_part = workers.map(f"Charting {reader.rows.layout.table}", read_series_rows, reader, parts)
    return [rows for pieces in by_part for rows in pieces]


def _read_series_of(
    movers: list[Mover], reader: SeriesReader, parts: Sequence[Part], series: ClassSeries, workers: Workers
) -> list[SeriesRows]:
    """Read the whole series of some rows. Rows mostly come series by series, and then their own parts hold it all."""
    reader = replace(reader, labels=[str(mover.series[-1]) for mover in movers])
    wanted = {mover.series for mover in movers}
    numbers = {mover.part for mover in movers}
    near = [part for part in parts if part.number in numbers]
    far = [part for part in parts if part.number not in numbers]
    pieces: list[SeriesRows] = []
    for next_parts in (near, far):
        for rows in _read(reader, next_parts, workers):
            labels = [column.to_pylist() for column in rows.within.to_arrow().values()]
            keys = zip(series.numbers[rows.classes].tolist(), *labels)
            pieces.append(rows.take(np.flatnonzero([key in wanted for key in keys])))
        if sum(len(rows.classes) for rows in pieces) >= len(wanted) * len(series.periods):
            break
    return pieces


def _largest(table: Classes, rows: SeriesRows) -> list[MovedSeries]:
    class_series = taken(table.series.numbers, rows.classes)
    series, firsts = group([class_series, *(column.codes for column in rows.within.columns.values())], len(rows.base))
    shares = 1 if is_summed(table.coverage) else shares_in_horizon(table.coverage)[rows.classes]
    before, after = (sums(series, figures * shares, len(firsts)) for figures in (rows.base, rows.values))
    moved = sums(series, abs(rows.values - rows.base), len(firsts))
    # Among series whose totals are unchanged, those that only shifted in time come first.
    top = [number for number in largest(abs(after - before) + 1e-6 * moved, _SHOWN) if moved[number] > 0]
    shown_rows = np.flatnonzero(np.isin(series, top))
    movers = []
    for number in top:
        places, first = shown_rows[series[shown_rows] == number], [firsts[number]]
        labels = table.series.keys.records(class_series[first])[0] | rows.within.records(first)[0]
        key = {table.layout.names[key]: labels[key] for key in table.layout.dimensions if key in labels}
        periods, period = np.unique(table.series.period[rows.classes[places]], return_inverse=True)
        base, values = sums(period, rows.base[places], len(periods)), sums(period, rows.values[places], len(periods))
        span = table.series.span_in_words(periods[0], periods[-1])
        lines = _lines(periods, base, values) if len(periods) > 1 else None
        movers.append(MovedSeries(key, before[number], after[number], span, lines))
    return movers


def _lines(periods: Ints, base: Floats, values: Floats) -> tuple[str, str]:
    """Draw both on one scale, which reaches zero. A long series is averaged down to what the width can show."""
    point = np.arange(len(periods)) // math.ceil(len(periods) / _MOST_POINTS)
    times, base, values = (np.bincount(point, figures) / np.bincount(point) for figures in (periods, base, values))
    low, high = min(base.min(), values.min(), 0), max(base.max(), values.max(), 0)
    across = (times - times[0]) / (times[-1] - times[0]) * _WIDTH

    def line(heights: Floats) -> str:
        down = (high - heights) / (high - low or 1) * _HEIGHT
        return " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(across, down))

    return line(base), line(values)
