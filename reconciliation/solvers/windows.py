"""Decides which coarse bins a refinement opens, and how finely it cuts their rows.

A class's window is the coarse bins around its shadow price. Their rows go into fine bins by the leading bits of their
breakpoints' distance from that price, so bins narrow towards it. A bin's error grows with its rows' variance, so the
few large rows near the price keep more bits, and mostly end up alone, which is exact.

For example, the price 7 may move to between 5.4 and 9.1, so it opens the coarse bins [4, 8) and [8, 16). With two bits,
the distances from 0.25 to 0.5 fall into four bins, and so do those from 0.125 to 0.25. Beyond 7/8, a bin spans a whole
power of two.
"""

from dataclasses import dataclass

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, Ints, sums
from reconciliation.compute.arrays.bins import MANTISSA, Bins, coarse_ranks

_REACH = 1.3  # bins within this ratio of a shadow price are opened, since it will move a little
_NEAR = 1 / 8  # of the shadow price; beyond that, rows keep no bit but the first
_FEWEST_BITS = 2
_LARGE = 2  # times its class's mean variance makes a row large
_LARGE_ROW_BINS = 32  # times a class's share, where there are as many rows as bins


@dataclass(frozen=True, eq=False)
class Window:
    """The first and last coarse rank that is opened, by class."""

    first: Ints
    last: Ints

    @staticmethod
    def closed(classes: int) -> "Window":
        """Return windows that open nothing, since they end before they begin."""
        ranks = np.iinfo(np.int16)
        return Window(np.full(classes, ranks.max, np.int16), np.full(classes, ranks.min, np.int16))

    def opens(self, coarse: Bins) -> Flags:
        """Flag the bins whose rank for either bound is in their class's window."""
        first = self.first[coarse.owner]
        last = self.last[coarse.owner]
        return np.logical_or.reduce([(first <= ranks) & (ranks <= last) for ranks in coarse.ranks])

    def where(self, chosen: Flags, other: "Window") -> "Window":
        """Return these windows for the chosen classes, and the other's for the rest."""
        return Window(np.where(chosen, self.first, other.first), np.where(chosen, self.last, other.last))


@dataclass(frozen=True, eq=False)
class Cuts:
    """What one pass does, by class. The window of a class that it leaves alone is closed."""

    first: Ints
    last: Ints
    centre: Floats  # the shadow price
    near: Floats  # the distance from it up to which a row is near
    bits: Ints  # that a near row keeps
    large: Floats  # the variance from which it keeps `large_bits` instead
    large_bits: Ints

    @property
    def chosen(self) -> Flags:
        return self.first <= self.last


def widen(before: Window, coarse: Bins, shadow_price: Floats, uncertain: Flags, fine_bins: int) -> tuple[Window, Cuts]:
    """Return the windows with the bins around the shadow prices opened, and cuts that make about `fine_bins` of them.

    No window narrows, so passes cannot cycle. The first pass takes every class that could become uncertain as the
    prices move. Later ones take those that are.
    """
    classes = len(shadow_price)
    wider = _including(before, shadow_price)
    is_opened = wider.opens(coarse)
    owner, chosen = coarse.owner, uncertain.copy()
    is_first_pass = (before.first > before.last).all()
    if is_first_pass:
        chosen[owner[is_opened & (coarse.count > 1)]] = True

    cut_bins = np.flatnonzero(is_opened & chosen[owner])
    rows = sums(owner[cut_bins], coarse.count[cut_bins], classes)
    variance = sums(owner[cut_bins], coarse.rows.variance[cut_bins], classes)
    bins_per_class = fine_bins / max(chosen.sum(), 1)
    is_exact = (rows <= bins_per_class) | (rows.sum() <= fine_bins)  # each row can have a bin to itself
    # A class's rows lie in about log2(rows) powers of two, on each side of the price.
    bits = np.clip(np.log2(bins_per_class / (2 * np.log2(rows + 2))), _FEWEST_BITS, MANTISSA)
    # Large rows are too few to fill their bins, until classes grow far past their share.
    large_row_bins = _LARGE_ROW_BINS * bins_per_class * fine_bins / max(rows.sum(), 1)
    large_bits = np.clip(np.log2(large_row_bins), bits + 1, MANTISSA)

    active = wider.where(chosen, Window.closed(classes))
    cuts = Cuts(
        active.first,
        active.last,
        centre=shadow_price,
        near=np.where(is_exact, np.inf, _NEAR * abs(shadow_price)),
        bits=np.where(is_exact, MANTISSA, bits).astype(np.int16),
        large=_LARGE * variance / np.maximum(rows, 1),
        large_bits=np.where(is_exact, MANTISSA, large_bits).astype(np.int16),
    )
    return wider.where(chosen, before), cuts


def _including(window: Window, shadow_price: Floats) -> Window:
    """Return the windows, widened to take in all that is within reach of the shadow prices."""
    toward_zero = coarse_ranks(shadow_price / _REACH)
    away_from_zero = coarse_ranks(shadow_price * _REACH)
    first = np.minimum(toward_zero, away_from_zero)
    last = np.maximum(toward_zero, away_from_zero)
    return Window(np.minimum(first, window.first), np.maximum(last, window.last))
