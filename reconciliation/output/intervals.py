"""A table's quantiles, as distances from each row's value."""

from dataclasses import dataclass

import numpy as np

from reconciliation.compute.arrays import Floats
from reconciliation.compute.arrays.buffers import batch_array
from reconciliation.output._intervals import fill_quantiles


@dataclass(frozen=True)
class Intervals:
    floor: float  # added to a value, so that a row of zero has some spread too
    knots: Floats  # roots of that sum, in order, between which the distances are linear
    distances: Floats  # by quantile and knot, over that root

    def around(
        self, values: Floats, spread: Floats, lower: Floats | float, upper: Floats | float, is_whole: bool = False
    ) -> Floats:
        """The values, and then a row for each quantile."""
        height = 1 + len(self.distances)
        found = batch_array(height * len(values), values.dtype).reshape(height, len(values))
        bounds = (np.ceil(lower), np.floor(upper)) if is_whole else (lower, upper)
        lowers, uppers = (np.broadcast_to(np.asarray(one, np.float64), len(values)) for one in bounds)
        found[0] = values
        fill_quantiles(found[0], spread, lowers, uppers, is_whole, self.floor, self.knots, self.distances, found[1:])
        return found
