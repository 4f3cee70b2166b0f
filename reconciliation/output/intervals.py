"""Gives a table's quantiles, as distances from each row's value."""

from dataclasses import dataclass

import numpy as np

from reconciliation.compute.arrays import Floats
from reconciliation.compute.arrays.buffers import batch_array
from reconciliation.output._intervals import fill_quantiles


@dataclass(frozen=True, eq=False)
class Intervals:
    """How far each quantile lies from a value, in units of √(|value| + floor). Releases store the fields by name.

    With the floor 1, the value 8 has the root 3. A distance of -0.5 at that root puts the quantile at 8 − 1.5.
    """

    floor: float  # added to a value, so that a row of zero has an interval too
    knots: Floats  # roots of that sum, in order, between which the distances are linear
    distances: Floats  # by quantile and knot, over that root

    def around(
        self, values: Floats, scale: Floats, lower: Floats | float, upper: Floats | float, is_whole: bool = False
    ) -> Floats:
        """Return the values, and below them a line for each quantile. `scale` multiplies each row's distances."""
        if is_whole:
            lower = np.ceil(lower)
            upper = np.floor(upper)
        lower_by_row = np.broadcast_to(np.asarray(lower, np.float64), len(values))
        upper_by_row = np.broadcast_to(np.asarray(upper, np.float64), len(values))
        height = 1 + len(self.distances)
        result = batch_array(height * len(values), values.dtype).reshape(height, len(values))
        result[0] = values
        fill_quantiles(
            result[0], scale, lower_by_row, upper_by_row, is_whole, self.floor, self.knots, self.distances, result[1:]
        )
        return result
