"""Calibrates the quantiles of a table's rows on the errors that the plan would have made on past snapshots.

Each past error is divided by the root of its row's size, by a trend in its lead, and by its series' scale. The
quantiles of what is left are taken in bands of size. A new row multiplies them by its own root, trend and scale again.
"""

from dataclasses import dataclass, fields
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, Hashes, Ints, sums
from reconciliation.compute.arrays.by_hash import ByHash
from reconciliation.output.intervals import Intervals

LEAST_PERIODS = 3
_FLOOR = 0.1  # of the mean actual
_LEAST_FLOOR = 1e-9  # where all is zero
_ROWS_PER_BAND = 1500
_MOST_BANDS = 8
_PRIOR_PERIODS = 6  # so many periods' worth of its table's misses go into a series' scale
_LEAST_STRETCH = 0.25
_MOST_STRETCH = 1.5  # beyond the longest lead that history has

# Without history.
_GUESSED_ERROR = 0.2  # of a forecast, beside that of a count
_GUESSED_FLOOR = 0.1
_GUESSED_KNOTS = (0, 1, 2, 4, 7, 12, 25, 100, 1e16)


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Past rows of one table, in its own measure."""

    snapshot: Ints  # its day
    last: Ints  # day of the period
    series: Hashes
    base: Floats
    value: Floats  # that the plan would have given
    actual: Floats

    def take(self, rows: Flags) -> "Outcomes":
        return Outcomes(*(getattr(self, column.name)[rows] for column in fields(self)))

    @staticmethod
    def joined(parts: list["Outcomes"]) -> "Outcomes":
        columns = []
        for column in fields(Outcomes):
            columns.append(np.concatenate([getattr(part, column.name) for part in parts]))
        return Outcomes(*columns)

    @property
    def periods(self) -> int:
        """Count the distinct periods."""
        return len(np.unique(self.last))

    @property
    def leads(self) -> Ints:
        """Return the days from each row's snapshot to the end of its period."""
        return self.last - self.snapshot


class Stretch(NamedTuple):
    """How errors grow with the lead: along a straight line, which is 1 at the mean lead."""

    middle: float = 0.0
    slope: float = 0.0
    longest: float = 0.0

    def at(self, leads: Ints) -> Floats:
        """Return the ratio of the errors at these leads to those at the mean lead."""
        most = _MOST_STRETCH * (1 + self.slope * (self.longest - self.middle))
        return np.clip(1 + self.slope * (leads - self.middle), _LEAST_STRETCH, most)


class Calibration(NamedTuple):
    """All that gives a table's rows their quantiles."""

    intervals: Intervals
    stretch: Stretch
    series_scale: ByHash  # each series' mean miss, over that of its table


class SeriesScales(NamedTuple):
    """How far each series misses, over how far its table does."""

    series: Hashes  # in order
    scale: Floats
    without_own_period: Floats  # by row: its series' scale, from the other periods alone


def guessed(levels: list[float]) -> Intervals:
    """Return intervals without history: a normal error, with the variance of a count and a share of the forecast."""
    roots = np.array(_GUESSED_KNOTS)
    normal_quantiles = [NormalDist().inv_cdf(level) for level in levels]
    return Intervals(_GUESSED_FLOOR, roots, np.outer(normal_quantiles, np.hypot(1, _GUESSED_ERROR * roots)))


def calibrated(past: Outcomes, levels: list[float], by_series: bool) -> Calibration:
    """Fit the quantiles at these levels to past rows. With `by_series`, each series gets a scale of its own."""
    typical_size = float(abs(past.actual).mean() or abs(past.value).mean())
    floor = _FLOOR * typical_size or _LEAST_FLOOR
    roots = np.sqrt(abs(past.value) + floor)
    errors = (past.actual - past.value) / roots
    band = _size_bands(roots)
    misses = abs(errors) / np.maximum(_means(band, abs(errors)), 1e-300)[band]

    leads = past.leads
    stretch = _fit_stretch(leads, misses)
    row_stretch = stretch.at(leads)
    scales = series_scales(past, misses / row_stretch)
    if by_series:
        errors /= row_stretch * scales.without_own_period
        series_scale = ByHash(scales.series, scales.scale)
    else:
        errors /= row_stretch
        series_scale = ByHash(scales.series[:0], scales.scale[:0])

    distances = _distances(errors, band, levels, past.periods, len(scales.series))
    return Calibration(Intervals(floor, _means(band, roots), distances), stretch, series_scale)


def _size_bands(roots: Floats) -> Ints:
    """Number the rows by their size, in bands of about equally many. No number is left unused."""
    count = int(np.clip(len(roots) // _ROWS_PER_BAND, 1, _MOST_BANDS))
    edges = np.unique(np.quantile(roots, np.arange(1, count) / count))
    _, band = np.unique(np.searchsorted(edges, roots), return_inverse=True)
    return band


def _distances(errors: Floats, band: Ints, levels: list[float], periods: int, series: int) -> Floats:
    """Return the errors' quantiles by level and band, moved a little away from the median.

    A few errors understate the tails, and so do many from a few periods, since a period's rows miss together.
    """
    median_and_levels = np.array([0.5, *levels])
    wider_levels = np.clip(0.5 + (median_and_levels - 0.5) * (1 + 1 / (periods * series)), 0, 1)
    by_band = [np.quantile(errors[band == number], wider_levels) for number in range(band.max() + 1)]
    quantiles = np.column_stack(by_band)
    median = quantiles[0]
    return median + (quantiles[1:] - median) * np.sqrt(1 + 1 / periods)


def series_scales(past: Outcomes, misses: Floats) -> SeriesScales:
    """Return the mean of each series' misses over that of all, drawn toward 1.

    A series that has missed by twice the mean in six periods gets (6 × 2 + 6 × 1) / (6 + 6) = 1.5.
    """
    series, series_of_row = np.unique(past.series, return_inverse=True)
    _, cell = np.unique((series_of_row.astype(np.int64) << 32) | past.last, return_inverse=True)  # series and period
    prior_rows = _PRIOR_PERIODS * len(cell) / (cell.max() + 1)
    relative_misses = misses / (float(misses.mean()) or 1.0)
    total = sums(series_of_row, relative_misses, len(series)) + prior_rows
    count = np.bincount(series_of_row) + prior_rows
    total_elsewhere = total[series_of_row] - np.bincount(cell, relative_misses)[cell]
    count_elsewhere = count[series_of_row] - np.bincount(cell)[cell]
    return SeriesScales(series, total / count, total_elsewhere / count_elsewhere)


def share_covered(past: Outcomes, levels: list[float], by_series: bool, lower: float) -> float | None:
    """Return the share of the latest actuals that lay between the outer quantiles, as the earlier errors gave them.

    The latest are those of the last third of the snapshots. The result is None if there is too little to tell.
    """
    snapshots = np.unique(past.snapshot)
    first_later = snapshots[2 * len(snapshots) // 3]
    earlier = past.take(past.last < first_later)
    later = past.take(past.snapshot >= first_later)
    if earlier.periods < LEAST_PERIODS or len(levels) < 2:
        return None
    calibration = calibrated(earlier, [levels[0], levels[-1]], by_series)
    scale = calibration.series_scale.of(later.series, absent=1) * calibration.stretch.at(later.leads)
    _, low, high = calibration.intervals.around(later.value, scale, lower, np.inf)
    return float(np.mean((low <= later.actual) & (later.actual <= high)))


def _means(groups: Ints, values: Floats) -> Floats:
    return np.bincount(groups, values) / np.bincount(groups)


def _fit_stretch(leads: Ints, misses: Floats) -> Stretch:
    """Fit a line to the misses by least squares. It may not fall with the lead."""
    centred = leads - leads.mean()
    slope = (centred * misses).sum() / ((centred**2).sum() or 1)
    return Stretch(middle=float(leads.mean()), slope=float(max(slope, 0)), longest=float(leads.max()))
