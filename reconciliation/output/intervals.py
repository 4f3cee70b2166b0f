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

    def around(self, values: Floats, scale: Floats, lower: Floats | float, upper: Floats | float) -> Floats:
        """Return the quantiles by level and row. `scale` multiplies each row's distances."""
        lower_by_row = np.broadcast_to(np.asarray(lower, np.float64), len(values))
        upper_by_row = np.broadcast_to(np.asarray(upper, np.float64), len(values))
        shape = len(self.distances), len(values)
        quantiles = batch_array(shape[0] * shape[1], values.dtype).reshape(shape)
        values = np.ascontiguousarray(values)
        fill_quantiles(values, scale, lower_by_row, upper_by_row, self.floor, self.knots, self.distances, quantiles)
        return quantiles
