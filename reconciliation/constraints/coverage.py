"""A table's classes as ties see them: labels in one spelling, and time at any coarser grain."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from reconciliation.arrays import Flags, Floats, Ints
from reconciliation.arrays.keys import Keys, encode
from reconciliation.constraints.layout import Layout
from reconciliation.errors import Refused
from reconciliation.periods.calendars import Calendar, TimeColumn, time_columns
from reconciliation.periods.spellings import Period, iso, period_of
from reconciliation.plan import GRAINS, Time
from reconciliation.text import fold, listed, shown


@dataclass(frozen=True)
class Entries:
    """Which keys the classes count toward, and by what share. Only a week split between periods has two entries."""

    classes: Ints
    keys: Keys
    shares: Floats
    periods: Mapping[str, Period]  # of the finest grain among the keys

    def values(self, by_class: Floats) -> Floats:
        return by_class[self.classes] * self.shares

    def within(self, grain: str, span: tuple[int, int] | None) -> Flags:
        """The entries whose period lies wholly in a span of days. A period that names no days always does."""
        codes, keys = self.keys.columns[grain]
        periods = (self.periods[key] for key in keys.to_pylist())
        return np.array(
            [
                span is None or one.first is None or span[0] <= one.first and (one.last or 0) <= span[1]
                for one in periods
            ]
        )[codes]


class _Spreads(NamedTuple):
    """A table's own periods over coarser ones: how many each falls in, and those, with its share of each."""

    widths: Ints
    targets: TimeColumn
    shares: Floats


class Coverage:
    def __init__(self, layout: Layout, classes: Keys, time: Time, calendars: Mapping[int, Calendar]) -> None:
        self.table, self.layout, self.size, self.time = layout.table, layout, classes.size, time
        self.labels = {key: column for key, column in classes.columns.items() if key not in GRAINS}
        self.times, self.spellings = time_columns(classes, time, layout.table)
        self.grain = next(iter(self.times), None)
        self._by_date = [calendar for calendar in calendars.values() if calendar.key == "date"]
        self._spreads: dict[tuple[str, int], _Spreads] = {}
        for join in layout.calendars:
            calendar = calendars[join.lookup]
            keys = self.times[join.key].keys if join.key in self.times else self.labels[join.key]
            rows = calendar.rows_for(keys, layout.table)
            for key in join.columns:
                if key not in GRAINS:
                    self.labels[key] = calendar.rows.columns[key].take(rows).compact()
                elif self.grain and GRAINS.index(key) > GRAINS.index(self.grain):
                    self.times[key] = calendar.times[key].take(rows)

    @property
    def whole_labels(self) -> list[str]:
        """The label columns that tell all classes apart, and not only those that overrides name."""
        return [key for key in self.labels if key not in self.layout.override_labels]

    def spelt(self, grain: str) -> TimeColumn:
        """A time column, with the days of its periods from the plan's calendar where that has them."""
        column = self.times[grain]
        for calendar in self._by_date:
            if grain in calendar.times and calendar.times[grain].is_custom and not column.is_custom:
                return TimeColumn(column.keys, {**column.periods, **calendar.times[grain].periods}, is_custom=True)
        return column

    def span(self, known: Mapping[str, Period] | None = None) -> tuple[int, int] | None:
        """The first and last day. `known` gives the days of periods at the table's own grain."""
        if self.grain is None:
            return None
        periods = [(known or {}).get(period.key, period) for period in self.spelt(self.grain).each()]
        days = [day for period in periods for day in (period.first, period.last) if day is not None]
        return (min(days), max(days)) if days else None

    def apparent_grain(self) -> str | None:
        """The grain that the table's periods suggest: dates can really name weeks or months."""
        days = sorted(one.first for one in self.times["date"].each() if one.first) if self.grain == "date" else []
        gaps = set(np.diff(days).tolist()) if len(days) > 2 else {1}
        return "week" if gaps == {7} else "month" if gaps <= {28, 29, 30, 31} else self.grain

    def week_start(self) -> int | None:
        """The weekday on which the table's weeks begin, if it has dated weeks."""
        if "week" not in self.times or (column := self.spelt("week")).is_custom:
            return None
        starts = {(period.first - 1) % 7: period.key for period in column.each() if period.first is not None}
        if len(starts) > 1:
            raise Refused(
                f"{self.table}: the weeks in `{self.layout.name_of('week')}` begin on different weekdays "
                f"({listed(starts.values(), 3)}). Name each week by the same weekday."
            )
        return next(iter(starts), None)

    def entries(self, labels: Iterable[str], grains: Sequence[str] = (), week_start: int = 0) -> Entries:
        """`grains` go from finest to coarsest."""
        classes, shares = np.arange(self.size), np.ones(self.size)
        columns, periods = {key: self.labels[key] for key in labels}, []
        for grain in grains:
            if grain in self.times:
                column = self.spelt(grain)
                columns[grain] = column.keys if len(classes) == self.size else column.keys.take(classes)
            else:
                rows, column, parts = self._derived(classes, grain, week_start)
                if len(rows) > len(classes) and not (shares == 1).all():
                    raise Refused(f"{self.table} has weeks, which can be shared out by one period only. Shorten `by`.")
                columns = {key: earlier.take(rows) for key, earlier in columns.items()} | {grain: column.keys}
                classes, shares = classes[rows], shares[rows] * parts
            periods.append(column.periods)
        return Entries(classes, Keys(columns, len(classes)), shares, periods[0] if periods else {})

    def _derived(self, classes: Ints, grain: str, week_start: int) -> tuple[Ints, TimeColumn, Floats]:
        if self.grain is None or GRAINS.index(grain) < GRAINS.index(self.grain):
            raise Refused(f"{self.table} is by {self.grain}, so it cannot be summed by {grain}. Name a coarser period.")
        own = self.spelt(self.grain)
        if undated := [shown(period.key) for period in own.each() if period.first is None]:
            raise Refused(
                f"{self.table} must be summed by {grain}, but its `{self.layout.name_of(self.grain)}` labels name no "
                f"days: {listed(undated, 3)}. Write them as dates, or give a calendar under `lookups` with `key: date`."
            )
        if (grain, week_start) not in self._spreads:
            spreads = [self._spread(period, grain, week_start) for period in own.each()]
            targets = [(period, share) for spread in spreads for period, share in spread.items()]
            keys = encode(pa.array([period.key for period, _ in targets], pa.string()))
            self._spreads[grain, week_start] = _Spreads(
                np.array([len(spread) for spread in spreads]),
                TimeColumn(keys, {period.key: period for period, _ in targets}),
                np.array([share for _, share in targets]),
            )
        (widths, column, shares), codes = self._spreads[grain, week_start], own.keys.codes[classes]
        rows, chosen = np.arange(len(classes)), codes
        if len(shares) > len(widths):
            rows = np.repeat(rows, widths[codes])
            chosen = (np.cumsum(widths) - widths)[codes[rows]] + np.arange(len(rows)) - np.searchsorted(rows, rows)
        return rows, TimeColumn(column.keys.take(chosen), column.periods), shares[chosen]

    def _spread(self, period: Period, grain: str, week_start: int) -> dict[Period, float]:
        assert period.first is not None and period.last is not None
        days = range(period.first, period.last + 1)
        calendar = next((calendar for calendar in self._by_date if grain in calendar.times), None)
        found = [
            period_of(day, grain, week_start)
            if calendar is None
            else calendar.period_of(iso(day), grain) or Period("outside the calendar", 0, 0)
            for day in days
        ]
        return {target: found.count(target) / len(days) for target in dict.fromkeys(found)}


def unify_spellings(coverages: Sequence[Coverage]) -> list[str]:
    """Match labels that differ only by case, spacing or accent form, unless some table tells them apart."""
    notes = []
    for key in dict.fromkeys(key for coverage in coverages for key in coverage.labels):
        holders = [
            coverage for coverage in coverages if key in coverage.labels and key not in coverage.layout.override_labels
        ]
        label_sets = [coverage.labels[key].labels for coverage in holders]
        if len(holders) < 2 or len(pa.concat_arrays(label_sets).unique()) == max(map(len, label_sets)):
            continue
        spellings: defaultdict[str, list[tuple[int, str]]] = defaultdict(list)
        for number, labels in enumerate(label_sets):
            for label in labels.to_pylist():
                spellings[fold(label)].append((number, label))
        usual = {
            label: found[0][1]
            for found in spellings.values()
            if len({number for number, _ in found}) == len(found)
            for _, label in found
            if label != found[0][1]
        }
        for coverage in holders if usual else ():
            column = coverage.labels[key]
            coverage.labels[key] = column.relabelled([usual.get(label, label) for label in column.labels.to_pylist()])
        if usual:
            pairs = listed((f"{label!r} with {match!r}" for label, match in usual.items()), 3)
            notes.append(f"In `{key}`, labels were matched despite case, spacing or accent form: {pairs}.")
    return notes
