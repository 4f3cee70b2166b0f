"""Constraints that hold a sum between two ends, and not at one value."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Floats, Ints


class Caps(NamedTuple):
    constraints: Ints
    least: Floats
    most: Floats

    @staticmethod
    def of(caps: Sequence[tuple[int, float | None, float | None]] = ()) -> "Caps":
        return Caps(
            np.array([constraint for constraint, _, _ in caps], int),
            np.array([-np.inf if least is None else least for _, least, _ in caps]),
            np.array([np.inf if most is None else most for _, _, most in caps]),
        )

    def ends(self, rhs: Floats) -> tuple[Floats, Floats]:
        """The least and the most that each constraint, cap or not, may sum to."""
        if not len(self.constraints):
            return rhs, rhs
        least, most = rhs.copy(), rhs.copy()
        least[self.constraints], most[self.constraints] = self.least, self.most
        return least, most
