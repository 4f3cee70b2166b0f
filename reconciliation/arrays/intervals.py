"""A table's quantiles, as distances from each row's value."""

from dataclasses import dataclass

import numpy as np

from reconciliation.arrays import Floats
from reconciliation.arrays._intervals import fill_quantiles
from reconciliation.arrays.buffers import batch_array


@dataclass(frozen=True)
class Intervals:
    floor: float  # added to a value, so that a row of zero has some spread too
    knots: Floats  # roots of that sum, in order, between which the distances are linear
    distances: Floats  # by quantile and knot, over that root

    def around(self, values: Floats, spread: Floats) -> Floats:
        """By quantile and row, without bounds."""
        found = batch_array(len(self.distances) * len(values), np.float64).reshape(len(self.distances), -1)
        fill_quantiles(values, spread, self.floor, self.knots, self.distances, found)
        return found
