"""Calibrates the quantiles of a table's rows on the errors that the plan would have made on past snapshots.

Each past error is divided by a power of its row's size, by a trend in its lead, and by its series' scale. The quantiles
of what is left are taken in groups of size. A new row multiplies them by its own size, trend and scale again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from itertools import product
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, Hashes, Ints, sums
from reconciliation.compute.arrays.by_hash import ByHash
from reconciliation.learning.chance import share_beyond_chance
from reconciliation.learning.wild import Misses
from reconciliation.output.intervals import Intervals

LEAST_PERIODS = 3
_POWERS = (0.5, 0.625, 0.75, 0.875, 1.0)  # of a row's size: the errors of counts have the first, and shares the last
_FLOORS = (0.1, 0.01, 0.001)  # of the mean actual
_LEAST_FLOOR = 1e-9  # where all is zero
_ROWS_FOR_POWER = 20_000
_MOST_SLOW = 0.8  # of the rows
_KNOT_RATIO = 2.5  # of neighbouring roots; straight lines between those miss any of the powers by 3% at most
_ROWS_PER_GROUP = 1500
_LEAST_ROWS_APART = 150
_MOST_GROUPS = 8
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
    unit: Floats  # the table's own factor
    band: Floats  # by row and level: the team's own quantiles, if any table has a band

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
    def overlap(self) -> float:
        """Return how many snapshots have forecast each period, on average."""
        return len(np.unique((self.snapshot.astype(np.int64) << 32) | self.last)) / self.periods

    def usual_in_unit_of_actuals(self) -> "Outcomes":
        """Restate the forecasts and the sales in the unit of the actuals, and leave out the team's wild misses."""
        restated = replace(self, base=self.base * self.unit, actual=self.actual * self.unit)
        return restated.take(~restated.are_wild(restated.base))

    def are_slow(self) -> Flags:
        """Flag the smallest rows, twice as many as have sold nothing."""
        share = min(2 * np.mean(self.actual == 0), _MOST_SLOW)
        return abs(self.value) < np.quantile(abs(self.value), share)

    def are_wild(self, forecast: Floats) -> Flags:
        hashes, series = np.unique(self.series, return_inverse=True)
        return Misses(forecast, self.actual, series, np.zeros(len(hashes), np.int32), self.overlap).are_wild()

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
    is_usual = ~past.are_wild(past.value)
    power, floor = _fit_power(past.take(is_usual))
    sizes = abs(past.value) + floor
    errors = (past.actual - past.value) / sizes**power
    size_group = _size_groups(sizes, past.are_slow())
    usual_miss = sums(size_group, abs(errors) * is_usual, size_group.max() + 1) / np.bincount(size_group)
    misses = abs(errors) / np.maximum(usual_miss, 1e-300)[size_group]
    misses[~is_usual] = 1  # they count in the tails, but widen neither their lead nor their series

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

    distances = _distances(past, errors, size_group, levels, len(scales.series))
    return Calibration(_as_intervals(power, floor, np.sqrt(sizes), size_group, distances), stretch, series_scale)


def _fit_power(past: Outcomes) -> tuple[float, float]:
    """Choose the power and the floor under which the errors are likeliest."""
    typical_size = float(abs(past.actual).mean() or abs(past.value).mean())
    floors = [share * typical_size or _LEAST_FLOOR for share in _FLOORS]
    if len(past.last) > _ROWS_FOR_POWER:
        past = past.take(past.series <= np.quantile(past.series, _ROWS_FOR_POWER / len(past.last), method="higher"))
    past = past.take((past.actual != 0) | (past.value != 0))
    if (past.actual == past.value).all():
        return _POWERS[0], floors[0]
    # Rows that mostly sell nothing miss by about their size, whatever the power. They only tell the floor.
    selling = past.take(~past.are_slow())
    power, _ = _likeliest(selling if (selling.actual != selling.value).any() else past, _POWERS, floors)
    return _likeliest(past, [power], floors)


def _likeliest(past: Outcomes, powers: Sequence[float], floors: Sequence[float]) -> tuple[float, float]:
    """Take the errors to follow Laplace's law, with a scale for each series."""
    misses = abs(past.actual - past.value)
    _, series = np.unique(past.series, return_inverse=True)
    prior_rows, rows = _PRIOR_PERIODS * past.overlap, np.bincount(series)

    def unlikelihood(choice: tuple[float, float]) -> float:
        power, floor = choice
        sizes = (abs(past.value) + floor) ** power
        relative = misses / sizes
        scale = ((np.bincount(series, relative) + prior_rows * relative.mean()) / (rows + prior_rows))[series]
        return float((np.log(sizes * scale) + relative / scale).sum())

    return min(product(powers, floors), key=unlikelihood)


def _as_intervals(power: float, floor: float, roots: Floats, size_group: Ints, distances: Floats) -> Intervals:
    """Restate each group's distances in units of the root, with further knots if the errors grow faster than that."""
    centres = np.bincount(size_group, roots) / np.bincount(size_group)
    if power == 0.5:
        return Intervals(floor, centres, distances)
    count = np.log(roots.max() / np.sqrt(floor)) / np.log(_KNOT_RATIO) + 3  # a new row can be larger than any so far
    knots = np.union1d(centres, np.sqrt(floor) * _KNOT_RATIO ** np.arange(count))
    at_knots = np.array([np.interp(knots, centres, by_group) for by_group in distances])
    return Intervals(floor, knots, at_knots * knots ** (2 * power - 1))


def _size_groups(sizes: Floats, is_slow: Flags) -> Ints:
    """Number the rows by their size, in groups of about equally many. No number is left unused.

    Slow movers get groups of their own, since their errors have another shape.
    """
    are_apart = min(is_slow.sum(), (~is_slow).sum()) >= _LEAST_ROWS_APART
    edges: list[float] = []
    for part in (sizes[is_slow], sizes[~is_slow]) if are_apart else (sizes,):
        count = int(np.clip(len(part) // _ROWS_PER_GROUP, 1, _MOST_GROUPS))
        edges += np.quantile(part, np.arange(1, count + 1) / count).tolist()
    _, size_group = np.unique(np.searchsorted(edges, sizes), return_inverse=True)
    return size_group


def _distances(past: Outcomes, errors: Floats, size_group: Ints, levels: list[float], series: int) -> Floats:
    """Return the errors' quantiles by level and group, moved a little away from the median.

    A few errors understate the tails, and so do many from a few periods, since a period's rows miss together. The
    median leaves the plan only as far as the periods agree on the side.
    """
    periods, overlap, by_group = past.periods, past.overlap, []
    # A few series' errors run on from period to period, and so tell less than their number suggests.
    widening = np.sqrt(1 + max(overlap / np.sqrt(series), 1) / periods)
    wider_levels = np.clip(0.5 + (np.array([0.5, *levels]) - 0.5) * (1 + 1 / (periods * series)), 0, 1)
    for number in range(size_group.max() + 1):
        rows = size_group == number
        median, *quantiles = np.quantile(errors[rows], wider_levels)
        _, period = np.unique(past.last[rows], return_inverse=True)
        agreement = share_beyond_chance(np.bincount(period, np.sign(errors[rows])) / np.bincount(period), overlap)
        by_group.append(agreement * median + (np.array(quantiles) - median) * widening)
    return np.column_stack(by_group)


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


def _fit_stretch(leads: Ints, misses: Floats) -> Stretch:
    """Fit a line to the misses by least squares. It may not fall with the lead."""
    centred = leads - leads.mean()
    slope = (centred * misses).sum() / ((centred**2).sum() or 1)
    return Stretch(middle=float(leads.mean()), slope=float(max(slope, 0)), longest=float(leads.max()))
