"""Finds the past errors that tell nothing of the teams, and that learning therefore leaves out.

A miss is the error over the smaller of forecast and actual, so that selling nothing is as far off as selling ten times
as much. A series' usual figure is a geometric mean, which a few wild ones hardly raise.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, Ints, sums

_WILD = 15.0  # times the usual miss: eight standard deviations of normal errors, since real ones have longer tails
_SHIFTED = 6.0  # times the usual step: four and a half
_AGREED = 1 / 3  # of an error: teams that were closer to each other than this have made it together
_LEAST_MISS = 0.01
_OF_SERIES = 0.1  # of its mean forecast is added to the smaller one, which can be zero
_OF_TABLE = 0.01  # the same, since a series' forecasts can all be zero
_PRIOR_PERIODS = 3  # so many periods' worth of its table's usual figure go into that of a series


@dataclass(frozen=True, eq=False)
class Misses:
    """Past forecasts beside their actuals."""

    base: Floats
    actual: Floats
    series: Ints
    series_table: Ints  # by series
    overlap: float  # the number of forecasts for each period

    def are_wild(self) -> Flags:
        """Flag those out of all proportion to their series' others, as after a stock-out or one huge order.

        If a series usually misses by 4%, a week is wild from 60% on.
        """
        return abs(self._relative) > _WILD * self._usual(self._relative, self._is_telling)[self.series]

    def are_shifted(self, last: Ints, disagreement: Floats) -> Flags:
        """Flag the misses that a steady series shares with a table tied to it, but not with other series.

        Say that a group's miss changes by 1% from week to week, that two teams agree on 300, and that 200 are sold
        week after week. Then its actuals more likely lack a SKU than that both teams overlook it. `last` has each
        period's last day, in order, and `disagreement` is `Outline.disagreement`.
        """
        steps = self._steps(last)
        usual_step = self._usual(steps, self._is_telling & ~np.isnan(steps))[self.series]
        # The steadier half tells what all series share. The median miss of slow movers says nothing of that.
        common = np.median(self._relative[usual_step <= np.median(usual_step)])
        shift = np.minimum(abs(self._relative), abs(self._relative - common))
        return (shift > _SHIFTED * usual_step) & (disagreement < _AGREED * abs(self.base - self.actual))

    @cached_property
    def _relative(self) -> Floats:
        forecast, count = abs(self.base), len(self.series_table)
        rows, volume = np.bincount(self.series, minlength=count), sums(self.series, forecast, count)
        floor = _OF_SERIES * volume / np.maximum(rows, 1) + _OF_TABLE * self._table_means(volume, rows) + 1e-30
        return (self.base - self.actual) / (np.minimum(forecast, abs(self.actual)) + floor[self.series])

    @cached_property
    def _is_telling(self) -> Flags:
        """A slow mover's many zeros say nothing of how far it misses when it sells."""
        return (self.base != 0) | (self.actual != 0)

    def _steps(self, last: Ints) -> Floats:
        """Give each miss's change since its series' last period, or NaN in the first."""
        steps, previous = np.empty(len(last)), np.full(len(self.series_table), np.nan)
        starts = np.flatnonzero(np.diff(last, prepend=0)).tolist()
        for period in map(slice, starts, [*starts[1:], None]):
            steps[period] = self._relative[period] - previous[self.series[period]]
            previous[self.series[period]] = self._relative[period]
        return steps

    def _usual(self, figures: Floats, is_counted: Flags) -> Floats:
        """Give each series' geometric mean of some figures' sizes, drawn toward its table's. Without any it is 1."""
        logs, count = np.log(np.fmax(abs(figures), _LEAST_MISS)), len(self.series_table)
        totals, counts = sums(self.series, logs * is_counted, count), sums(self.series, is_counted, count)
        prior_rows = _PRIOR_PERIODS * self.overlap
        return np.exp((totals + prior_rows * self._table_means(totals, counts)) / (counts + prior_rows))

    def _table_means(self, totals: Floats, counts: Floats | Ints) -> Floats:
        """Give each series the mean over all rows of its table, from totals and counts by series."""
        tables = int(self.series_table.max(initial=0)) + 1
        by_table = sums(self.series_table, totals, tables) / np.maximum(sums(self.series_table, counts, tables), 1)
        return by_table[self.series_table]
