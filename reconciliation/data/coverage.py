"""A table's classes as ties see them: their labels, and the days that each one covers."""

import calendar
import copy
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np

from reconciliation.compute.arrays import Ints, counting_to
from reconciliation.compute.arrays.keys import Coded, Keys
from reconciliation.data.calendar_columns import ClassColumns, fiscal_days, with_calendar_columns
from reconciliation.data.entries import Entries, PeriodParts
from reconciliation.data.layout import Layout, best_margin
from reconciliation.data.periods.calendars import CALENDAR, Calendar, how_to_date
from reconciliation.data.periods.columns import OF_THE_YEAR, TimeColumn, time_columns
from reconciliation.data.periods.divisions import Division
from reconciliation.data.periods.fiscal import Fiscal
from reconciliation.data.periods.intervals import Intervals
from reconciliation.data.periods.spans import (
    Span,
    apparent_grain,
    closed_weekdays,
    span_of,
    span_of_dates,
    whole_days,
    with_closed_days,
)
from reconciliation.data.periods.weeks import weekday
from reconciliation.errors import Refused
from reconciliation.plan import GRAINS, Time
from reconciliation.sources.periods.spellings import Period
from reconciliation.text import listed, shown

_PERIODS_IN: dict[tuple[str | None, str], int] = {
    ("month", "quarter"): 3,
    ("month", "year"): 12,
    ("quarter", "year"): 4,
}


class Coverage:
    """The labels and periods of one table's classes. It never changes: the `with_` methods give a cheap copy."""

    def __init__(
        self,
        layout: Layout,
        classes: Keys,
        time: Time,
        calendars: Mapping[int, Calendar],
        by_year: Collection[str] = (),
    ) -> None:
        self.table = layout.table
        self.further: Sequence[Coverage] = ()  # the other margins of a swept table
        self._calendars, self._by_year = calendars, by_year
        self.layout = layout
        self.size = classes.size
        self.time = time
        parsed = time_columns(classes, time, layout.table, by_year, layout.name_of("month"))
        self.spellings = parsed.spellings
        self.times_of_day = parsed.times_of_day
        self.date_labels = classes.columns["date"].labels if "date" in classes.columns else None  # as written
        self.repeated_times = parsed.repeated_times
        labels = {key: column for key, column in classes.columns.items() if key not in GRAINS}
        self.labels, self.times = with_calendar_columns(ClassColumns(labels, parsed.by_grain), layout, calendars)
        self.grain = next(iter(self.times), None)  # the finest
        self.from_calendar = fiscal_days(calendars)
        # What the table's own periods mean, if not the civil ones. The tables that it is tied to may show otherwise.
        self.fiscal = self._fiscal_of(self.grain) if self.grain else None
        self._known_parts: dict[Division, PeriodParts] = {}

    def with_further(self, classes: Sequence[Keys]) -> "Coverage":
        """Give the same classes, beside these of the table's further margins."""
        changed = copy.copy(self)
        changed.further = [
            Coverage(layout, keys, self.time, self._calendars, self._by_year)
            for layout, keys in zip(self.layout.further, classes)
        ]
        return changed

    def relabelled(self, key: str, change: Callable[[Coded], Coded]) -> "Coverage":
        """Give the same classes with other labels in one column."""
        changed = copy.copy(self)
        if key in self.labels:
            changed.labels = {**self.labels, key: change(self.labels[key])}
        changed.further = [margin.relabelled(key, change) for margin in self.further]
        return changed

    def with_fiscal(self, fiscal: Fiscal | None) -> "Coverage":
        """Give the same classes with other days for their periods. With None they have the civil days."""
        changed = copy.copy(self)
        changed.fiscal = fiscal
        changed._known_parts = {}
        changed.further = [margin.with_fiscal(fiscal) for margin in self.further]
        return changed

    @property
    def margins(self) -> list["Coverage"]:
        return [self, *self.further]

    def margin_for(
        self, columns: Collection[str], has_periods: bool = True, needed: Collection[str] = ()
    ) -> "Coverage":
        """Give the margin that sums the table by all `needed` columns, and by these or by some of their labels.

        One without the table's periods comes last, and is chosen only if they are not wanted.
        """
        margins = [margin for margin in self.margins if margin.grain == self.grain or not has_periods]
        return margins[best_margin([margin.whole_labels for margin in margins], columns, needed)]

    @property
    def whole_labels(self) -> list[str]:
        """The label columns that tell all classes apart, and not only those that overrides name."""
        partial = {*self.layout.named_labels, self.layout.presence_column}
        return [key for key in self.labels if key not in partial]

    @property
    def own_times(self) -> dict[str, TimeColumn]:
        """The time columns, in which dates keep any times of day. Together they tell the table's periods apart."""
        return self.times | ({"date": self.times_of_day} if self.times_of_day else {})

    @property
    def is_dated(self) -> bool:
        """Whether the days of its periods are known, from their labels or from a fiscal calendar."""
        return self.grain is not None and (self.fiscal is not None or self.times[self.grain].is_dated)

    @property
    def has_civil_names(self) -> bool:
        """Whether its labels alone say in which quarter or year its periods lie, as `2027-03` does."""
        return self.grain in ("month", "quarter") and self.times[self.grain].is_dated

    def is_counted_by(self, grain: str) -> bool:
        """Say whether its labels name no days, as P01 does, but a column beside them names this grain's periods."""
        if self.grain is None or (self.grain, grain) not in _PERIODS_IN or grain not in self.times:
            return False
        return self.times[grain].is_dated and not self.times[self.grain].is_dated

    @cached_property
    def dates(self) -> list[int]:
        """The days that have rows, in order. The list is empty unless the table is by date."""
        if self.grain != "date":
            return []
        return sorted(day for period in self.times["date"].each() for day in period.days)

    def open_days_between(self, earlier_day: int, later_day: int) -> list[int]:
        """List the days between two, other than those that the plan has `closed` and weekdays that never have rows."""
        days, closed_days = range(earlier_day + 1, later_day), self.time.closed_days
        return [day for day in days if day not in closed_days and weekday(day) not in self._closed_weekdays]

    @cached_property
    def _closed_weekdays(self) -> Collection[int]:
        return closed_weekdays(self.dates, self.time.closed_days) if self.dates else ()

    @cached_property
    def apparent_grain(self) -> str | None:
        """The grain that the table's periods suggest: dates can really name weeks or months."""
        return apparent_grain(self.dates) if self.dates and not self.times_of_day else self.grain

    @cached_property
    def intervals(self) -> Intervals | None:
        """The parts of a day that its times of day begin, if it has regular ones."""
        return Intervals.of(self.times_of_day) if self.times_of_day else None

    def week_start(self) -> int | None:
        """Give the weekday on which the table's weeks begin, if it has weeks that are named by their days."""
        weeks = self.times.get("week")
        if weeks is None or weeks.is_fiscal or (self.grain == "week" and self.fiscal):
            return None
        example_by_weekday = {}
        for week in weeks.each():
            # The second part of a cut week begins on any weekday, but ends where the week does.
            start = week.days[-1] + 1 if week.first in weeks.cuts else week.first
            if start is not None:
                example_by_weekday[weekday(start)] = week.key
        if len(example_by_weekday) > 1:
            raise Refused(
                f"{self.table}: the weeks in `{self.layout.name_of('week')}` begin on different weekdays "
                f"({listed(example_by_weekday.values(), 3)}). Name each week by the same weekday."
            )
        return next(iter(example_by_weekday), None)

    def division(self, grain: str | None = None) -> Division:
        """Say what the table by itself means by a grain, by default its own."""
        grain = grain or self.grain or "date"
        fiscal = self.fiscal if grain == self.grain else self._fiscal_of(grain)
        if fiscal:
            return Division(grain, fiscal=fiscal)
        if grain == "week" and grain in self.times:
            return Division(grain, self.week_start() or 0, self.times[grain].cuts)
        return Division.named(grain, self.time)

    def _fiscal_of(self, grain: str) -> Fiscal | None:
        if grain in self.times and self.times[grain].is_fiscal:
            return Fiscal(grain, self.times[grain].seen, frozenset([self.table]))
        if grain in self.from_calendar:
            return Fiscal(grain, self.from_calendar[grain])
        return None

    def own_periods(self, division: Division | None = None) -> list[Period]:
        """Give the days of each label of the table's own grain, as they count in a tie under the division."""
        civil = self.times[self.grain].each() if self.grain else []
        if division and division.grain == self.grain:
            return [division.meant(period) for period in civil]
        if self.fiscal is None:
            return civil
        if division is None:
            return [self.fiscal.periods.get(period.key, period) for period in civil]
        if self.has_civil_names and (not division.fiscal or self.table in division.fiscal.witnesses):
            return civil  # a fiscal January lies in the first quarter, whatever its days
        # Day 0 lies outside any calendar, and so does a label whose fiscal days are not known.
        return [self.fiscal.periods.get(period.key, Period(period.key, 0, 0)) for period in civil]

    def days(self) -> tuple[Ints, Ints]:
        """Give the first and the last day of each class, or 0 where its period names none."""
        if self.grain is None:
            return np.zeros(self.size, int), np.zeros(self.size, int)
        ends = np.array([(period.days[0], period.days[-1]) if period.days else (0, 0) for period in self.own_periods()])
        first, last = ends[self.times[self.grain].keys.codes].T
        return first, last

    def span(self, division: Division | None = None) -> Span | None:
        """Give the first and last day that the table covers in full."""
        if division and not division.fiscal and self.is_counted_by(division.grain):
            return self._counted_span(division.grain)
        if not self.dates:
            span = span_of(period for period in self.own_periods(division) if period.first)
            return span and with_closed_days(span, self.time.closed_days)
        span = span_of_dates(self.dates, self.time.closed_days)
        return whole_days(self.times_of_day.each(), span) if self.times_of_day else span

    def _counted_span(self, grain: str) -> Span:
        """Find the span by counting labels: with P02 and P03 alone, the first quarter is not whole.

        Such a period loses a day at its outer end, which is enough to leave it untied.
        """
        outer = self.times[grain]
        _, pairs = Keys({"inner": self._finest.keys, "outer": outer.keys}, self.size).distinct()
        codes, labels = pairs.columns["outer"]
        is_whole = dict(zip(labels.to_pylist(), np.bincount(codes) >= _PERIODS_IN[self.grain, grain]))
        in_order = sorted(is_whole, key=lambda label: (outer.periods[label].days[0], label))
        first = outer.periods[in_order[0]].days[0]
        last = outer.periods[in_order[-1]].days[-1]
        return (first if is_whole[in_order[0]] else first + 1), (last if is_whole[in_order[-1]] else last - 1)

    @property
    def _finest(self) -> TimeColumn:
        return self.times[self.grain or ""]

    def entries(self, labels: Iterable[str], divisions: Sequence[Division] = ()) -> Entries:
        """Give each class its keys in these label columns and periods. `divisions` go from finest to coarsest."""
        classes = counting_to(self.size)
        shares = np.broadcast_to(1.0, self.size)
        columns = {key: self.labels[key] for key in labels}
        periods: list[Mapping[str, Period]] = []
        for division in divisions:
            column = self._column_for(division)
            if column is not None:
                columns[division.grain] = column.keys if len(classes) == self.size else column.keys.take(classes)
                periods.append({key: division.meant(period) for key, period in column.periods.items()})
                continue
            period_parts = self._period_parts(division)
            parts = period_parts.of_rows(self._finest.keys.codes[classes])
            if len(parts.rows) > len(classes):
                if not (shares == 1).all():
                    raise Refused(f"{self.table} has weeks, which can be shared out by one period only. Shorten `by`.")
                columns = {key: earlier.take(parts.rows) for key, earlier in columns.items()}
            columns[division.grain] = parts.keys
            classes = classes[parts.rows]
            shares = shares[parts.rows] * parts.shares
            periods.append(period_parts.periods)
        return Entries(classes, Keys(columns, len(classes)), shares, periods[0] if periods else {})

    def is_shared_by(self, division: Division) -> bool:
        """Say whether some period of the table lies partly in one of the division's, and partly in another."""
        return self._column_for(division) is None and self._period_parts(division).cuts_any

    def _column_for(self, division: Division) -> TimeColumn | None:
        """Give the table's column of the division's grain, if its labels mean what the division does."""
        if division.by_time_of_day:
            return self._times_summed_to(division.intervals)
        column = self.times.get(division.grain)
        if column is None:
            return None
        if not self.is_dated or not (column.seen or column.is_dated):
            return column  # no days are known, so its labels are all there is to go by
        if division.fiscal:
            return column if division.grain == self.grain or self.table in division.fiscal.witnesses else None
        is_alike = column.cuts == division.cuts and column.year_start == division.year_start
        return column if is_alike and not column.is_fiscal else None

    def _times_summed_to(self, intervals: Intervals | None) -> TimeColumn | None:
        if self.times_of_day is None or intervals in (None, self.intervals):
            return self.times_of_day
        if intervals is None or self.intervals is None or not self.intervals.make_up(intervals):
            raise Refused(f"The times of day of {self.table} do not add up to those of the tie.")
        return intervals.summed(self.times_of_day)

    def _period_parts(self, division: Division) -> PeriodParts:
        if division not in self._known_parts:
            self._known_parts[division] = self._cut_periods(division)
        return self._known_parts[division]

    def _cut_periods(self, division: Division) -> PeriodParts:
        """Place each of the table's periods in those of the division, by its days."""
        grain = division.grain
        if self.grain is None or GRAINS.index(grain) < GRAINS.index(self.grain):
            raise Refused(f"{self.table} is by {self.grain}, so it cannot be summed by {grain}. Name a coarser period.")
        periods = self._finest.each() if grain == self.grain else self.own_periods(division)
        shares_by_period = [division.shares(period) for period in periods]
        unplaced = [period for period, shares in zip(periods, shares_by_period) if not shares]
        if unplaced:
            fault = f"lie in no {grain} that the plan knows" if unplaced[0].days else "name no days"
            remedy = f"Give {CALENDAR}." if unplaced[0].days else how_to_date(self.grain)
            raise Refused(
                f"{self.table} must be summed by {grain}, but its `{self.layout.name_of(self.grain)}` labels {fault}: "
                f"{listed((shown(period.key) for period in unplaced), 3)}. {remedy}"
            )
        is_cut = any(len(shares) > 1 for shares in shares_by_period)
        if is_cut and self.grain in OF_THE_YEAR and self.time.year_start != division.year_start and not division.fiscal:
            own, other = (calendar.month_name[month] for month in (self.time.year_start, division.year_start))
            raise Refused(
                f"{self.table} has years from {own}, and would be summed by years from {other}. "
                f"Its {self.grain}s do not add up to those. Check `fiscal_year_starts`, or tie both tables only to a "
                "finer one under `agree`."
            )
        return PeriodParts.of(shares_by_period)
