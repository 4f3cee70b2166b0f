"""Decides where a pass should summarise the classes of a table with factors, and how many rows it should keep."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, Ints
from reconciliation.compute.arrays.moments import Kept, Moments, Probe
from reconciliation.limits import Limits

_LEAN_PASSES = 2  # after which the rows that a bound stops are added up too
_FULL_STRIDE_PASSES = 2  # after which a class that swings takes shorter strides
_EASY_PASSES = 4  # after which each one keeps twice as many
_STRIDE_GROWTH = 1.5
_LEAST_RADIUS = 1e-9  # of a price


@dataclass(frozen=True, eq=False)
class FactorTable:
    """A table whose rows have factors, as the survey found it."""

    columns: Ints  # of B, by class and measure
    counts: Floats  # of rows, by class
    unbounded: Moments

    @cached_property
    def typical(self) -> Floats:
        """Return each class's root mean square factor in each measure."""
        squares = self.unbounded.gram.diagonal(axis1=1, axis2=2)
        return np.sqrt(np.divide(squares, squares[:, :1], out=np.ones(squares.shape), where=squares > 0))

    def probed(
        self,
        before: Moments,
        prices: Floats,
        chosen: Flags,
        passes: int,
        summarise: Callable[[Probe], tuple[Floats, Floats, Kept]],
        limits: Limits,
    ) -> Moments:
        """Run a pass, and return the summary with the chosen classes summarised again at or toward these prices."""
        step = prices - before.reference
        stride = self._stride(before, step, passes)
        reference = np.where(stride[:, None] == 1, prices, before.reference + stride[:, None] * step)
        radius = self._radius(prices, step)
        stays_kept = ~chosen[before.kept.owner]
        budget = _row_budget(len(chosen), passes, limits)
        rows_to_keep = max(budget - np.count_nonzero(stays_kept), budget / 4)
        share = rows_to_keep / self.counts[chosen].sum()

        sums, clearance, kept = summarise(Probe(chosen, reference, radius, share, adds_stopped=passes > _LEAN_PASSES))
        return Moments(
            reference=_by_class(chosen, reference, before.reference),
            radius=_by_class(chosen, radius, before.radius),
            sums=_by_class(chosen, sums, before.sums),
            clearance=_by_class(chosen, clearance, before.clearance),
            kept=Kept.joined([before.kept.take(stays_kept), kept]),
            stride=_by_class(chosen, stride, before.stride),
            step=_by_class(chosen, step, before.step),
        )

    def _stride(self, before: Moments, step: Floats, passes: int) -> Floats:
        """Return the share of its step that each class's reference takes.

        Between two bounds a class can answer like an S, and full steps would swing across it for ever. So a step that
        takes back over half of the last one, as -3 does after +4, halves the stride.
        """
        along_last_step = (step * before.step * self.typical**2).sum(axis=1)
        last_step_squared = (before.step * before.step * self.typical**2).sum(axis=1)
        swings = (along_last_step < -last_step_squared / 2) & (passes > _FULL_STRIDE_PASSES)
        return np.where(swings, before.stride / 2, np.minimum(_STRIDE_GROWTH * before.stride, 1))

    def _radius(self, prices: Floats, step: Floats) -> Floats:
        """Guess how far each price may yet move: about as far as a typical row's price has just moved."""
        reach = ((abs(step) + _LEAST_RADIUS * abs(prices)) * self.typical).sum(axis=1, keepdims=True)
        least_reach = _LEAST_RADIUS * reach.max() or 1.0
        return np.maximum(reach, least_reach) / self.typical


def _row_budget(classes: int, passes: int, limits: Limits) -> float:
    """Return about how many of a table's rows are kept after so many passes."""
    for_classes = limits.kept_rows_per_class * classes
    doublings = max(passes - _EASY_PASSES, 0)
    return min(max(limits.kept_rows, for_classes) * 2**doublings, max(limits.most_kept_rows, for_classes))


def _by_class(chosen: Flags, new: Floats, old: Floats) -> Floats:
    """Take the chosen classes from `new` and the others from `old`. The first axis of both goes by class."""
    return np.where(chosen, new.T, old.T).T.copy()
