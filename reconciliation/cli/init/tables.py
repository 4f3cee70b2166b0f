"""Holds what is known of one table, and what has been guessed about it so far."""

import os
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import pyarrow as pa

from reconciliation.cli.init.columns import Column
from reconciliation.data.periods.guessing import grain_of_days
from reconciliation.errors import Refused
from reconciliation.plan import GRAINS, Time
from reconciliation.sources.delivery import PLACEHOLDER
from reconciliation.sources.formats import SUFFIXES
from reconciliation.sources.periods.civil import Period
from reconciliation.sources.periods.headers import is_period_header
from reconciliation.sources.periods.spellings import looks_like_period, parse_periods
from reconciliation.text import fold

_FILE_SUFFIXES = re.compile(f"(?i)(?:{'|'.join(map(re.escape, SUFFIXES))})+$")
_QUANTILE_HEADER = re.compile(r"[pq](50|[7-9]\d)")
_STEM_CHARACTERS = 60


class PeriodHeaders(NamedTuple):
    """The columns of a wide table that each hold one period. A long table has no grain here, and no names."""

    grain: str | None
    names: list[str]


class Stack(NamedTuple):
    """Columns that each hold the values of one label, and the name under which those labels go."""

    name: str
    columns: list[str]


class Guess(NamedTuple):
    """One more setting for a table."""

    setting: str
    value: str  # as YAML
    reason: str


@dataclass(frozen=True)
class TableDraft:
    """A table of forecasts, a catalog or the actuals. Each step of guessing returns a copy that knows more."""

    url: str
    columns: dict[str, Column]
    period_headers: PeriodHeaders
    is_fully_read: bool
    sheets: list[str]  # those that are read, where a workbook has several
    read_again: Callable[[], Iterator[dict[str, pa.Array]]]  # gives the same rows, batch by batch
    snapshots: int = 1

    # These are the guesses.
    times: dict[str, str] = field(default_factory=dict)  # the grain of each time column
    measures: list[str] = field(default_factory=list)  # the value is among them
    value: str | None = None
    rename: dict[str, str] = field(default_factory=dict)
    stack: Stack | None = None
    level: str | None = None  # names the table, where one file has several
    only: dict[str, list[str]] = field(default_factory=dict)
    exclude: dict[str, list[str]] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)  # labels that say nothing at that level
    time_settings: list[Guess] = field(default_factory=list)

    @property
    def is_wide(self) -> bool:
        return self.period_headers.grain is not None or self.stack is not None

    @property
    def value_columns(self) -> list[str]:
        """List the columns that hold its values, as far as they are known."""
        if self.stack:
            return self.stack.columns
        return [self.value] if self.value else self.period_headers.names

    @property
    def dimensions(self) -> list[str]:
        others = {*self.measures, *self.value_columns, *self.unused}
        return [name for name in self.columns if name not in others]

    @property
    def stem(self) -> str:
        """Return a name from the path: `in/{snapshot}/daily sales.csv.gz` gives `daily_sales`."""
        for step in reversed(os.path.normpath(self.url).split("/")):
            bare = _FILE_SUFFIXES.sub("", step.replace(PLACEHOLDER, ""))
            stem = re.sub(r"\W+", "_", bare).strip("_")
            if stem:
                return stem[:_STEM_CHARACTERS]
        return "table"

    @property
    def labels(self) -> list[str]:
        """List the dimensions other than time."""
        return [name for name in self.dimensions if name not in self.times]

    def renamed(self, name: str) -> str:
        return self.rename.get(name, name)

    def dated_periods(self) -> list[Period]:
        """Return the periods of the finest grain that can be read, where their labels name days."""
        labelled = [(grain, sorted(self.columns[name].labels)) for name, grain in self.times.items()]
        if self.period_headers.grain:
            labelled.append((self.period_headers.grain, self.period_headers.names))
        for grain, labels in sorted(labelled, key=lambda pair: GRAINS.index(pair[0])):
            try:
                periods = parse_periods(labels, grain, Time(zone="UTC"), "")
            except Refused:
                continue
            return [period for period in set(periods) if period.days]
        return []


def find_period_headers(names: Collection[str]) -> PeriodHeaders:
    """Find two or more headers that name periods of one grain. Those that name days count before those that do not."""
    tests: list[Callable[[str, str], bool]] = [looks_like_period]
    # Beside P50 or P90, P10 is a quantile and not a fiscal month.
    if not any(_QUANTILE_HEADER.fullmatch(fold(name)) for name in names):
        tests.append(is_period_header)
    for is_period in tests:
        headers = {}
        for grain in GRAINS:
            headers[grain] = [name for name in names if is_period(name, grain)]
        # Weeks lose a draw, so that 2027-03 is March.
        best = max(GRAINS, key=lambda grain: (len(headers[grain]), grain != "week"))
        if len(headers[best]) > 1:
            coarser = grain_of_days(headers[best]) if best == "date" else None
            return PeriodHeaders(coarser or best, headers[best])
    return PeriodHeaders(None, [])
