"""Each class's whole total, and each part's share of it."""

from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.output.whole_units.network import rounded_flow
from reconciliation.output.whole_units.problem import Classes, Sums
from reconciliation.output.whole_units.repair import Repair


def whole_totals(sums: Sums, classes: Classes) -> Floats:
    totals = rounded_flow(sums, classes)
    if sums.misses(totals).any():
        Repair(sums, classes, totals).run()
    return totals


class Quota(NamedTuple):
    """By class, for some rows."""

    classes: Ints  # in order
    ups: Floats  # how many are rounded up
    fractions: Floats  # the sum of what rounding down takes off
    open: Floats  # how many can go either way

    def give(self, classes: Ints, fractions: Floats, open_rows: Floats) -> Floats:
        """Take out the share of some of the rows. Whatever that is off by goes to the next."""
        at = np.searchsorted(self.classes, classes)
        self.fractions[at] -= fractions
        self.open[at] -= open_rows
        left = self.ups[at]
        ups = np.clip(
            (left - self.fractions[at]).round(), np.maximum(left - self.open[at], 0), np.minimum(left, open_rows)
        )
        self.ups[at] -= ups
        return ups
