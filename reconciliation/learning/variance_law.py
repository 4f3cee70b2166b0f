"""How a series' variance follows from its volume."""

from dataclasses import dataclass

import numpy as np

from reconciliation.compute.arrays import Floats, Ints, sums

_LEAST_VOLUME = 0.01  # of its table's mean
_PRIOR_POWER = 1.5  # of volume, which variance is taken to follow until the errors say otherwise


@dataclass(frozen=True, eq=False)
class VarianceLaw:
    """Variance as a power of volume, with a level for each table."""

    levels: Floats
    least_volume: Floats  # by table; it is added to each volume
    power: float

    def variance(self, table: Ints | int, volume: Floats) -> Floats:
        return self.levels[table] * (volume + self.least_volume[table]) ** self.power


def fit_variance_law(table: Ints, volumes: Floats, squares: Floats, counts: Ints, tables: int) -> VarianceLaw:
    """Fit the law to each series' sums of forecasts and of squared errors, where it has any errors.

    A table without any gets the geometric mean of the others' levels.
    """
    has_errors = counts > 0
    table = table[has_errors]
    volume = volumes[has_errors] / counts[has_errors]
    variance = squares[has_errors] / counts[has_errors]
    series_in_table = np.bincount(table, minlength=tables)

    def table_means(values: Floats) -> Floats:
        return sums(table, values, tables) / np.maximum(series_in_table, 1)

    mean_volume = table_means(volume)
    smallest_mean = mean_volume[mean_volume > 0].min(initial=1)
    least_volume = _LEAST_VOLUME * np.where(mean_volume > 0, mean_volume, smallest_mean)
    volume = volume + least_volume[table]

    # The power is the slope of log variance on log volume within the tables, with one point's worth of the prior.
    log_volume = np.log(volume)
    log_volume -= table_means(log_volume)[table]
    slope = ((log_volume * np.log(variance)).sum() + _PRIOR_POWER) / ((log_volume * log_volume).sum() + 1)
    power = float(np.clip(slope, 1, 2))

    is_fitted = series_in_table > 0
    fitted_levels = sums(table, variance, tables)[is_fitted] / sums(table, volume**power, tables)[is_fitted]
    levels = np.full(tables, np.exp(np.log(fitted_levels).mean()))
    levels[is_fitted] = fitted_levels
    return VarianceLaw(levels, least_volume, power)
