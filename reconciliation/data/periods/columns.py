"""A table's time columns: the period that each label names, and the days that it is seen with."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import pyarrow as pa

from reconciliation.compute.arrays import Ints
from reconciliation.compute.arrays.keys import Coded, Keys
from reconciliation.data.periods.weeks import month_cuts, week_part, whole_weeks
from reconciliation.plan import GRAINS, Time
from reconciliation.sources.periods.spellings import Period, looks_like_period, parse_periods, parse_times, with_year

NUMBERED = ("week", "month", "quarter")  # the grains that can go by a number, with the year beside them


@dataclass(frozen=True)
class TimeColumn:
    keys: Coded
    periods: Mapping[str, Period]  # as the labels read in the civil calendar
    seen: Mapping[str, set[int]] = field(default_factory=dict)  # beside a finer column, the days under each label
    cuts: frozenset[int] = frozenset()  # the days on which the second part of a week begins
    is_dated_by_part: bool = False  # whether such a part has a date of its own

    def each(self) -> list[Period]:
        return [self.periods[key] for key in self.keys.labels.to_pylist()]

    @property
    def is_dated(self) -> bool:
        return all(period.days for period in self.periods.values())

    @property
    def is_fiscal(self) -> bool:
        """Whether some label is seen with days that the civil calendar does not give it."""
        return any(
            day not in self.periods[key].days for key, days in self.seen.items() for day in (min(days), max(days))
        )

    def take(self, rows: Ints) -> "TimeColumn":
        return replace(self, keys=self.keys.take(rows).compact())


@dataclass(frozen=True)
class TimeColumns:
    by_grain: dict[str, TimeColumn]  # finest first
    spellings: dict[str, dict[str, str]]  # for a column that spells a period in two ways, the period of each label
    times_of_day: TimeColumn | None  # if some day has several


def _column(codes: Coded, periods: list[Period]) -> TimeColumn:
    return TimeColumn(codes.relabelled([one.key for one in periods]), {one.key: one for one in periods})


def _with_year(keys: Keys, grain: str, always: bool) -> Coded:
    """A column of month, week or quarter numbers, joined with the year beside it."""
    column = keys.columns[grain]
    if grain not in NUMBERED or "year" not in keys.columns or looks_like_period(column.labels[0].as_py(), grain):
        return column
    numbers, pairs = keys.select(["year", grain]).distinct()
    labels = [with_year(pair[grain], pair["year"], grain) for pair in pairs.records(range(pairs.size))]
    if all(looks_like_period(label, grain) for label in labels):
        return Coded(numbers, pa.array(labels))
    labels = [f"{pair['year']} {pair[grain]}" for pair in pairs.records(range(pairs.size))]
    return Coded(numbers, pa.array(labels)) if always else column


def time_columns(keys: Keys, time: Time, owner: str, by_year: Collection[str] = ()) -> TimeColumns:
    """In the grains `by_year`, even labels that name no days, such as P01, take the year beside them."""
    columns, spellings, times_of_day = {}, {}, None
    for grain in (grain for grain in GRAINS if grain in keys.columns):
        coded, where = _with_year(keys, grain, grain in by_year), f"{owner}: the column `{grain}`"
        labels = coded.labels.to_pylist()
        periods = parse_periods(labels, grain, time, where)
        columns[grain] = _column(coded, periods)
        if grain == "date" and len(columns[grain].periods) < len(labels):
            moments = parse_times(labels, time, where)
            if len(set(moments)) > len(columns[grain].periods):
                periods, times_of_day = moments, _column(coded, moments)
        if len(set(periods)) < len(labels):
            spellings[grain] = {label: one.key for label, one in zip(labels, periods)}
    if "week" in columns and columns["week"].is_dated:
        columns["week"] = _in_parts(columns["week"], None if "date" in columns else columns.get("month"), time)
    finest = None
    for grain, column in columns.items():
        columns[grain] = column if finest is None else replace(column, seen=_days_seen(column, finest))
        finest = finest or (column if column.is_dated else None)
    return TimeColumns(columns, spellings, times_of_day)


def _pairs(first: TimeColumn, second: TimeColumn) -> tuple[Ints, list[tuple[Period, Period]]]:
    """Each row's number among the distinct pairs of periods, and those pairs."""
    numbers, pairs = Keys({"first": first.keys, "second": second.keys}, len(first.keys.codes)).distinct()
    left, right = (labels.take(codes).to_pylist() for codes, labels in pairs.columns.values())
    return numbers, [(first.periods[one], second.periods[other]) for one, other in zip(left, right)]


def _days_seen(column: TimeColumn, finer: TimeColumn) -> dict[str, set[int]]:
    seen: defaultdict[str, set[int]] = defaultdict(set)
    for period, within in _pairs(column, finer)[1]:
        seen[period.key].update(within.days)
    return dict(seen)


def _in_parts(weeks: TimeColumn, months: TimeColumn | None, time: Time) -> TimeColumn:
    """Weeks that are cut at a month's end, as a period for each part."""
    named = list(weeks.periods.values())
    whole = whole_weeks(named, time.week_named_by)
    if whole is None:
        return weeks
    by_month = months is not None and months.is_dated
    numbers, pairs = _pairs(weeks, months if months and by_month else weeks)
    # A day of each part: the one by which it is named, or else one that lies in the month beside it.
    naming = 0 if time.week_named_by == "first" else -1
    days = [week.days[naming] for week, _ in pairs]
    if by_month:
        is_plain = [whole[week.key] == week for week, _ in pairs]
        inside = [sorted(set(week.days) & set(month.days)) for week, month in pairs]
        if all(some or not plain for some, plain in zip(inside, is_plain)):
            days = [some[naming] if plain else day for day, some, plain in zip(days, inside, is_plain)]
    parts = [(whole[week.key], day) for (week, _), day in zip(pairs, days)]
    dated_apart = {whole[week.key] for week in named if whole[week.key] != week}
    cuts = month_cuts(parts, dated_apart)
    if not cuts:
        return weeks
    periods = [week_part(week, day, cuts) for week, day in parts]
    return replace(
        _column(Coded(numbers, pa.nulls(len(pairs))), periods), cuts=cuts, is_dated_by_part=bool(dated_apart)
    )
