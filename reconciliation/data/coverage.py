"""A table's classes as ties see them: their labels, and the days that each one covers."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Flags, Floats, Ints
from reconciliation.compute.arrays.keys import Keys, encode, positions
from reconciliation.data.layout import Layout
from reconciliation.data.lookups.joins import two_lookups
from reconciliation.data.periods.calendars import Calendar
from reconciliation.data.periods.columns import TimeColumn, time_columns
from reconciliation.data.periods.divisions import Division
from reconciliation.data.periods.fiscal import Fiscal
from reconciliation.data.periods.spans import Span, apparent_grain, reaches_out, span_of, span_of_dates, whole_days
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


@dataclass(frozen=True)
class Entries:
    """Which keys the classes count toward, and by what share. Only a week shared by periods has two entries."""

    classes: Ints
    keys: Keys
    shares: Floats
    periods: Mapping[str, Period]  # of the finest grain among the keys

    def values(self, by_class: Floats) -> Floats:
        return by_class * self.shares if len(by_class) == len(self.classes) else by_class[self.classes] * self.shares

    def within(self, grain: str, span: Span | None) -> Flags:
        """The entries whose period lies wholly in a span of days."""
        codes, keys = self.keys.columns[grain]
        return ~np.array([reaches_out(self.periods[key], span) for key in keys.to_pylist()], bool)[codes]


class _Shared(NamedTuple):
    """A table's own periods over coarser ones: how many each falls in, and those, with its share of each."""

    widths: Ints
    targets: TimeColumn
    shares: Floats


class Coverage:
    def __init__(
        self,
        layout: Layout,
        classes: Keys,
        time: Time,
        calendars: Mapping[int, Calendar],
        by_year: Collection[str] = (),
    ) -> None:
        self.table, self.layout, self.size, self.time = layout.table, layout, classes.size, time
        self.labels = {key: column for key, column in classes.columns.items() if key not in GRAINS}
        columns = time_columns(classes, time, layout.table, by_year)
        self.times, self.spellings, self.times_of_day = columns.by_grain, columns.spellings, columns.times_of_day
        self.grain = next(iter(self.times), None)
        self._shared: dict[Division, _Shared] = {}
        for join in layout.joins.calendars:
            calendar = calendars[join.lookup]
            keys = self.times[calendar.key].keys if calendar.key in self.times else self.labels[calendar.key]
            rows = calendar.rows_for(keys, layout.table)
            for key in join.columns:
                if key not in GRAINS:
                    self.labels[key] = calendar.rows.columns[key].take(rows).compact()
                elif self.grain and GRAINS.index(key) > GRAINS.index(self.grain):
                    self.times[key] = calendar.times[key].take(rows)
            for key in join.repeats:
                self._refuse_if_different(key, calendar, rows)
        by_date = [one.times for one in calendars.values() if one.key == "date"]
        self.from_calendar = {
            grain: column.seen for times in by_date for grain, column in times.items() if column.is_fiscal
        }
        # What the table's own periods mean, where not the civil ones. `settle_meanings` has the last word.
        self.fiscal = self._fiscal_of(self.grain) if self.grain else None

    def _refuse_if_different(self, key: str, calendar: Calendar, rows: Ints) -> None:
        if key in GRAINS and key not in self.times:
            return
        ours = self.times[key].keys if key in GRAINS else self.labels[key]
        theirs = (calendar.times[key].keys if key in GRAINS else calendar.rows.columns[key]).take(rows).compact()
        if len(differ := np.flatnonzero(positions(theirs.labels, ours.labels)[theirs.codes] != ours.codes)):
            first, second = (shown(one.labels[one.codes[differ[0]]]) for one in (ours, theirs))
            raise Refused(two_lookups(self.table, key, calendar.name, f"they differ: {first} and {second}"))

    @property
    def whole_labels(self) -> list[str]:
        """The label columns that tell all classes apart, and not only those that overrides name."""
        return [key for key in self.labels if key not in self.layout.named_labels]

    @property
    def is_dated(self) -> bool:
        return self.grain is not None and (self.fiscal is not None or self.times[self.grain].is_dated)

    @property
    def has_civil_names(self) -> bool:
        """Whether its labels alone say in which quarter or year its periods lie."""
        return self.grain in ("month", "quarter") and self.times[self.grain].is_dated

    @cached_property
    def dates(self) -> list[int]:
        """In order. Empty unless the table is by date."""
        return sorted(day for one in self.times["date"].each() for day in one.days) if self.grain == "date" else []

    @cached_property
    def apparent_grain(self) -> str | None:
        """The grain that the table's periods suggest: dates can really name weeks or months."""
        return apparent_grain(self.dates) if self.dates and not self.times_of_day else self.grain

    def week_start(self) -> int | None:
        """The weekday on which the table's weeks begin, if it has weeks that are named by their days."""
        column = self.times.get("week")
        if column is None or column.is_fiscal or (self.grain == "week" and self.fiscal):
            return None
        # The second part of a week ends where the week does.
        begins = ((one.days[-1] + 1 if one.first in column.cuts else one.first, one.key) for one in column.each())
        starts = {weekday(day): key for day, key in begins if day is not None}
        if len(starts) > 1:
            raise Refused(
                f"{self.table}: the weeks in `{self.layout.name_of('week')}` begin on different weekdays "
                f"({listed(starts.values(), 3)}). Name each week by the same weekday."
            )
        return next(iter(starts), None)

    def _fiscal_of(self, grain: str) -> Fiscal | None:
        if grain in self.times and self.times[grain].is_fiscal:
            return Fiscal(grain, self.times[grain].seen, frozenset([self.table]))
        return Fiscal(grain, self.from_calendar[grain]) if grain in self.from_calendar else None

    def division(self, grain: str | None = None) -> Division:
        """What the table by itself means by a grain, by default its own."""
        grain = grain or self.grain or "date"
        if fiscal := self.fiscal if grain == self.grain else self._fiscal_of(grain):
            return Division(grain, fiscal=fiscal)
        if grain == "week" and grain in self.times:
            return Division(grain, self.week_start() or 0, self.times[grain].cuts)
        return Division(grain)

    def own_periods(self, division: Division | None = None) -> list[Period]:
        """The days of each label of the table's own grain, when it is tied under a division."""
        named = self.times[self.grain].each() if self.grain else []
        if division and division.grain == self.grain:
            return [division.meant(period) for period in named]
        # A fiscal January lies in the first quarter, whatever its days.
        goes_by_name = division and (not division.fiscal or self.table in division.fiscal.witnesses)
        if self.fiscal is None or (goes_by_name and self.has_civil_names):
            return named
        return [self.fiscal.periods.get(one.key, Period(one.key, 0, 0) if division else one) for one in named]

    def days(self) -> tuple[Ints, Ints]:
        """The first and the last of each class, or 0 where its period names none."""
        if self.grain is None:
            return np.zeros(self.size, int), np.zeros(self.size, int)
        days = np.array([(period.days[0], period.days[-1]) if period.days else (0, 0) for period in self.own_periods()])
        return tuple(days[self.times[self.grain].keys.codes].T)

    def span(self, division: Division | None = None) -> Span | None:
        """The first and last day that the table covers in full."""
        if division and not division.fiscal and self.is_counted_by(division.grain):
            return self._counted_span(division.grain)
        if not self.dates:
            return span_of(period for period in self.own_periods(division) if period.first)
        span = span_of_dates(self.dates)
        return whole_days(self.times_of_day.each(), span) if self.times_of_day else span

    def is_counted_by(self, grain: str) -> bool:
        """Whether its labels name no days, as P01 does, but a column beside them names this grain's periods."""
        is_beside = (self.grain, grain) in _PERIODS_IN and grain in self.times and self.times[grain].is_dated
        return is_beside and not self.times[self.grain or ""].is_dated

    def _counted_span(self, grain: str) -> Span:
        """The first and the last quarter are whole if they have three months."""
        own, outer = self.times[self.grain or ""], self.times[grain]
        _, pairs = Keys({"own": own.keys, "outer": outer.keys}, self.size).distinct()
        codes, labels = pairs.columns["outer"]
        is_whole = np.bincount(codes) >= _PERIODS_IN[self.grain, grain]
        found = sorted((outer.periods[key].days[0], key, whole) for key, whole in zip(labels.to_pylist(), is_whole))
        (first, _, first_is_whole), (_, last, last_is_whole) = found[0], found[-1]
        return first + (not first_is_whole), outer.periods[last].days[-1] - (not last_is_whole)

    @cached_property
    def _every_class(self) -> Ints:
        return np.arange(self.size, dtype=np.int32)

    def entries(self, labels: Iterable[str], divisions: Sequence[Division] = ()) -> Entries:
        """`divisions` go from finest to coarsest."""
        classes, shares = self._every_class, np.broadcast_to(1.0, self.size)
        columns, periods = {key: self.labels[key] for key in labels}, []
        for division in divisions:
            if column := self._spelt(division):
                columns[division.grain] = column.keys if len(classes) == self.size else column.keys.take(classes)
                periods.append({key: division.meant(period) for key, period in column.periods.items()})
                continue
            rows, column, parts = self._derived(classes, division)
            if len(rows) > len(classes) and not (shares == 1).all():
                raise Refused(f"{self.table} has weeks, which can be shared out by one period only. Shorten `by`.")
            if len(rows) > len(classes):
                columns = {key: earlier.take(rows) for key, earlier in columns.items()}
            columns[division.grain], classes, shares = column.keys, classes[rows], shares[rows] * parts
            periods.append(dict(column.periods))
        return Entries(classes, Keys(columns, len(classes)), shares, periods[0] if periods else {})

    def is_shared_by(self, division: Division) -> bool:
        """Whether some period of the table lies partly in one of the division's, and partly in another."""
        return not self._spelt(division) and bool((self._shared_by(division).widths > 1).any())

    def _spelt(self, division: Division) -> TimeColumn | None:
        """The table's own column, if that means what the division does."""
        if division.by_time_of_day:
            return self.times_of_day
        column = self.times.get(division.grain)
        if column is None or not self.is_dated or not (column.seen or column.is_dated):
            return column
        if division.fiscal:
            return column if division.grain == self.grain or self.table in division.fiscal.witnesses else None
        return column if not column.is_fiscal and column.cuts == division.cuts else None

    def _derived(self, classes: Ints, division: Division) -> tuple[Ints, TimeColumn, Floats]:
        (widths, column, shares), codes = self._shared_by(division), self.times[self.grain or ""].keys.codes[classes]
        rows, chosen = np.arange(len(classes)), codes
        if len(shares) > len(widths):
            rows = np.repeat(rows, widths[codes])
            chosen = (np.cumsum(widths) - widths)[codes[rows]] + np.arange(len(rows)) - np.searchsorted(rows, rows)
        return rows, TimeColumn(column.keys.take(chosen), column.periods), shares[chosen]

    def _shared_by(self, division: Division) -> _Shared:
        if division in self._shared:
            return self._shared[division]
        grain = division.grain
        if self.grain is None or GRAINS.index(grain) < GRAINS.index(self.grain):
            raise Refused(f"{self.table} is by {self.grain}, so it cannot be summed by {grain}. Name a coarser period.")
        own = self.times[self.grain].each() if grain == self.grain else self.own_periods(division)
        found = [division.shares(period) for period in own]
        if lost := [period for period, shares in zip(own, found) if not shares]:
            fault = f"lie in no {grain} that the plan knows" if lost[0].days else "name no days"
            remedy = "Give" if lost[0].days else "Write them as dates, or give"
            raise Refused(
                f"{self.table} must be summed by {grain}, but its `{self.layout.name_of(self.grain)}` labels {fault}: "
                f"{listed((shown(period.key) for period in lost), 3)}. "
                f"{remedy} a calendar under `lookups` with `key: date`."
            )
        targets = [(period, share) for shares in found for period, share in shares.items()]
        keys = encode(pa.array([period.key for period, _ in targets], pa.string()))
        self._shared[division] = _Shared(
            np.array([len(shares) for shares in found]),
            TimeColumn(keys, {period.key: period for period, _ in targets}),
            np.array([share for _, share in targets]),
        )
        return self._shared[division]
