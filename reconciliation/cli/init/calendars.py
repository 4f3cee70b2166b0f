"""Guesses a table's time settings, from its columns' names and from how its span meets those of the other tables.

Where only the numbers show that one is needed, the check that follows `init` names it.
"""

import datetime as dt
from collections.abc import Iterator, Sequence
from dataclasses import replace

import pyarrow as pa

from reconciliation.cli.init.columns import texts_of
from reconciliation.cli.init.tables import Guess, TableDraft
from reconciliation.compute.arrays.keys import Keys, encode
from reconciliation.data.distinct import distinct_rows
from reconciliation.data.periods.columns import TimeColumn, TimeColumns, time_columns
from reconciliation.data.periods.intervals import run_to_midnight
from reconciliation.data.periods.readings import is_a_day, is_named_by_end
from reconciliation.data.periods.spans import Span, closed_weekdays, span_of
from reconciliation.data.periods.weeks import weekday
from reconciliation.errors import Refused
from reconciliation.plan import Time
from reconciliation.sources.periods.civil import iso
from reconciliation.sources.periods.fiscal_years import is_named_fiscal
from reconciliation.sources.totals import is_total

_BY_NAME = "from the column's name"
_BY_SPAN = "since it then spans the same days as another table"
_CHRISTMAS = ((12, 18), (1, 8))  # the first and the last day of the longest usual shutdown, by month and day
_LONGEST_HOLIDAY = 2  # days, which draw no warning


class _Periods:
    """A table's distinct time labels, which can be read under any settings."""

    def __init__(self, table: TableDraft) -> None:
        self.names = {grain: name for name, grain in table.times.items()}
        self.keys = _distinct_times(table, self.names)

    def read(self, **settings: object) -> TimeColumns | None:
        try:
            time = Time.model_validate({"zone": "UTC", **settings})
            return time_columns(self.keys, time, "", month_name=self.names.get("month", "")) if self.keys.size else None
        except Refused:
            return None

    def span(self, **settings: object) -> Span | None:
        columns = self.read(**settings)
        return span_of(next(iter(columns.by_grain.values())).each()) if columns else None


def with_time_settings(tables: Sequence[TableDraft]) -> list[TableDraft]:
    all_periods = [_Periods(table) for table in tables]
    guesses = [list(_by_itself(periods)) for periods in all_periods]
    spans = [periods.span(**_as_settings(own)) for periods, own in zip(all_periods, guesses)]
    for position, periods in enumerate(all_periods):
        other_spans = set(filter(None, spans[:position] + spans[position + 1 :]))
        if not guesses[position] and spans[position] not in other_spans:
            guesses[position] += _by_span(periods, other_spans)[:1]
    return [replace(table, time_settings=own) for table, own in zip(tables, guesses)]


def _as_settings(guesses: list[Guess]) -> dict[str, object]:
    return {guess.setting: guess.value for guess in guesses if guess.setting != "closed"}


def _distinct_times(table: TableDraft, names: dict[str, str]) -> Keys:
    grain, headers = table.period_headers
    if grain and not names:
        return Keys({grain: encode(pa.array(headers))}, len(headers))
    if grain or not names:
        return Keys({}, 0)
    if len(names) == 1:
        [(grain, name)] = names.items()
        labels = sorted(label for label in table.columns[name].labels if not is_total(label))
        return Keys({grain: encode(pa.array(labels, pa.string()))}, len(labels))
    pieces = []
    for batch in table.read_again():
        columns = {grain: texts_of(batch[name]).dictionary_encode() for grain, name in names.items() if name in batch}
        if len(columns) == len(names):
            pieces.append(distinct_rows(columns, len(next(iter(columns.values()))))[1])
    return Keys.joined(pieces).distinct()[1] if pieces else Keys({}, 0)


def _by_itself(periods: _Periods) -> Iterator[Guess]:
    if is_named_by_end(periods.names.get("week", "")):
        yield Guess("week_named_by", "last", _BY_NAME)
    columns = periods.read()
    if columns is None or "date" not in columns.by_grain:
        return
    if columns.times_of_day and is_named_by_end(periods.names.get("date", "")):
        yield Guess("stamps", "end", _BY_NAME)
    elif columns.times_of_day and run_to_midnight(columns.times_of_day):
        yield Guess("stamps", "end", "since its times run from after one midnight to another")
    if shutdown := _shutdown(columns.by_grain["date"]):
        yield Guess("closed", f"[{', '.join(map(iso, shutdown))}]", "since it has no rows over Christmas")


def _shutdown(dates: TimeColumn) -> list[int]:
    """List the days around Christmas that a daily table lacks."""
    days = sorted(day for period in dates.each() for day in period.days)
    if not days:
        return []
    closed = closed_weekdays(days)
    absent = [day for day in sorted(set(range(days[0], days[-1])).difference(days)) if weekday(day) not in closed]
    first, last = _CHRISTMAS
    around_christmas = [day for day in absent if not last < dt.date.fromordinal(day).timetuple()[1:3] < first]
    is_daily = len(absent) < len(days) or len(absent) == len(around_christmas)
    return around_christmas if is_daily and len(around_christmas) > _LONGEST_HOLIDAY else []


def _by_span(periods: _Periods, other_spans: set[Span]) -> list[Guess]:
    """Try the settings that could apply. Spans that are whole weeks or months apart need a second sign."""
    as_read = periods.span()
    candidates: list[tuple[str, str]] = []
    if "week" in periods.keys.columns and periods.keys.size:
        is_dated = is_a_day(periods.keys.columns["week"].labels[0].as_py())
        candidates += [("week_named_by", "last")] if is_dated else [("week_numbers", "sunday")]
        candidates += [("week_numbers", "monday")] if as_read is None else []
    elif as_read is None or any(map(is_named_fiscal, periods.names.values())):
        candidates += [("fiscal_year_starts", str(month)) for month in range(1, 13)]
    return [
        Guess(setting, value, _BY_SPAN)
        for setting, value in candidates
        if periods.span(**{setting: value}) in other_spans
    ]
