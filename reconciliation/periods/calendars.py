"""Time columns as periods, and calendars that are not the civil one."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from reconciliation.arrays import Ints
from reconciliation.arrays.keys import Coded, Keys
from reconciliation.errors import Refused
from reconciliation.periods.spellings import MONTH_NUMBERS, Period, looks_like_period, parse_periods
from reconciliation.plan import GRAINS, Time
from reconciliation.text import fold, listed, shown

_FEWEST_DAYS = {"date": 1, "week": 7, "month": 28, "quarter": 84, "year": 364}
_LETTER = {"week": "W", "month": "M", "quarter": "Q"}


@dataclass(frozen=True)
class TimeColumn:
    keys: Coded
    periods: Mapping[str, Period]
    is_custom: bool = False  # the periods' days were seen beside a finer column, and are not the civil ones

    def each(self) -> list[Period]:
        return [self.periods[key] for key in self.keys.labels.to_pylist()]

    def is_dated(self) -> bool:
        return all(period.first is not None for period in self.each())

    def take(self, rows: Ints) -> "TimeColumn":
        return TimeColumn(self.keys.take(rows).compact(), self.periods, self.is_custom)


def _with_year(keys: Keys, grain: str) -> Coded:
    """A column of month, week or quarter numbers, joined with the year beside it."""
    column = keys.columns[grain]
    if grain not in _LETTER or "year" not in keys.columns or looks_like_period(column.labels[0].as_py(), grain):
        return column
    numbers, pairs = keys.select(["year", grain]).distinct()
    labels = []
    for pair in pairs.records(range(pairs.size)):
        number = MONTH_NUMBERS.get(fold(pair[grain])) or fold(pair[grain]).removeprefix(_LETTER[grain].lower())
        labels.append(f"{pair['year']}-{_LETTER[grain]}{number}")
    return Coded(numbers, pa.array(labels)) if all(looks_like_period(label, grain) for label in labels) else column


def time_columns(keys: Keys, time: Time, owner: str) -> tuple[dict[str, TimeColumn], dict[str, dict[str, str]]]:
    """The time columns, finest first, and for any that spells a period in two ways, the period of each label."""
    columns: dict[str, TimeColumn] = {}
    spellings = {}
    for grain in (grain for grain in GRAINS if grain in keys.columns):
        labels = _with_year(keys, grain)
        periods = parse_periods(labels.labels.to_pylist(), grain, time, f"{owner}: the column `{grain}`")
        column = TimeColumn(labels.relabelled([one.key for one in periods]), {one.key: one for one in periods})
        if len(column.periods) < len(periods):
            spellings[grain] = {label: one.key for label, one in zip(labels.labels.to_pylist(), periods)}
        finer = next((one for one in columns.values() if one.is_dated()), None)
        columns[grain] = column if finer is None else _as_seen(column, finer, grain)
    return columns, spellings


def _as_seen(column: TimeColumn, finer: TimeColumn, grain: str) -> TimeColumn:
    """A column beside a finer one. If their days disagree with the civil calendar, the days that are seen decide."""
    days = np.array([(period.first, period.last) for period in finer.each()], np.int64)[finer.keys.codes]
    first, last = np.full(len(column.keys.labels), days.max()), np.full(len(column.keys.labels), days.min())
    np.minimum.at(first, column.keys.codes, days[:, 0])
    np.maximum.at(last, column.keys.codes, days[:, 1])
    periods = column.each()
    if column.is_dated() and all(one.first <= low and high <= one.last for one, low, high in zip(periods, first, last)):
        return column
    # A period at either end with too few days has been cut short, and reaches beyond what is seen.
    start, end, fewest = first.argmin(), last.argmax(), _FEWEST_DAYS[grain] - 1
    first[start], last[end] = min(first[start], last[start] - fewest), max(last[end], first[end] + fewest)
    seen = {one.key: Period(one.key, int(low), int(high)) for one, low, high in zip(periods, first, last)}
    return TimeColumn(column.keys, seen, is_custom=True)


class Calendar:
    """A lookup whose key is a period, or a label that another calendar supplies."""

    def __init__(self, name: str, key: str, rows: Keys, time: Time) -> None:
        self.name, self.key, self.rows = name, key, rows
        self.times, _ = time_columns(rows, time, name)
        keys = self.times[key].keys if key in self.times else rows.columns[key]
        if len(twice := np.flatnonzero(np.bincount(keys.codes) > 1)):
            labels = listed(map(shown, keys.labels.take(twice).to_pylist()))
            raise Refused(f"{name} lists the same `{key}` more than once: {labels}. Keep one row for each.")
        self._row_of = {label: row for row, label in enumerate(keys.labels.take(keys.codes).to_pylist())}

    def rows_for(self, column: Coded, table: str) -> Ints:
        labels = column.labels.to_pylist()
        if absent := sorted(shown(label) for label in labels if label not in self._row_of):
            raise Refused(
                f"{table} has `{self.key}` labels that are not in {self.name}: {listed(absent)}. "
                "Extend the calendar, or correct the table."
            )
        return np.array([self._row_of[label] for label in labels])[column.codes]

    def period_of(self, key: str, grain: str) -> Period | None:
        if key not in self._row_of:
            return None
        column = self.times[grain]
        return column.periods[column.keys.labels[column.keys.codes[self._row_of[key]]].as_py()]
