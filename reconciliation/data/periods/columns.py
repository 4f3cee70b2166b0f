"""Reads a table's time columns: the period that each label names, and the days that it is seen with."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import pyarrow as pa

from reconciliation.compute.arrays import Ints
from reconciliation.compute.arrays.keys import Coded, Keys
from reconciliation.data.periods.weeks import WeekPart, month_cuts, naming_day, week_part, whole_weeks
from reconciliation.plan import GRAINS, Time
from reconciliation.sources.periods.civil import Period
from reconciliation.sources.periods.fiscal_years import is_named_fiscal
from reconciliation.sources.periods.spellings import (
    labels_that_come_twice,
    names_a_period,
    parse_periods,
    parse_times,
    with_year,
)
from reconciliation.text import plain_number

NUMBERED = ("week", "month", "quarter")  # the grains that can go by a number, with the year beside them
OF_THE_YEAR = ("quarter", "year")  # the grains that `fiscal_year_starts` moves


@dataclass(frozen=True)
class TimeColumn:
    """One time column, with each label replaced by its period's key."""

    keys: Coded
    periods: Mapping[str, Period]  # as the labels read in the civil calendar
    seen: Mapping[str, set[int]] = field(default_factory=dict)  # beside a finer column, the days under each label
    cuts: frozenset[int] = frozenset()  # the days on which the second part of a week begins
    is_dated_by_part: bool = False  # whether such a part has a date of its own
    year_start: int = 1  # the month in which its quarters and years begin

    def each(self) -> list[Period]:
        """Return the period of each label, in the order of the labels' codes."""
        return [self.periods[key] for key in self.keys.labels.to_pylist()]

    @cached_property
    def is_dated(self) -> bool:
        """Tell whether every label names days, as `2027-03` does and `P03` does not."""
        return all(period.days for period in self.periods.values())

    @property
    def is_fiscal(self) -> bool:
        """Tell whether some label is seen with days that the civil calendar does not give it.

        That is so if a row has the month `2027-03` beside the date 2027-04-02.
        """
        for key, days in self.seen.items():
            civil_days = self.periods[key].days
            if min(days) not in civil_days or max(days) not in civil_days:
                return True
        return False

    def take(self, rows: Ints) -> "TimeColumn":
        return replace(self, keys=self.keys.take(rows).compact())


@dataclass(frozen=True)
class TimeColumns:
    """All time columns of one table."""

    by_grain: dict[str, TimeColumn]  # finest first
    spellings: dict[str, dict[str, str]]  # for a column that spells a period in two ways, the period of each label
    times_of_day: TimeColumn | None  # if some day has several
    repeated_times: list[str]  # the labels that rightly come twice, since the clocks go back


def time_columns(
    keys: Keys, time: Time, owner: str, by_year: Collection[str] = (), month_name: str = ""
) -> TimeColumns:
    """Read the time columns among a table's keys. `owner` names the table in messages.

    In the grains `by_year`, even labels that name no days, such as P01, take the year beside them. Months
    count from the start of a fiscal year if their column's `month_name` is such as `Fiscal Period`.
    """
    columns = {}
    spellings = {}
    times_of_day = None
    repeated_times = []
    if time.year_start > 1 and {"year", "month"} <= keys.columns.keys() and is_named_fiscal(month_name):
        keys = _with_fiscal_months(keys)
    for grain in GRAINS:
        if grain not in keys.columns:
            continue
        where = f"{owner}: the column `{grain}`"
        coded = _joined_with_year(keys, grain, time, where, even_without_days=grain in by_year)
        labels = coded.labels.to_pylist()
        periods = parse_periods(labels, grain, time, where)
        column = _time_column(coded, periods)
        columns[grain] = replace(column, year_start=time.year_start) if grain in OF_THE_YEAR else column
        if grain == "date" and len(column.periods) < len(labels):
            # Some day has several labels. They are either times of day, or spellings of that one day.
            moments = parse_times(labels, time, where)
            if len(set(moments)) > len(column.periods):
                periods = moments
                times_of_day = _time_column(coded, moments)
                repeated_times = labels_that_come_twice(labels, time)
        if len(set(periods)) < len(labels):
            spellings[grain] = {label: period.key for label, period in zip(labels, periods)}

    if "week" in columns and columns["week"].is_dated:
        months = None if "date" in columns else columns.get("month")
        columns["week"] = _cut_into_parts(columns["week"], months, time.naming_day)
    return TimeColumns(_with_days_seen(columns), spellings, times_of_day, repeated_times)


def _time_column(coded: Coded, periods: list[Period]) -> TimeColumn:
    """Make a column from the period of each label. Labels of the same period merge."""
    keys = coded.relabelled([period.key for period in periods])
    return TimeColumn(keys, {period.key: period for period in periods})


def _with_fiscal_months(keys: Keys) -> Keys:
    """Write the month 3 as `P3`."""
    months = keys.columns["month"]
    labels = [plain_number(label) for label in months.labels.to_pylist()]
    relabelled = months.relabelled([f"P{label}" if label.isdigit() and len(label) <= 2 else label for label in labels])
    return Keys({**keys.columns, "month": relabelled}, keys.size)


def _joined_with_year(keys: Keys, grain: str, time: Time, where: str, even_without_days: bool) -> Coded:
    """Join a column of month, week or quarter numbers with the year beside it: 2027 and 3 give `2027-M3`."""
    column = keys.columns[grain]
    if grain not in NUMBERED or "year" not in keys.columns or names_a_period(column.labels[0].as_py(), grain, time):
        return column
    pair_of_row, distinct = keys.select(["year", grain]).distinct()
    pairs = list(distinct.records(range(distinct.size)))
    labels = [with_year(pair[grain], pair["year"], grain, time, where) for pair in pairs]
    if all(names_a_period(label, grain, time) for label in labels):
        return Coded(pair_of_row, pa.array(labels))
    if even_without_days:
        return Coded(pair_of_row, pa.array([f"{pair['year']} {pair[grain]}" for pair in pairs]))
    return column


def _distinct_pairs(left: TimeColumn, right: TimeColumn) -> tuple[Ints, list[tuple[Period, Period]]]:
    """Return each row's number among the distinct pairs of periods, and those pairs."""
    both = Keys({"left": left.keys, "right": right.keys}, len(left.keys.codes))
    pair_of_row, distinct = both.distinct()
    left_keys, right_keys = (labels.take(codes).to_pylist() for codes, labels in distinct.columns.values())
    pairs = [(left.periods[left_key], right.periods[right_key]) for left_key, right_key in zip(left_keys, right_keys)]
    return pair_of_row, pairs


def _with_days_seen(columns: dict[str, TimeColumn]) -> dict[str, TimeColumn]:
    """Give each column that is coarser than the finest dated one the days that its labels are seen with."""
    result = dict(columns)
    finest = None
    for grain, column in columns.items():
        if finest is not None:
            result[grain] = replace(column, seen=_days_seen(column, finest))
        elif column.is_dated:
            finest = column
    return result


def _days_seen(column: TimeColumn, finer: TimeColumn) -> dict[str, set[int]]:
    seen: defaultdict[str, set[int]] = defaultdict(set)
    _, pairs = _distinct_pairs(column, finer)
    for period, finer_period in pairs:
        seen[period.key].update(finer_period.days)
    return dict(seen)


def _cut_into_parts(weeks: TimeColumn, months: TimeColumn | None, named_by: str) -> TimeColumn:
    """Give each part of a week that is cut at a month's end a period of its own. `weeks.py` has an example."""
    named_weeks = list(weeks.periods.values())
    parts_at_new_year = sorted(week.days[0] for week in named_weeks if len(week.days) < 7)
    if parts_at_new_year:  # numbered weeks, which have their days already
        return replace(weeks, cuts=frozenset(parts_at_new_year[1::2]), is_dated_by_part=True)
    whole_week_of = whole_weeks(named_weeks, named_by)
    if whole_week_of is None:
        return weeks

    # The month beside a week tells its parts apart, where both have the same date.
    if months is not None and months.is_dated:
        pair_of_row, pairs = _distinct_pairs(weeks, months)
        days = _days_within_months(pairs, whole_week_of, named_by)
    else:
        pair_of_row, pairs = _distinct_pairs(weeks, weeks)
        days = [naming_day(week.days, named_by) for week, _ in pairs]
    parts = [WeekPart(whole_week_of[week.key], day) for (week, _), day in zip(pairs, days)]

    dated_apart = {whole_week_of[week.key] for week in named_weeks if whole_week_of[week.key] != week}
    cuts = month_cuts(parts, dated_apart)
    if not cuts:
        return weeks
    periods = [week_part(part.week, part.day, cuts) for part in parts]
    column = _time_column(Coded(pair_of_row, pa.nulls(len(pairs))), periods)
    return replace(column, cuts=cuts, is_dated_by_part=bool(dated_apart))


def _days_within_months(
    pairs: list[tuple[Period, Period]], whole_week_of: Mapping[str, Period], named_by: str
) -> list[int]:
    """Return a day of the part that each pair of a week and a month stands for.

    The week 2027-03-29 gives 29 March beside March, and 1 April beside April. A part with a date of its own gives that
    date. If some week lies wholly outside its month, the months tell nothing, and every week gives its own date.
    """
    days = []
    for week, month in pairs:
        if whole_week_of[week.key] != week:
            days.append(naming_day(week.days, named_by))
            continue
        days_in_month = [day for day in week.days if day in month.days]
        if not days_in_month:
            return [naming_day(week.days, named_by) for week, _ in pairs]
        days.append(naming_day(days_in_month, named_by))
    return days
