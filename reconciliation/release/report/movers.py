"""The series whose totals changed most, each with a small chart."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from reconciliation.compute.arrays import Floats, largest, sums, taken
from reconciliation.compute.arrays.grouping import group
from reconciliation.compute.arrays.keys import Keys
from reconciliation.compute.workers import Workers
from reconciliation.data.scanner import Scanner
from reconciliation.data.series import ClassSeries
from reconciliation.model.model import Constraints
from reconciliation.output.validation.proof import Verdict
from reconciliation.output.validation.tally import Mover
from reconciliation.release.report.series_rows import Gathering, SeriesRows, series_rows
from reconciliation.sources.parts import PinnedTable
from reconciliation.storage import Location

WHOLLY_READ_ROWS = 2**20  # in a larger table, the series are chosen by their largest change in one period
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
    constraints: Constraints,
    verdict: Verdict,
    sources: Mapping[str, PinnedTable],
    release: Location,
    cache: Location,
    workers: Workers,
) -> dict[str, list[MovedSeries]]:
    found: dict[str, list[MovedSeries]] = {}
    for table, classes in constraints.slices.items():
        tally, size = verdict.tallies[table], classes.stop - classes.start
        if tally.faults or tally["non_finite"] or not tally["moved"]:
            found[table] = []
        elif constraints.layouts[table].within_class:
            prices = None if verdict.shadow_price is None else constraints.of_table(table, verdict.shadow_price)
            job = Gathering(Scanner.of(constraints, table), release, cache, prices, constraints.plan.output.dtype)
            rows = _read(job, sources[table], constraints.series[table], tally.movers.get("units", []), workers)
            found[table] = _largest(constraints, table, rows) if rows else []
        else:
            rows = [SeriesRows(np.arange(size), Keys({}, size), constraints.totals[classes], verdict.totals[classes])]
            found[table] = _largest(constraints, table, rows)
    return found


def _read(
    job: Gathering, source: PinnedTable, series: ClassSeries, movers: list[Mover], workers: Workers
) -> list[SeriesRows]:
    label, parts = f"Charting {source.name}", source.parts()
    if source.rows <= WHOLLY_READ_ROWS:
        return [one for part in workers.map(label, series_rows, job, parts) for one in part]
    job = replace(job, labels=[str(one.series[-1]) for one in movers])
    wanted, found = {one.series for one in movers}, list[SeriesRows]()
    # Rows mostly come series by series, and then the parts of the largest changes hold all that is wanted.
    for is_near in (True, False):
        some = [part for part in parts if any(part.number == one.part for one in movers) == is_near]
        for rows in (one for part in workers.map(label, series_rows, job, some) for one in part):
            own = zip(
                series.numbers[rows.classes].tolist(), *(one.to_pylist() for one in rows.within.to_arrow().values())
            )
            kept = np.flatnonzero([key in wanted for key in own])
            found.append(SeriesRows(rows.classes[kept], rows.within.take(kept), rows.base[kept], rows.values[kept]))
        if sum(len(rows.classes) for rows in found) >= len(wanted) * len(series.periods):
            break
    return found


def _largest(constraints: Constraints, table: str, pieces: list[SeriesRows]) -> list[MovedSeries]:
    series, layout, within = (
        constraints.series[table],
        constraints.layouts[table],
        Keys.joined([one.within for one in pieces]),
    )
    classes, base, values = (
        np.concatenate([getattr(one, name) for one in pieces]) for name in ("classes", "base", "values")
    )
    of_class = taken(series.numbers, classes)
    numbers, firsts = group([of_class, *(column.codes for column in within.columns.values())], len(classes))
    before, after, moved = (sums(numbers, some, len(firsts)) for some in (base, values, abs(values - base)))
    top = [one for one in largest(abs(after - before) + 1e-6 * moved, _SHOWN) if moved[one] > 0]
    shown, found = np.flatnonzero(np.isin(numbers, top)), []
    for one in top:
        rows, first = shown[numbers[shown] == one], [firsts[one]]
        labels = series.keys.records(of_class[first])[0] | within.records(first)[0]
        periods, place = np.unique(series.period[classes[rows]], return_inverse=True)
        span = " to ".join(dict.fromkeys(series.periods[at] for at in periods[[0, -1]])) if series.periods else ""
        lines = (
            _lines(periods, *(sums(place, some[rows], len(periods)) for some in (base, values)))
            if len(periods) > 1
            else None
        )
        key = {layout.names[key]: labels[key] for key in layout.dimensions if key in labels}
        found.append(MovedSeries(key, before[one], after[one], span, lines))
    return found


def _lines(periods: Floats, base: Floats, values: Floats) -> tuple[str, str]:
    """Both on one scale, which reaches zero. A long series is averaged down to what the width can show."""
    point = np.arange(len(periods)) // -(-len(periods) // _MOST_POINTS)
    x, base, values = (np.bincount(point, some) / np.bincount(point) for some in (periods, base, values))
    low, high = min(base.min(), values.min(), 0), max(base.max(), values.max(), 0)
    x = (x - x[0]) / (x[-1] - x[0]) * _WIDTH

    def line(y: Floats) -> str:
        return " ".join(f"{at:.1f},{up:.1f}" for at, up in zip(x, (high - y) / (high - low or 1) * _HEIGHT))

    return line(base), line(values)
