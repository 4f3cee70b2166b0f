"""Summaries of classes: rows with nearby breakpoints are added up into bins, and each bin acts as one row.

A bin answers a shadow price exactly as its rows would, unless the price lies among their breakpoints. The survey's
coarse bins are cut at powers of two. `windows` says how later passes cut fine ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, Ints, sums
from reconciliation.compute.arrays._bins import NAME_WIDTH, RANK_WIDTH, BinSums
from reconciliation.compute.arrays.rows import Rows, is_bounded

MANTISSA = 52
_MAGNITUDE_BITS = np.int64(2**63 - 1)


def _mirrored(bits: Ints) -> Ints:
    return bits ^ ((bits >> 63) & _MAGNITUDE_BITS)


def coarse_ranks(values: Floats) -> Ints:
    """Integers in the order of the values, one for each sign and power of two."""
    return (_mirrored(values.view(np.int64)) >> MANTISSA).astype(np.int16)


def _edges(ranks: Ints) -> tuple[Floats, Floats]:
    """The lowest and highest value of each coarse rank."""
    low = ranks.astype(np.int64) << MANTISSA
    with np.errstate(invalid="ignore"):
        first, last = (_mirrored(bits).view(np.float64) for bits in (low, low + (2**MANTISSA - 1)))
        return np.fmin(first, last), np.fmax(first, last)  # the rank of an infinity has NaN for its other edge


@dataclass(frozen=True)
class Bins:
    keys: Ints  # the class, then a name within it
    count: Floats
    rows: Rows
    spans: Sequence[Floats] = ()  # of fine bins: the lowest and the highest breakpoint, for each side in turn

    def __len__(self) -> int:
        return len(self.keys)

    @staticmethod
    def of(running: BinSums) -> "Bins":
        keys, (count, base, variance, *rest) = running.export()
        lower = rest.pop(0) if running.lower is None else running.lower
        upper = rest.pop(0) if running.upper is None else running.upper
        return Bins(keys, count, Rows(base, variance, lower, upper), rest)

    @staticmethod
    def joined(parts: Sequence["Bins"]) -> "Bins":
        keys, count = np.concatenate([one.keys for one in parts]), np.concatenate([one.count for one in parts])
        spans = [np.concatenate(ends) for ends in zip(*(one.spans for one in parts))]
        return Bins(keys, count, Rows.joined([one.rows for one in parts]), spans)

    def add_to(self, running: BinSums) -> None:
        bounds = [bound for bound in (self.rows.lower, self.rows.upper) if isinstance(bound, np.ndarray)]
        running.merge(self.keys, [self.count, self.rows.base, self.rows.variance, *bounds, *self.spans])

    @cached_property
    def owner(self) -> Ints:
        return (self.keys >> NAME_WIDTH).astype(np.int32)

    @cached_property
    def ranks(self) -> list[Ints]:
        """Of coarse bins, for each side: the lower bound and, where there is one, the upper."""
        fields = (self.keys >> side * RANK_WIDTH for side in range(1 + is_bounded(self.rows.upper)))
        return [(field & (2**RANK_WIDTH - 1)).astype(np.int16) - 2 ** (RANK_WIDTH - 1) for field in fields]

    def take(self, bins: Ints | Flags) -> "Bins":
        return Bins(self.keys[bins], self.count[bins], self.rows.take(bins), [span[bins] for span in self.spans])

    def renumbered(self, classes: Ints) -> "Bins":
        return replace(self, keys=classes.astype(np.int64)[self.owner] << NAME_WIDTH | self.keys & (2**NAME_WIDTH - 1))

    def as_rows(self) -> Rows:
        """Each bin as one row. A bound that all rows share is stored once, and here multiplied out."""
        lower, upper = (
            bound * self.count if np.ndim(bound) == 0 and is_bounded(bound) and bound else bound
            for bound in (self.rows.lower, self.rows.upper)
        )
        return Rows(self.rows.base, self.rows.variance, lower, upper)

    def error_bound(self, shadow_price: Floats) -> Floats:
        """For each class, the most by which its bins' total can differ from its rows' total."""
        total, price = np.zeros(len(shadow_price)), shadow_price[self.owner]
        for side in range(1 + is_bounded(self.rows.upper)):
            if self.spans:
                low, high = self.spans[2 * side : 2 * side + 2]
                among = np.flatnonzero((low < price) & (price < high) & (self.count > 1))
                low, high = low[among], high[among]
            else:
                among = np.flatnonzero((self.ranks[side] == coarse_ranks(shadow_price)[self.owner]) & (self.count > 1))
                low, high = _edges(self.ranks[side][among])
            reach = np.minimum(price[among] - low, high - price[among])
            total += sums(self.owner[among], self.rows.variance[among] * reach, len(shadow_price))
        return total

    def to_arrays(self) -> dict[str, Any]:
        return {"keys": self.keys, "count": self.count, **vars(self.rows), "spans": np.array(self.spans)}

    @staticmethod
    def from_arrays(arrays: dict[str, Floats]) -> "Bins":
        return Bins(arrays["keys"], arrays["count"], Rows.from_arrays(arrays), list(arrays["spans"]))
