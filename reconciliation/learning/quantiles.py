"""Quantiles of a table's rows, from the errors that the plan would have made on past snapshots."""

from dataclasses import dataclass, fields
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, Hashes, Ints, sums
from reconciliation.compute.arrays.by_hash import ByHash
from reconciliation.output.intervals import Intervals

LEAST_PERIODS = 3
_FLOOR = 0.1  # of the mean actual
_ROWS_PER_KNOT, _MOST_KNOTS = 1500, 8
_BORROWED_PERIODS = 6  # so many periods' worth of its table's spread go into a series' own
_MOST_STRETCH = 1.5  # beyond the longest lead that history has
_GUESSED_ERROR = 0.2  # of a forecast, beside that of a count


@dataclass(frozen=True)
class Outcomes:
    """Past rows of one table, in its own measure."""

    snapshot: Ints
    last: Ints  # of the period
    series: Hashes
    base: Floats
    value: Floats
    actual: Floats

    def take(self, rows: Flags) -> "Outcomes":
        return Outcomes(*(getattr(self, one.name)[rows] for one in fields(self)))

    @staticmethod
    def joined(parts: list["Outcomes"]) -> "Outcomes":
        return Outcomes(*(np.concatenate([getattr(part, one.name) for part in parts]) for one in fields(Outcomes)))

    @property
    def periods(self) -> int:
        return len(np.unique(self.last))


class Stretch(NamedTuple):
    """How errors grow with the days from the snapshot to a period's end."""

    middle: float = 0.0
    slope: float = 0.0
    longest: float = 0.0

    def at(self, leads: Ints) -> Floats:
        most = _MOST_STRETCH * (1 + self.slope * (self.longest - self.middle))
        return np.clip(1 + self.slope * (leads - self.middle), 0.25, most)


class Calibration(NamedTuple):
    intervals: Intervals
    stretch: Stretch
    spread: ByHash  # of each series, over that of its table


def guessed(levels: list[float]) -> Intervals:
    """Without history: a normal error, with the variance of a count and a share of the forecast."""
    roots, normal = np.array([0, 1, 2, 4, 7, 12, 25, 100, 1e16]), [NormalDist().inv_cdf(level) for level in levels]
    return Intervals(0.1, roots, np.outer(normal, np.hypot(1, _GUESSED_ERROR * roots)))


def calibrated(past: Outcomes, levels: list[float], by_series: bool) -> Calibration:
    floor = _FLOOR * float(abs(past.actual).mean() or abs(past.value).mean()) or 1e-9
    roots, leads = np.sqrt(abs(past.value) + floor), past.last - past.snapshot
    errors = (past.actual - past.value) / roots
    count = int(np.clip(len(errors) // _ROWS_PER_KNOT, 1, _MOST_KNOTS))
    edges = np.unique(np.quantile(roots, np.arange(1, count) / count))
    bucket = np.unique(np.searchsorted(edges, roots), return_inverse=True)[1]
    misses = abs(errors) / np.maximum(_means(bucket, abs(errors)), 1e-300)[bucket]
    stretch = _stretch(leads, misses)
    series, spread, others = series_spread(past, misses / stretch.at(leads))
    errors /= stretch.at(leads) * (others if by_series else 1)
    # A few errors understate the tails, and so do many from a few periods, since a period's rows miss together.
    wider = np.clip(0.5 + (np.array([0.5, *levels]) - 0.5) * (1 + 1 / (past.periods * len(series))), 0, 1)
    found = np.column_stack([np.quantile(errors[bucket == one], wider) for one in range(bucket.max() + 1)])
    distances = found[0] + (found[1:] - found[0]) * np.sqrt(1 + 1 / past.periods)
    kept = slice(None if by_series else 0)
    return Calibration(Intervals(floor, _means(bucket, roots), distances), stretch, ByHash(series[kept], spread[kept]))


def series_spread(past: Outcomes, misses: Floats) -> tuple[Hashes, Floats, Floats]:
    """The series in order, and the mean of each one's misses; and for each row, that mean without its own period."""
    series, of_row = np.unique(past.series, return_inverse=True)
    cell = np.unique(of_row.astype(np.int64) << 32 | past.last, return_inverse=True)[1]
    borrowed, mean = _BORROWED_PERIODS * len(cell) / (cell.max() + 1), float(misses.mean()) or 1.0
    total, count = sums(of_row, misses / mean, len(series)) + borrowed, np.bincount(of_row) + borrowed
    others = (total[of_row] - np.bincount(cell, misses / mean)[cell]) / (count[of_row] - np.bincount(cell)[cell])
    return series, total / count, others


def share_held(past: Outcomes, levels: list[float], by_series: bool, lower: float) -> float | None:
    """Of the last third of the snapshots' actuals, between the outer quantiles as the earlier errors gave them."""
    snapshots = np.unique(past.snapshot)
    split = snapshots[2 * len(snapshots) // 3]
    earlier, later = past.take(past.last < split), past.take(past.snapshot >= split)
    if earlier.periods < LEAST_PERIODS or len(levels) < 2:
        return None
    found = calibrated(earlier, [levels[0], levels[-1]], by_series)
    spread = found.spread.of(later.series, absent=1) * found.stretch.at(later.last - later.snapshot)
    _, low, high = found.intervals.around(later.value, spread, lower, np.inf)
    return float(np.mean((low <= later.actual) & (later.actual <= high)))


def _means(groups: Ints, values: Floats) -> Floats:
    return np.bincount(groups, values) / np.bincount(groups)


def _stretch(leads: Ints, misses: Floats) -> Stretch:
    centred = leads - leads.mean()
    slope = max((centred * misses).sum() / ((centred**2).sum() or 1), 0)
    return Stretch(float(leads.mean()), float(slope), float(leads.max()))
