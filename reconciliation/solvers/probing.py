"""Where a pass should summarise the classes of a table with factors, and how many of their rows it should keep."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, Ints
from reconciliation.compute.arrays.moments import Kept, Moments, Probe

KEPT_ROWS = 200_000  # about how many the first pass keeps of a table
_ROWS_PER_CLASS = 2  # or so many, where that is more
MOST_KEPT_ROWS = 4_000_000
_LEAN_PASSES = 2  # after which the rows that a bound stops are added up too
_EASY_PASSES = 4  # after which each one keeps twice as many
_LEAST_RADIUS = 1e-9  # of a price


@dataclass(frozen=True)
class FactorTable:
    columns: Ints  # of B, by class and measure
    counts: Floats  # of rows, by class
    unbounded: Moments

    @cached_property
    def typical(self) -> Floats:
        """Each class's root mean square factor in each measure."""
        squares = self.unbounded.gram.diagonal(axis1=1, axis2=2)
        return np.sqrt(np.divide(squares, squares[:, :1], out=np.ones(squares.shape), where=squares > 0))

    def probed(
        self,
        before: Moments,
        prices: Floats,
        chosen: Flags,
        passes: int,
        summarise: Callable[[Probe], tuple[Floats, Floats, Kept]],
    ) -> Moments:
        """The summary, with the chosen classes summarised again at or toward these prices."""
        step = prices - before.reference
        # Between two bounds a class can answer like an S, and full steps would swing across it for ever.
        turn, last = ((one * before.step * self.typical**2).sum(axis=1) for one in (step, before.step))
        swings = (turn < -last / 2) & (passes > 2)
        stride = np.where(swings, before.stride / 2, np.minimum(1.5 * before.stride, 1))
        reference = np.where(stride[:, None] == 1, prices, before.reference + stride[:, None] * step)
        reach = ((abs(step) + _LEAST_RADIUS * abs(prices)) * self.typical).sum(axis=1, keepdims=True)
        radius = np.maximum(reach, _LEAST_RADIUS * reach.max() or 1.0) / self.typical
        budget = min(
            max(KEPT_ROWS, _ROWS_PER_CLASS * len(chosen)) * 2 ** max(passes - _EASY_PASSES, 0),
            max(MOST_KEPT_ROWS, _ROWS_PER_CLASS * len(chosen)),
        )
        room = max(budget - np.count_nonzero(~chosen[before.kept.owner]), budget / 4)
        share = room / self.counts[chosen].sum()
        sums, clearance, kept = summarise(Probe(chosen, reference, radius, share, passes > _LEAN_PASSES))
        fresh = {
            "reference": reference,
            "radius": radius,
            "sums": sums,
            "clearance": clearance,
            "stride": stride,
            "step": step,
        }
        merged = {name: np.where(chosen, new.T, getattr(before, name).T).T.copy() for name, new in fresh.items()}
        return replace(before, **merged, kept=Kept.joined([before.kept.take(~chosen[before.kept.owner]), kept]))
