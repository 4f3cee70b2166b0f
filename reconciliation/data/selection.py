"""Finds the classes that a `where` picks out, and how much of each.

With `where: {group: Rugs, month: 2027-03}`, Rugs in the week of 22 March count in full, and Rugs in the week of
29 March count by 3/7.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Floats, sums
from reconciliation.compute.arrays.keys import positions
from reconciliation.data.coverage import Coverage
from reconciliation.data.entries import Entries
from reconciliation.data.periods.columns import NUMBERED
from reconciliation.data.periods.divisions import Division
from reconciliation.data.periods.spans import lies_outside
from reconciliation.data.periods.weeks import weekday
from reconciliation.plan import GRAINS
from reconciliation.sources.periods.spellings import Period, iso, names_a_period, parse_periods, with_year
from reconciliation.text import matched, shown


def selected_shares(coverage: Coverage, where: Mapping[str, list[str]]) -> Floats:
    """Give the share of each class that matches: all or nothing, but for a week that lies partly in a named month."""
    shares = np.ones(coverage.size)
    for column, labels in where.items():
        if column in GRAINS:
            periods = [period for of_label in named_periods(coverage, column, where) for period in of_label]
            in_periods = period_shares(coverage, division_for(coverage, column, periods), periods)
            shares = np.minimum(shares, in_periods)  # a month lies within its year, so their shares do not multiply
        else:
            wanted = [label for label in matching_labels(coverage, column, labels).values() if label]
            shares *= _shares_with_labels(coverage.entries([column]), wanted, coverage.size)
    return shares


def periods_of(where: Mapping[str, list[str]]) -> dict[str, list[str]]:
    return {column: labels for column, labels in where.items() if column in GRAINS}


def named_periods(coverage: Coverage, grain: str, where: Mapping[str, list[str]]) -> list[list[Period]]:
    """List the periods that each label can name. A month's number takes the year beside it, or else every year."""
    labels = where[grain]
    place = f"`where` on {coverage.table}"
    years = where.get("year") or _period_keys(coverage, "year")
    known = _period_keys(coverage, grain)
    needs_year = grain in NUMBERED and bool(years)
    if not needs_year or any(label in known or names_a_period(label, grain, coverage.time) for label in labels):
        return [[period] for period in parse_periods(labels, grain, coverage.time, place)]

    def in_year(label: str, year: str) -> Period:
        return parse_periods([with_year(label, year, grain, coverage.time, place)], grain, coverage.time, place)[0]

    named = []
    for label in labels:
        named.append([in_year(label, year) for year in years])
    return named


def _period_keys(coverage: Coverage, grain: str) -> list[str]:
    return list(coverage.times[grain].periods) if grain in coverage.times else []


def division_for(coverage: Coverage, grain: str, periods: list[Period]) -> Division:
    """Say what the named periods mean for the table. One without weeks of its own is summed by those that are named."""
    division = coverage.division(grain)
    if grain == "week" and grain not in coverage.times and not division.fiscal:
        return Division(grain, weekday(periods[0].first or 1))
    return division


def period_shares(coverage: Coverage, division: Division, periods: list[Period]) -> Floats:
    """Give the share of each class that lies in these periods."""
    wanted = [period.key for period in periods]
    if division.cuts and not coverage.times["week"].is_dated_by_part:
        # Both parts of a week go by the same date, and only `month` tells them apart.
        for period in periods:
            wanted += [iso(day) for day in period.days if day in division.cuts]
    return _shares_with_labels(coverage.entries([], [division]), wanted, coverage.size)


def _shares_with_labels(entries: Entries, wanted: list[str], classes: int) -> Floats:
    """Add up, for each class, the shares of its entries that have a wanted label in their only column."""
    [column] = entries.keys.columns.values()
    is_wanted = positions(column.labels, pa.array(wanted, pa.string())) >= 0
    return sums(entries.classes, entries.shares * is_wanted[column.codes], classes)


def matching_labels(coverage: Coverage, column: str, labels: list[str]) -> dict[str, str | None]:
    """Find the table's label for each wanted one: the same, or else the only one that is spelt nearly so."""
    table_labels = coverage.labels[column].labels
    matches: dict[str, str | None] = {}
    for label, position in zip(labels, positions(pa.array(labels), table_labels)):
        if position >= 0:
            matches[label] = label
            continue
        similar = [candidate for candidate in table_labels.to_pylist() if matched(candidate) == matched(label)]
        matches[label] = similar[0] if len(similar) == 1 else None
    return matches


class NamedPeriod(NamedTuple):
    """One label of a time column under `where`. A month's number can name that month in several years."""

    grain: str
    label: str
    periods: list[Period]
    has_rows: bool

    def in_words(self) -> str:
        return f"`{self.grain}` {shown(self.label)}"


def days_before_horizon(coverage: Coverage, named: list[NamedPeriod]) -> list[int]:
    """List the days before the table's first that all time columns of a `where` name.

    In a table from March 2027 to February 2028, the month 2 names only the February that it has.
    """
    span = coverage.span()
    if span is None or not named:
        return []
    by_grain: dict[str, set[int]] = {label.grain: set() for label in named}
    for label in named:
        for period in label.periods:
            if period.days and not (label.has_rows and lies_outside(period, span)):
                by_grain[label.grain].update(range(period.days[0], min(period.days[-1] + 1, span[0])))
    return sorted(set.intersection(*by_grain.values()))


def periods_by_label(
    coverage: Coverage, grain: str, where: Mapping[str, list[str]], shares: Floats
) -> list[NamedPeriod]:
    spelt = named_periods(coverage, grain, where)
    division = division_for(coverage, grain, spelt[0])
    # The table or its calendar can give a label other days than its spelling does.
    known = dict(coverage.times[grain].periods) if grain in coverage.times else {}
    known |= division.fiscal.periods if division.fiscal else {}
    named = []
    for label, periods in zip(where[grain], spelt):
        meant = [known.get(period.key, period) for period in periods]
        has_rows = bool((period_shares(coverage, division, meant) * shares).any())
        named.append(NamedPeriod(grain, label, meant, has_rows))
    return named
