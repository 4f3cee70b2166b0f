"""Summarises classes: rows with nearby breakpoints are added up into bins, and each bin acts as one row.

A row's breakpoint is the shadow price at which it reaches a bound. A bin answers a shadow price exactly as its rows
would, unless the price lies among their breakpoints. The survey's coarse bins are cut at powers of two.
`solvers/windows.py` says how later passes cut fine ones.

For example, take two rows with the bases 4 and 6, the variance 1 and a lower bound of 0. Their breakpoints are 4 and 6,
and their bin has the base 10 and the variance 2. At the price 3, rows and bin both total 4. At 7, both total 0. But at
5 the rows total 1, and the bin 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, Ints, is_broadcast, sums
from reconciliation.compute.arrays._bins import NAME_WIDTH, RANK_WIDTH, BinSums
from reconciliation.compute.arrays.rows import Bound, Rows, is_bounded

MANTISSA = 52  # the bits of a float64 that follow its sign and exponent
_SIGN_BIT = 63
_MAGNITUDE_MASK = np.int64(2**_SIGN_BIT - 1)
_NAME_MASK = 2**NAME_WIDTH - 1
_RANK_MASK = 2**RANK_WIDTH - 1
_RANK_OFFSET = 2 ** (RANK_WIDTH - 1)  # is added to a rank in a key, so that none is negative


def _mirrored(bits: Ints) -> Ints:
    """Flip the magnitude bits of negative floats, so that all sort as integers. Doing it twice undoes it."""
    return bits ^ ((bits >> _SIGN_BIT) & _MAGNITUDE_MASK)


def coarse_ranks(values: Floats) -> Ints:
    """Return integers in the order of the values, one for each sign and power of two: 4 and 7 share one, 8 is next."""
    return (_mirrored(values.view(np.int64)) >> MANTISSA).astype(np.int16)


def _edges(ranks: Ints) -> tuple[Floats, Floats]:
    """Return the lowest and highest value of each coarse rank."""
    first_bits = ranks.astype(np.int64) << MANTISSA
    last_bits = first_bits + (2**MANTISSA - 1)
    first = _mirrored(first_bits).view(np.float64)
    last = _mirrored(last_bits).view(np.float64)
    with np.errstate(invalid="ignore"):
        return np.fmin(first, last), np.fmax(first, last)  # the rank of an infinity has NaN for its other edge


@dataclass(frozen=True, eq=False)
class Bins:
    """The bins of some classes. A bound that can apply is a side: the lower one first, and then any upper one."""

    keys: Ints  # the class, then a name within it
    count: Floats  # of rows
    rows: Rows  # the rows' sums; but a bound that all rows share is that of one row
    spans: Sequence[Floats] = ()  # of fine bins: the lowest and the highest breakpoint, for each side in turn

    def __len__(self) -> int:
        return len(self.keys)

    @staticmethod
    def of(running: BinSums) -> "Bins":
        """Copy the bins out of a kernel's running sums."""
        keys, figures = running.export()
        count, base, variance, *rest = figures
        lower = rest.pop(0) if running.lower is None else running.lower
        upper = rest.pop(0) if running.upper is None else running.upper
        return Bins(keys, count, Rows(base, variance, lower, upper), spans=rest)

    @staticmethod
    def of_whole_classes(count: Floats, rows: Rows) -> "Bins":
        """Make one bin of each class, which is exact only while no bound stops a row."""
        return Bins(np.arange(len(count), dtype=np.int64) << NAME_WIDTH, count, rows)

    @staticmethod
    def of_rows(rows: Rows) -> "Bins":
        """Make a class and a bin of each row. Those are exact at any price, and their counts take no memory."""
        return Bins.of_whole_classes(np.broadcast_to(1.0, len(rows.base)), rows)

    @property
    def are_rows(self) -> bool:
        """Tell whether they come from `of_rows`."""
        return is_broadcast(self.count)

    @staticmethod
    def joined(parts: Sequence["Bins"]) -> "Bins":
        """Put bins end to end. Those with equal keys are not merged."""
        spans_by_part = [part.spans for part in parts]
        return Bins(
            keys=np.concatenate([part.keys for part in parts]),
            count=np.concatenate([part.count for part in parts]),
            rows=Rows.joined([part.rows for part in parts]),
            spans=[np.concatenate(ends) for ends in zip(*spans_by_part)],
        )

    def add_to(self, running: BinSums) -> None:
        """Merge these bins into a kernel's running sums."""
        bounds = [bound for bound in (self.rows.lower, self.rows.upper) if isinstance(bound, np.ndarray)]
        running.merge(self.keys, [self.count, self.rows.base, self.rows.variance, *bounds, *self.spans])

    @property
    def owner(self) -> Ints:
        """Return each bin's class. It is not kept, since a table can have as many bins as rows."""
        return (self.keys >> NAME_WIDTH).astype(np.int32)

    @property
    def _sides(self) -> int:
        return 2 if is_bounded(self.rows.upper) else 1

    @cached_property
    def ranks(self) -> list[Ints]:
        """Return the coarse bins' ranks, for each side."""
        ranks = []
        for side in range(self._sides):
            stored = (self.keys >> (side * RANK_WIDTH)) & _RANK_MASK
            ranks.append(stored.astype(np.int16) - _RANK_OFFSET)
        return ranks

    def take(self, bins: Ints | Flags) -> "Bins":
        return Bins(self.keys[bins], self.count[bins], self.rows.take(bins), [span[bins] for span in self.spans])

    def renumbered(self, classes: Ints) -> "Bins":
        """Return the same bins, with those of class i in class `classes[i]`."""
        keys = classes.astype(np.int64)[self.owner] << NAME_WIDTH
        keys |= self.keys & _NAME_MASK
        return replace(self, keys=keys)

    def as_rows(self) -> Rows:
        """Return each bin as one row."""
        lower = self._summed(self.rows.lower)
        upper = self._summed(self.rows.upper)
        return Rows(self.rows.base, self.rows.variance, lower, upper)

    def _summed(self, bound: Bound) -> Bound:
        """Multiply out a bound that all rows share, which is stored once. Zero and infinity stay as they are."""
        is_shared = np.ndim(bound) == 0
        if is_shared and is_bounded(bound) and bound != 0:
            return bound * self.count
        return bound

    def error_bound(self, shadow_price: Floats) -> Floats:
        """Return the most by which each class's bins can differ in total from its rows.

        A bin of several rows whose breakpoints surround the price is off by no more than its variance times the
        distance to the nearer end. With the variance 2 and breakpoints in [4, 8), that is 2 at the price 5.
        """
        total = np.zeros(len(shadow_price))
        owner = self.owner
        price = shadow_price[owner]
        for side in range(self._sides):
            if self.spans:
                low, high = self.spans[2 * side : 2 * side + 2]
                inexact = np.flatnonzero((low < price) & (price < high) & (self.count > 1))
                low, high = low[inexact], high[inexact]
            else:
                holds_price = self.ranks[side] == coarse_ranks(shadow_price)[owner]
                inexact = np.flatnonzero(holds_price & (self.count > 1))
                low, high = _edges(self.ranks[side][inexact])
            distance = np.minimum(price[inexact] - low, high - price[inexact])
            total += sums(owner[inexact], self.rows.variance[inexact] * distance, len(shadow_price))
        return total

    def to_arrays(self) -> dict[str, Any]:
        return {"keys": self.keys, "count": self.count, **vars(self.rows), "spans": np.array(self.spans)}

    @staticmethod
    def from_arrays(arrays: dict[str, Floats]) -> "Bins":
        return Bins(arrays["keys"], arrays["count"], Rows.from_arrays(arrays), list(arrays["spans"]))
