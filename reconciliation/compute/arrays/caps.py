"""Lists the constraints that keep a sum between two ends, and not at one value."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Floats, Ints


class Caps(NamedTuple):
    """The numbers of the constraints that are caps, with their ends. An open end is infinite."""

    constraints: Ints
    least: Floats
    most: Floats

    @staticmethod
    def of(caps: Sequence[tuple[int, float | None, float | None]] = ()) -> "Caps":
        """Collect caps from each one's constraint, least and most. None is an open end."""
        return Caps(
            constraints=np.array([constraint for constraint, _, _ in caps], int),
            least=np.array([-np.inf if least is None else least for _, least, _ in caps]),
            most=np.array([np.inf if most is None else most for _, _, most in caps]),
        )

    def ends(self, rhs: Floats) -> tuple[Floats, Floats]:
        """Return the least and the most that each constraint, cap or not, may sum to."""
        if not len(self.constraints):
            return rhs, rhs
        least = rhs.copy()
        least[self.constraints] = self.least
        most = rhs.copy()
        most[self.constraints] = self.most
        return least, most
