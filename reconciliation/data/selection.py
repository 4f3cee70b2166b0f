"""The classes that a `where` picks out."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Floats, sums
from reconciliation.compute.arrays.keys import positions
from reconciliation.data.coverage import Coverage, Entries
from reconciliation.data.periods.columns import NUMBERED
from reconciliation.data.periods.divisions import Division
from reconciliation.data.periods.weeks import weekday
from reconciliation.plan import GRAINS
from reconciliation.sources.periods.spellings import Period, iso, looks_like_period, parse_periods, with_year
from reconciliation.text import matched


def named_periods(coverage: Coverage, grain: str, where: Mapping[str, list[str]]) -> list[list[Period]]:
    """For each label, the periods that it can name. A month's number takes the year beside it, or else every year."""
    labels, place = where[grain], f"`where` on {coverage.table}"
    own = coverage.times[grain].periods if grain in coverage.times else {}
    years = where.get("year") or list(coverage.times["year"].periods if "year" in coverage.times else [])
    if grain not in NUMBERED or not years or any(label in own or looks_like_period(label, grain) for label in labels):
        return [[period] for period in parse_periods(labels, grain, coverage.time, place)]
    spelt = ([with_year(label, year, grain) for year in years] for label in labels)
    return [[parse_periods([label], grain, coverage.time, place)[0] for label in some] for some in spelt]


def division_for(coverage: Coverage, grain: str, periods: list[Period]) -> Division:
    """A table without weeks of its own is summed by those that are named."""
    division = coverage.division(grain)
    if grain == "week" and grain not in coverage.times and not division.fiscal:
        return Division(grain, weekday(periods[0].first or 1))
    return division


def period_shares(coverage: Coverage, division: Division, periods: list[Period]) -> Floats:
    """How much of each class lies in these periods."""
    wanted = [period.key for period in periods]
    if division.cuts and not coverage.times["week"].is_dated_by_part:
        # Both parts of a week go by the same date, and only `month` tells them apart.
        wanted += [iso(day) for period in periods for day in period.days if day in division.cuts]
    return _shares(coverage, coverage.entries([], [division]), wanted)


def _shares(coverage: Coverage, entries: Entries, wanted: list[str]) -> Floats:
    [(codes, own)] = entries.keys.columns.values()
    chosen = (positions(own, pa.array(wanted, pa.string())) >= 0)[codes]
    return sums(entries.classes, entries.shares * chosen, coverage.size)


def matching_labels(coverage: Coverage, column: str, labels: list[str]) -> dict[str, str | None]:
    """For each wanted label, the table's own: the same, or else the only one that is spelt nearly so."""
    own = coverage.labels[column].labels
    found = {label: label if at >= 0 else None for label, at in zip(labels, positions(pa.array(labels), own))}
    for label in (label for label, match in found.items() if match is None):
        similar = [candidate for candidate in own.to_pylist() if matched(candidate) == matched(label)]
        found[label] = similar[0] if len(similar) == 1 else None
    return found


def selected_shares(coverage: Coverage, where: Mapping[str, list[str]]) -> Floats:
    """How much of each class matches: all or nothing, but for a week that lies partly in a named month."""
    shares = np.ones(coverage.size)
    for column, labels in where.items():
        if column in GRAINS:
            periods = [period for some in named_periods(coverage, column, where) for period in some]
            found = period_shares(coverage, division_for(coverage, column, periods), periods)
            shares = np.minimum(shares, found)  # a month lies within its year, so their shares do not multiply
        else:
            wanted = list(filter(None, matching_labels(coverage, column, labels).values()))
            shares *= _shares(coverage, coverage.entries([column]), wanted)
    return shares
