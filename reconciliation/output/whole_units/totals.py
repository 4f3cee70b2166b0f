"""Finds each class's whole total, and hands the units out among its rows."""

from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.output.whole_units.network import rounded_flow
from reconciliation.output.whole_units.problem import Classes, Sums
from reconciliation.output.whole_units.repair import Repair


def whole_totals(sums: Sums, classes: Classes) -> Floats:
    """Round the classes' totals as a flow, and mend the constraints that this misses."""
    totals = rounded_flow(sums, classes)
    if sums.misses(totals).any():
        return Repair(sums, classes, totals).run()
    return totals


class Quota(NamedTuple):
    """The units that some rows get on top of their floors, by class."""

    classes: Ints  # in order
    ups: Floats  # how many rows are rounded up
    fractions: Floats  # the sum of what rounding down takes off
    open: Floats  # how many rows can go either way


class UnitDealer:
    """Hands a quota's units out to one group of its rows after another, and keeps count of what is left."""

    def __init__(self, quota: Quota) -> None:
        self._classes = quota.classes
        self._ups = np.array(quota.ups)
        self._fractions = np.array(quota.fractions)
        self._open_rows = np.array(quota.open)

    def give(self, classes: Ints, fractions: Floats, open_rows: Floats) -> Floats:
        """Return how many of the next rows go up, by class. Whatever that is off by goes to the rows after them.

        Say that 5 units are left for fractions of 4.8 in all, and that the next rows have 1.4 of those. The rest then
        need 3.4, so these get 5 − 3.4, rounded to 2.
        """
        places = np.searchsorted(self._classes, classes)
        self._fractions[places] -= fractions
        self._open_rows[places] -= open_rows
        left = self._ups[places]
        fair = (left - self._fractions[places]).round()
        fewest = np.maximum(left - self._open_rows[places], 0)  # the later rows can take no more than one each
        most = np.minimum(left, open_rows)
        ups = np.clip(fair, fewest, most)
        self._ups[places] -= ups
        return ups
