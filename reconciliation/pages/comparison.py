"""A release beside the current one: each table's totals over time, and its largest movers."""

from typing import Any, NamedTuple

import numpy as np

from reconciliation.compute.arrays import sums
from reconciliation.errors import Refused
from reconciliation.pages.frame import Desk
from reconciliation.pages.releases import listed_release
from reconciliation.plan.changes import differences
from reconciliation.release.diff import NotComparable, compare_table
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


def comparison(desk: Desk, release_id: str) -> str:
    release, current = desk.store.release(release_id), desk.store.current()
    if current is None or current.id == release.id:
        raise Refused("There is no other current release to compare this one with.")
    for one in (current, release):
        one.refuse_if_damaged()
    old, new, tables = Opened(current.folder), Opened(release.folder), dict[str, Any]()
    for table in {**new.plan.tables, **old.plan.tables}:
        try:
            change = compare_table(old, new, table, _MOVERS, _ROW_BY_ROW)
            tables[table] = change, change.unit, _chart(old, new, table)
        except NotComparable as reason:
            tables[table] = str(reason)
    return desk.page(
        "comparison",
        release=listed_release(desk, release),
        current=current,
        differences=differences(old.plan, new.plan),
        tables=tables,
    )


def _by_period(opened: Opened, table: str) -> dict[str, float]:
    series, totals = opened.model.tables[table].series, opened.totals[opened.model.columns[table]]
    if not series.periods:
        return {"all rows": float(totals.sum())}
    return dict(zip(series.periods, sums(series.period, totals, len(series.periods)).tolist()))


def _chart(old: Opened, new: Opened, table: str) -> Chart:
    before, after = _by_period(old, table), _by_period(new, table)
    periods = list(before | after if next(iter(after)) in before else after | before)
    changes = {period: after[period] - before[period] for period in before.keys() & after.keys()}
    values, step = np.array([0, *before.values(), *after.values()]), _WIDTH / len(periods)
    low, high, largest = values.min(), values.max(), max(map(abs, changes.values()), default=0)
    largest *= largest > 1e-9 * abs(values).max()  # rounding is no change
    points = [
        Point(
            one, (at + 0.5) * step, before.get(one), after.get(one), largest and _BARS * changes.get(one, 0) / largest
        )
        for at, one in enumerate(periods)
    ]

    def line(totals: dict[str, float]) -> str:
        places = [
            (one.x, (high - totals[one.period]) / (high - low or 1) * _LINES) for one in points if one.period in totals
        ]
        places = places if places[1:] else [(places[0][0] + side * step / 2, places[0][1]) for side in (-1, 1)]
        return " ".join(f"{x:.1f},{y:.1f}" for x, y in places)

    return Chart(points, [line(before), line(after)], step, low, high, largest)
