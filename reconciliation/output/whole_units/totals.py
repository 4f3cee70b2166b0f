"""Finds each class's whole total, and hands the units out among its rows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.arrays.keys import narrow
from reconciliation.output.whole_units._change import make_change
from reconciliation.output.whole_units.network import rounded_flow
from reconciliation.output.whole_units.problem import Classes, Sums
from reconciliation.output.whole_units.repair import Repair

_MOST_SEARCHED_PACKS = 2000  # subclasses


def whole_totals(sums: Sums, classes: Classes) -> Floats:
    """Round the classes' totals as a flow, and mend the constraints that this misses."""
    totals = rounded_flow(sums, classes)
    if sums.shortfalls(totals).any():
        return Repair(sums, classes, totals).run()
    return totals


def with_packs_met(sums: Sums, classes: Classes, totals: Floats) -> Floats:
    """Mend the constraints that have packs. First each moves the classes that are its own, and then they search."""
    shortfalls = sums.shortfalls(totals)
    missed = np.flatnonzero(shortfalls)
    if not len(missed):
        return totals
    can_move = classes.lowest < classes.highest
    constraints_of_class = np.bincount(sums.matrix[np.flatnonzero(sums.is_exact)].indices, minlength=len(totals))
    own = sums.matrix[missed] @ sp.diags_array((can_move & (constraints_of_class == 1)).astype(float), format="csr")
    own.eliminate_zeros()
    totals = totals.copy()
    structure = narrow(own.indptr), narrow(own.indices), own.data.astype(np.int32)
    limits = classes.totals, classes.lowest, classes.highest
    make_change(*structure, shortfalls[missed], totals, *limits, narrow(classes.series), classes.series_errors(totals))

    # A constraint that shares no class has come as near as it can.
    shares_a_class = abs(sums.matrix) @ (can_move & (constraints_of_class > 1)) > 0
    crossed = replace(sums, is_exact=sums.is_exact & shares_a_class)
    if not crossed.shortfalls(totals).any():
        return totals
    # Single pieces alone make a network, which is quick to solve. A search among all packs is not.
    is_pack = abs(crossed.matrix[np.flatnonzero(crossed.is_exact)]).max(axis=0).toarray() > 1
    lowest, highest = np.where(is_pack, totals, (classes.lowest, classes.highest))
    totals = Repair(crossed, replace(classes, lowest=lowest, highest=highest), totals).run()
    return Repair(crossed, classes, totals).run() if len(totals) <= _MOST_SEARCHED_PACKS else totals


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
