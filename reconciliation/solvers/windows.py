"""Which coarse bins a refinement opens, and how finely it cuts their rows.

A class's window is the coarse bins around its shadow price. Their rows go into fine bins by the leading bits of their
breakpoints' distance from that price, so bins narrow towards it. A bin's error grows with its rows' variance, so the
few large rows near the price keep more bits, and mostly end up alone, which is exact.
"""

from dataclasses import dataclass

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, Ints, sums
from reconciliation.compute.arrays.bins import MANTISSA, Bins, coarse_ranks

FINE_BINS = 400_000  # about how many a pass makes for a table
_REACH = 1.3  # bins within this factor of a shadow price are opened, since it will move a little
_NEAR = 1 / 8  # of the shadow price; beyond that, rows keep no bit but the first
_FEWEST_BITS = 2


@dataclass(frozen=True)
class Window:
    """By class, the first and last coarse rank that is opened."""

    first: Ints
    last: Ints

    @staticmethod
    def closed(classes: int) -> "Window":
        return Window(np.full(classes, 2**15 - 1, np.int16), np.full(classes, -(2**15), np.int16))

    def opens(self, coarse: Bins) -> Flags:
        first, last = self.first[coarse.owner], self.last[coarse.owner]
        return np.logical_or.reduce([(first <= ranks) & (ranks <= last) for ranks in coarse.ranks])

    def where(self, chosen: Flags, other: "Window") -> "Window":
        return Window(np.where(chosen, self.first, other.first), np.where(chosen, self.last, other.last))


@dataclass(frozen=True)
class Cuts:
    """By class, what one pass does. The window of a class that it leaves alone is closed."""

    first: Ints
    last: Ints
    centre: Floats
    near: Floats
    bits: Ints  # that a near row keeps
    large: Floats  # the variance from which it keeps `large_bits` instead
    large_bits: Ints

    @property
    def chosen(self) -> Flags:
        return self.first <= self.last


def widen(before: Window, coarse: Bins, shadow_price: Floats, uncertain: Flags) -> tuple[Window, Cuts]:
    """Open the bins around the shadow prices. No window narrows, so passes cannot cycle.

    The first pass takes every class that could become uncertain as the prices move. Later ones take those that are.
    """
    classes = len(shadow_price)
    inner, outer = coarse_ranks(shadow_price / _REACH), coarse_ranks(shadow_price * _REACH)
    wider = Window(
        np.minimum(np.minimum(inner, outer), before.first), np.maximum(np.maximum(inner, outer), before.last)
    )
    opened, chosen = wider.opens(coarse), uncertain.copy()
    if (before.first > before.last).all():
        chosen[coarse.owner[opened & (coarse.count > 1)]] = True
    cut = np.flatnonzero(opened & chosen[coarse.owner])
    rows, variance = (sums(coarse.owner[cut], figure[cut], classes) for figure in (coarse.count, coarse.rows.variance))
    share = FINE_BINS / max(chosen.sum(), 1)
    exact = (rows <= share) | (rows.sum() <= FINE_BINS)
    # A class's rows spread over about log2(rows) powers of two, on each side of the price.
    bits = np.clip(np.log2(share / (2 * np.log2(rows + 2))), _FEWEST_BITS, MANTISSA)
    # Large rows are too few to fill their bins, until classes grow far past their share.
    large_bits = np.clip(np.log2(32 * share * FINE_BINS / max(rows.sum(), 1)), bits + 1, MANTISSA)
    active = wider.where(chosen, Window.closed(classes))
    return wider.where(chosen, before), Cuts(
        active.first,
        active.last,
        centre=shadow_price,
        near=np.where(exact, np.inf, _NEAR * abs(shadow_price)),
        bits=np.where(exact, MANTISSA, bits).astype(np.int16),
        large=2 * variance / np.maximum(rows, 1),
        large_bits=np.where(exact, MANTISSA, large_bits).astype(np.int16),
    )
