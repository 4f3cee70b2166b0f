"""What the solver knows of a swept table.

In the problem that it is given, each margin is a table of its own with a row for each class, and *links* say that the
margins add up alike. That problem is a relaxation: its conflicts are real, and its Newton steps are a good guess.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.arrays.moments import Moments
from reconciliation.compute.arrays.rows import Rows
from reconciliation.solvers.extension import Extension, equivalent_rows


class SummedMargin(NamedTuple):
    columns: Ints  # of B, by class and measure
    rows: Rows  # the sums of each class
    moments: Floats  # empty unless the rows have factors

    def stand_ins(self) -> tuple[Rows, Ints, list[Extension]]:
        """Give rows that answer prices as the classes do while no bound stops a row, with their columns."""
        if not len(self.moments):
            return self.rows, self.columns[:, 0], []
        moments = Moments.unbounded(self.moments)
        totals = moments.sums[:, :, -1].ravel()
        held = Rows(totals, np.zeros(len(totals)), -np.inf, np.inf)
        return held, self.columns.ravel(), equivalent_rows(moments, moments.gram, self.columns)


class Change(NamedTuple):
    """A change of the prices, for which a sweep is to give what the totals fall by."""

    prices: Floats
    softness: float  # the share of its variance by which a row still moves although a bound has stopped it


class SweptTable(Protocol):
    rows: int
    sweeps: int  # so far

    @property
    def margins(self) -> Sequence[SummedMargin]: ...

    def sweep(self, prices: Floats, change: Change | None, smoothing: float) -> tuple[Floats, Floats]:
        """Give the rows' totals at these prices, and the own variance of those that no bound stops.

        With `change`, give what the totals fall by for that change of the prices. All go by column of B.
        `smoothing` is the weight of a barrier, which rounds the corner where a row meets a bound.
        """

    def loaded(self) -> Extension | None:
        """Give every row as a class of its own, or None if the memory does not hold them."""
