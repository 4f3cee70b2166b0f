"""Rows that are missing inside a series. A tie puts a period's whole demand on the rows that are left."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from reconciliation.compute.arrays import Floats, Hashes
from reconciliation.compute.arrays.keys import Keys
from reconciliation.data.coverage import Coverage
from reconciliation.data.over_time import is_summed
from reconciliation.data.periods.weeks import weekday
from reconciliation.data.survey import Survey
from reconciliation.remarks import ReviewWarning
from reconciliation.review.evidence import Evidence
from reconciliation.review.sibling_search import SiblingFinder
from reconciliation.sources.periods.spellings import Period, period_of
from reconciliation.text import counted, listed, sample_keys

# A table that is less full than this is sparse on purpose. The lower share applies if few of its series have gaps.
_NEARLY_FULL = 0.9
_MOSTLY_FULL = 0.7
_LONGEST_HOLIDAY = 2  # days on which nothing at all is forecast


@dataclass(frozen=True, eq=False)
class _Grid:
    """A table's classes, with a row for each series of them and a column for each period, in order of time."""

    series: Keys
    periods: list[Period]
    counts: Floats  # of the table's rows in each cell
    members: Hashes  # equal for cells whose rows have the same labels, such as the same SKUs


def check_gaps(evidence: Evidence) -> Iterator[ReviewWarning]:
    for table, coverage in evidence.coverages.items():
        grain = coverage.grain
        if grain is None or not coverage.is_dated:
            continue
        if coverage.layout.merged:
            continue  # its tie reports each row that is lacking
        pairings = [tie.pairing for tie, _ in evidence.sides_of(table) if tie.tied.any()]
        if all(pairing.unmatched == "zero" for pairing in pairings):
            continue  # nothing is tied, or the plan says that absent rows are no demand
        by_own_grain = [pairing for pairing in pairings if pairing.grain == grain]
        is_tied_by_class = any(set(coverage.whole_labels) <= set(pairing.labels) for pairing in by_own_grain)
        yield from _check_series(evidence.surveys[table], coverage, grain, is_tied_by_class)
        if not by_own_grain:
            yield from _check_periods(coverage, grain)


def _check_series(survey: Survey, coverage: Coverage, grain: str, is_tied_by_class: bool) -> Iterator[ReviewWarning]:
    grid = _lay_out_grid(survey, coverage, grain)
    if grid is None:
        return
    expected = _expected_rows(grid)
    if grain == "date":
        expected = _without_closing_times(expected, grid)
    closed_days = coverage.time.closed_days
    is_open = [not period.days or not closed_days.issuperset(period.days) for period in grid.periods]
    missing = np.maximum(expected - grid.counts, 0) * is_open
    if _is_sparse(grid, missing):
        return
    if _rows_come_and_go(grid, missing):  # then only an empty cell is a gap
        missing = np.where(grid.counts == 0, missing, 0)
    if is_tied_by_class:  # such a tie reports an empty cell itself
        missing = np.where(grid.counts > 0, missing, 0)
    if missing.any():
        yield _series_warning(coverage, grain, grid, missing)


def _lay_out_grid(survey: Survey, coverage: Coverage, grain: str) -> _Grid | None:
    """Give None if the table has too few periods to have a gap, or if its grid would be mostly empty."""
    series_columns = [key for key in coverage.whole_labels if key in coverage.layout.class_columns]
    series_numbers, series = survey.keys.select(series_columns).distinct()
    time_column = coverage.times_of_day or coverage.times[grain]
    periods = time_column.each() if coverage.times_of_day else coverage.own_periods()
    if len(periods) < 3 or series.size * len(periods) > 4 * coverage.size:
        return None
    in_order = sorted(range(len(periods)), key=lambda code: (periods[code].first or 0, periods[code].key))
    cells = (series_numbers, np.argsort(in_order)[time_column.keys.codes])
    counts = np.zeros((series.size, len(periods)))
    members = np.zeros(counts.shape, np.uint64)
    np.add.at(counts, cells, survey.counts)
    np.add.at(members, cells, survey.gathered_by(SiblingFinder).members)
    return _Grid(series, [periods[code] for code in in_order], counts, members)


def _expected_rows(grid: _Grid) -> Floats:
    """Find how many rows each cell should have, going by the fullest cells before and after it.

    A group with 5, 4 and 5 SKUs in three weeks lacks a row in the second, if the first and the third have the same
    SKUs. If they do not, one SKU has ended and another has begun, and no row is expected. An empty cell is a gap in
    either case.
    """
    most_before, members_before = _fullest_so_far(grid.counts, grid.members)
    most_after, members_after = _fullest_so_far(grid.counts[:, ::-1], grid.members[:, ::-1])
    goes_on = members_before == members_after[:, ::-1]
    return np.where(goes_on | (grid.counts == 0), np.minimum(most_before, most_after[:, ::-1]), 0)


def _fullest_so_far(counts: Floats, members: Hashes) -> tuple[Floats, Hashes]:
    """For each cell, give the most rows in it or to its left, and the members of the nearest cell with as many."""
    most = np.maximum.accumulate(counts, axis=1)
    nearest = np.maximum.accumulate(np.where(counts == most, np.arange(counts.shape[1]), 0), axis=1)
    return most, np.take_along_axis(members, nearest, axis=1)


def _without_closing_times(expected: Floats, grid: _Grid) -> Floats:
    """Expect no more rows than a series ever has at that time of the week: one store can be closed on Sundays."""
    expected = expected.copy()
    times_of_week = np.array([_time_of_week(period) for period in grid.periods])
    for time_of_week in set(times_of_week):
        alike = times_of_week == time_of_week
        if alike.sum() > 1:
            most = grid.counts[:, alike].max(axis=1, keepdims=True)
            expected[:, alike] = np.minimum(expected[:, alike], most)
    return expected


def _time_of_week(period: Period) -> str:
    time_of_day = period.key[len("YYYY-MM-DD") :]
    return f"{weekday(period.days[0])}{time_of_day}"


def _is_sparse(grid: _Grid, missing: Floats) -> bool:
    fullness = 1 - missing.sum() / (grid.counts.sum() + missing.sum())
    few_have_gaps = grid.series.size > 1 and missing.any(axis=1).mean() <= 0.5
    return fullness < (_MOSTLY_FULL if few_have_gaps else _NEARLY_FULL)


def _rows_come_and_go(grid: _Grid, missing: Floats) -> bool:
    """Say whether most full cells differ in members from their neighbours, as where a team leaves out its zeros."""
    is_full = (grid.counts > 0) & (missing == 0)
    are_both_full = is_full[:, 1:] & is_full[:, :-1]
    is_steady = (grid.members[:, 1:] == grid.members[:, :-1])[are_both_full]
    return is_steady.sum() < len(is_steady) / 2


def _series_warning(coverage: Coverage, grain: str, grid: _Grid, missing: Floats) -> ReviewWarning:
    series_numbers, period_numbers = np.nonzero(missing)
    samples = []
    for series, period_number in zip(grid.series.records(series_numbers[:3]), period_numbers):
        cell = {**series, grain: grid.periods[period_number].key}
        samples.append({coverage.layout.name_of(key): label for key, label in cell.items()})
    text = (
        f"{coverage.table} lacks {counted(int(missing.sum()), 'row')} inside series that go on before and after: "
        f"{sample_keys(samples, len(series_numbers))}. A tie puts their demand on the rows that are left. Add them, "
        "with 0 if no demand is expected."
    )
    return ReviewWarning(kind="gaps", tables=[coverage.table], text=text)


def _check_periods(coverage: Coverage, grain: str) -> Iterator[ReviewWarning]:
    """Warn of periods that every series lacks, as when one file of a table is lost."""
    if coverage.apparent_grain != grain or coverage.fiscal:
        return
    periods = [period for period in coverage.own_periods() if period.days]
    absent = _absent_periods(coverage, grain, periods)
    if absent and len(periods) >= _MOSTLY_FULL * (len(periods) + len(absent)):
        outcome = "A tie puts their demand on the rows that are left. Add them, with 0 if no demand is expected"
        if not is_summed(coverage):
            outcome = "A longer period that needs one of them is left untied. Add them"
        text = (
            f"{coverage.table} has no rows at all for `{coverage.layout.name_of(grain)}` {listed(absent)}. {outcome}, "
            "or list their days under `time: {closed: [...]}` if the business is shut."
        )
        yield ReviewWarning(kind="gaps", tables=[coverage.table], text=text)


def _absent_periods(coverage: Coverage, grain: str, periods: Sequence[Period]) -> list[str]:
    """Name the periods that lie between these, other than holidays and closed days or weekdays."""
    spans = sorted((period.days[0], period.days[-1]) for period in periods)
    absent: list[str] = []
    for (_, last_day), (next_day, _) in pairwise(spans):
        days = coverage.open_days_between(last_day, next_day)
        if len(days) > _LONGEST_HOLIDAY:
            week_start = coverage.week_start() or 0
            absent += dict.fromkeys(period_of(day, grain, week_start, coverage.time.year_start).key for day in days)
    return absent
