"""A table's quantiles, as distances from each row's value."""

from dataclasses import dataclass

import numpy as np

from reconciliation.arrays import Floats


@dataclass(frozen=True)
class Intervals:
    floor: float  # added to a value, so that a row of zero has some spread too
    knots: Floats  # logarithms of that sum, in order
    distances: Floats  # by quantile and knot, over the root of that sum

    def around(self, values: Floats, spread: Floats | float) -> Floats:
        """By quantile and row, without bounds."""
        sizes = abs(values) + self.floor
        at, deviation = np.log(sizes), np.sqrt(sizes) * spread
        distances = np.array([np.interp(at, self.knots, own) for own in self.distances])
        return values + deviation * np.maximum.accumulate(distances)  # rounding must not put them out of order
