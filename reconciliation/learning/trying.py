"""Tries the quantiles out on the last third of the past snapshots, with the earlier errors alone."""

from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Floats, sums
from reconciliation.learning.chance import share_beyond_chance
from reconciliation.learning.quantiles import LEAST_PERIODS, Outcomes, calibrated
from reconciliation.output.band import moved_with
from reconciliation.output.team_quantiles import mixed

_EVEN = 0.5
_BAND_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)


class Trial(NamedTuple):
    band_share: float  # how far the quantiles should go toward the team's own
    held: float | None  # the share of the actuals between the outer quantiles, or None if too little tells


def try_out(past: Outcomes, levels: list[float], by_series: bool, lower: float, has_band: bool) -> Trial:
    snapshots = np.unique(past.snapshot)
    first_later = snapshots[2 * len(snapshots) // 3]
    earlier, later = past.take(past.last < first_later), past.take(past.snapshot >= first_later)
    if earlier.periods < LEAST_PERIODS:
        return Trial(_EVEN if has_band else 0.0, None)
    calibration = calibrated(earlier, levels, by_series)
    scale = calibration.series_scale.of(later.series, absent=1) * calibration.stretch.at(later.leads)
    quantiles, band_share = calibration.intervals.around(later.value, scale, lower, np.inf), 0.0
    if has_band:
        teams = np.maximum(moved_with(later.band.T, later.base, later.value), lower)
        band_share = _best_band_share(later, levels, quantiles, teams)
        quantiles = mixed(quantiles, teams, band_share)
    held = float(np.mean((quantiles[0] <= later.actual) & (later.actual <= quantiles[-1])))
    return Trial(band_share, held if len(levels) > 1 else None)


def _best_band_share(later: Outcomes, levels: list[float], own: Floats, teams: Floats) -> float:
    """Start from an even mix, and go toward the one with the least pinball loss as far as its gain is beyond chance."""
    periods, period = np.unique(later.last, return_inverse=True)
    by_level = np.array(levels)[:, None]
    losses = {}
    for share in _BAND_SHARES:
        over = later.actual - mixed(own, teams, share)
        losses[share] = sums(period, np.maximum(by_level * over, (by_level - 1) * over).sum(axis=0), len(periods))
    best = min(losses, key=lambda share: losses[share].sum())
    return _EVEN + (best - _EVEN) * share_beyond_chance(losses[_EVEN] - losses[best], later.overlap)
