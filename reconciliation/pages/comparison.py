"""A release beside the current one: each table's totals over time, and its largest movers."""

from collections.abc import Mapping
from typing import NamedTuple

from reconciliation.compute.arrays import sums
from reconciliation.errors import Refused
from reconciliation.pages.frame import Site
from reconciliation.pages.releases import listed_release
from reconciliation.plan.changes import differences
from reconciliation.release.diff import Change, NotComparable, compare_table
from reconciliation.release.reading import Opened

_MOVERS = 10
_ROW_BY_ROW = 5_000_000  # a server has less memory to spare than a command
_WIDTH, _LINES, _BARS = 900, 130, 40  # pixels; a bar reaches that far up or down


class Point(NamedTuple):
    period: str
    x: float
    before: float | None
    after: float | None
    bar: float  # upward


class Chart(NamedTuple):
    points: list[Point]
    lines: list[str]  # before and after, as SVG takes them
    step: float
    low: float
    high: float
    largest: float  # of the changes


class TableComparison(NamedTuple):
    change: Change | None = None
    chart: Chart | None = None
    why_not: str = ""


def comparison(site: Site, release_id: str) -> str:
    release, current = site.store.release(release_id), site.store.current()
    if current is None or current.id == release.id:
        raise Refused("There is no other current release to compare this one with.")
    current.refuse_if_damaged()
    release.refuse_if_damaged()
    old, new = Opened(current.folder), Opened(release.folder)
    return site.page(
        "comparison",
        release=listed_release(site, release),
        current=current,
        differences=differences(old.plan, new.plan),
        tables={table: _compared(old, new, table) for table in {**new.plan.tables, **old.plan.tables}},
    )


def _compared(old: Opened, new: Opened, table: str) -> TableComparison:
    try:
        change = compare_table(old, new, table, _MOVERS, _ROW_BY_ROW)
    except NotComparable as reason:
        return TableComparison(why_not=str(reason))
    return TableComparison(change, _chart(_totals_by_period(old, table), _totals_by_period(new, table)))


def _totals_by_period(opened: Opened, table: str) -> dict[str, float]:
    series, totals = opened.model.tables[table].series, opened.totals[opened.model.columns[table]]
    if not series.periods:
        return {"all rows": float(totals.sum())}
    return dict(zip(series.periods, sums(series.period, totals, len(series.periods)).tolist()))


def _chart(before: dict[str, float], after: dict[str, float]) -> Chart:
    old_begins_first = next(iter(after)) in before
    periods = list(before | after if old_begins_first else after | before)
    step = _WIDTH / len(periods)
    totals = [0, *before.values(), *after.values()]
    low, high = min(totals), max(totals)
    changes = {period: after[period] - before[period] for period in before.keys() & after.keys()}
    largest = max(map(abs, changes.values()), default=0)
    if largest <= 1e-9 * max(high, -low):  # rounding is no change
        largest = 0
    points = []
    for place, period in enumerate(periods):
        bar = _BARS * changes.get(period, 0) / largest if largest else 0
        points.append(Point(period, (place + 0.5) * step, before.get(period), after.get(period), bar))

    def line(by_period: Mapping[str, float]) -> str:
        shown = [point for point in points if point.period in by_period]
        places = [(point.x, (high - by_period[point.period]) / (high - low or 1) * _LINES) for point in shown]
        if len(places) == 1:
            [(x, y)] = places
            places = [(x - step / 2, y), (x + step / 2, y)]
        return " ".join(f"{x:.1f},{y:.1f}" for x, y in places)

    return Chart(points, [line(before), line(after)], step, low, high, largest)
