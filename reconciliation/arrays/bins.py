"""Summaries of classes: rows with nearby breakpoints are added up into bins, and each bin acts as one row.

A bin answers a shadow price exactly as its rows would, unless it lies among their breakpoints. The first pass cuts at
powers of two. Later passes open the bins around each shadow price, and cut those ever finer towards it.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from reconciliation.arrays import Flags, Floats, Ints, sums
from reconciliation.arrays.keys import group
from reconciliation.arrays.rows import Bound, Rows, is_bounded

EXACT_ROWS = 400_000  # in a table: those nearest their shadow price get a bin each
_MANTISSA = 52
_MAGNITUDE_BITS = np.int64(2**63 - 1)
_WINDOW = 1.3  # bins within this factor of a shadow price are opened, since it will move a little


def _ranks(values: Floats, shift: int | Ints) -> Ints:
    """Integers in the order of the values: their leading bits, mirrored for negative ones."""
    bits = values.view(np.int64)
    if bits.min(initial=0) < 0:
        bits = bits ^ ((bits >> 63) & _MAGNITUDE_BITS)
    return bits >> shift


def _edges(ranks: Ints) -> tuple[Floats, Floats]:
    """The lowest and highest value of each coarse rank."""
    low = ranks << _MANTISSA
    with np.errstate(invalid="ignore"):
        first, last = ((bits ^ ((bits >> 63) & _MAGNITUDE_BITS)).view(np.float64) for bits in (low, low + 2**52 - 1))
        return np.fmin(first, last), np.fmax(first, last)  # the rank of an infinity has NaN for its other edge


def _breakpoints(rows: Rows) -> list[Floats]:
    """The shadow price at which rows reach their lower bound and, where there is one, their upper bound."""
    points = [rows.breakpoints(rows.lower, np.inf)]
    return [*points, rows.breakpoints(rows.upper, -np.inf)] if is_bounded(rows.upper) else points


def _coded(ranks: Ints) -> tuple[Ints, int]:
    """Ranks as small codes. Zeros and infinities rank far from the rest, so coarse ranks go through a table."""
    low, high = (int(ranks.min()), int(ranks.max())) if len(ranks) else (0, 0)
    if high - low > 4096:
        codes, distinct = pd.factorize(ranks)
        return codes, len(distinct)
    offsets = ranks - low if low else ranks
    present = np.zeros(high - low + 1, bool)
    present[offsets] = True
    return (np.cumsum(present) - 1).take(offsets), max(int(present.sum()), 1)


@dataclass(frozen=True)
class Bins:
    owner: Ints  # the class of each bin
    ranks: Ints  # by bound and bin; with the owner, they name the bin
    count: Floats
    rows: Rows
    spans: Floats | None = None  # by lowest and highest, bound and bin: where a fine bin's breakpoints lie

    def __len__(self) -> int:
        return len(self.owner)

    @staticmethod
    def coarse(rows: Rows, owner: Ints, classes: int) -> "Bins":
        ranks = [_ranks(points, _MANTISSA) for points in _breakpoints(rows)]
        return _added_up(owner, classes, ranks, None, rows, None)

    @staticmethod
    def merged(parts: list["Bins"], classes: int) -> "Bins":
        """Bins of the same name become one."""
        spans = None if parts[0].spans is None else np.concatenate([part.spans for part in parts], axis=-1)
        owner, ranks, count = (
            np.concatenate([getattr(part, name) for part in parts], axis=-1) for name in ("owner", "ranks", "count")
        )
        return _added_up(owner, classes, list(ranks), count, Rows.joined([part.rows for part in parts]), spans)

    def take(self, bins: Ints | Flags) -> "Bins":
        spans = None if self.spans is None else self.spans[..., bins]
        return Bins(self.owner[bins], self.ranks[:, bins], self.count[bins], self.rows.take(bins), spans)

    def renumbered(self, classes: Ints) -> "Bins":
        return Bins(classes[self.owner], self.ranks, self.count, self.rows, self.spans)

    def as_rows(self) -> Rows:
        """Each bin as one row. A bound that all rows share is stored once, and here multiplied out."""
        lower, upper = (
            bound * self.count if np.ndim(bound) == 0 and is_bounded(bound) and bound else bound
            for bound in (self.rows.lower, self.rows.upper)
        )
        return Rows(self.rows.base, self.rows.variance, lower, upper)

    def error_bound(self, shadow_price: Floats) -> Floats:
        """For each class, the most by which its bins' total can differ from its rows' total."""
        total = np.zeros(len(shadow_price))
        shared = np.flatnonzero(self.count > 1)
        owner = self.owner[shared]
        for side in range(len(self.ranks)):
            low, high = (
                _edges(self.ranks[side, shared].astype(np.int64)) if self.spans is None else self.spans[:, side, shared]
            )
            among = np.flatnonzero((low < shadow_price[owner]) & (shadow_price[owner] < high))
            reach = np.minimum(shadow_price[owner[among]] - low[among], high[among] - shadow_price[owner[among]])
            total += sums(owner[among], self.rows.variance[shared[among]] * reach, len(shadow_price))
        return total

    def to_arrays(self) -> dict[str, Bound | Ints]:
        arrays = {"owner": self.owner, "ranks": self.ranks, "count": self.count, **vars(self.rows)}
        return arrays if self.spans is None else {**arrays, "spans": self.spans}

    @staticmethod
    def from_arrays(arrays: dict[str, Floats]) -> "Bins":
        lower, upper = (arrays[name] if arrays[name].ndim else float(arrays[name]) for name in ("lower", "upper"))
        rows = Rows(arrays["base"], arrays["variance"], lower, upper)
        return Bins(arrays["owner"], arrays["ranks"], arrays["count"], rows, arrays.get("spans"))


def _added_up(
    owner: Ints, classes: int, ranks: list[Ints], count: Floats | None, rows: Rows, spans: Floats | None
) -> Bins:
    bins, examples = group([(owner, classes), *map(_coded, ranks)], len(owner))
    size = len(examples)
    lower, upper = (sums(bins, bound, size) if np.ndim(bound) else bound for bound in (rows.lower, rows.upper))
    added = Rows(sums(bins, rows.base, size), sums(bins, rows.variance, size), lower, upper)
    names = np.array([rank[examples] for rank in ranks], np.int16 if spans is None else np.int64)
    if spans is not None:
        each, spans = spans, np.ascontiguousarray(spans[..., examples])
        for side in range(len(ranks)):
            np.minimum.at(spans[0, side], bins, each[0, side])
            np.maximum.at(spans[1, side], bins, each[1, side])
    return Bins(owner[examples], names, sums(bins, count, size), added, spans)


@dataclass(frozen=True)
class Window:
    """Which coarse bins a pass opens in each class, and how finely it cuts them around the shadow price."""

    shadow_price: Floats
    first: Ints
    last: Ints
    exact_share: float = 0.0  # of a batch's rows

    @staticmethod
    def around(shadow_price: Floats, coarse: Bins, before: "Window | None") -> "Window":
        """A window only ever widens, so that passes cannot undo each other."""
        near, far = _ranks(shadow_price / _WINDOW, _MANTISSA), _ranks(shadow_price * _WINDOW, _MANTISSA)
        first, last = np.minimum(near, far), np.maximum(near, far)
        if before is not None:
            first, last = np.minimum(first, before.first), np.maximum(last, before.last)
        return Window(shadow_price, first.astype(np.int16), last.astype(np.int16), EXACT_ROWS / coarse.count.sum())

    def _inside(self, ranks: Ints, owner: Ints) -> Flags:
        return (self.first.take(owner) <= ranks) & (ranks <= self.last.take(owner))

    def opens(self, coarse: Bins) -> Flags:
        return np.logical_or.reduce([self._inside(ranks, coarse.owner) for ranks in coarse.ranks])

    def fine_bins(self, rows: Rows, local: Ints, classes: Ints) -> Bins:
        """The rows that lie in opened bins, in fine ones. Row i belongs to class `classes[local[i]]`."""
        own = Window(self.shadow_price[classes], self.first[classes], self.last[classes])
        points = _breakpoints(rows)
        coarse = [_ranks(side, _MANTISSA) for side in points]
        inside = [own._inside(ranks.astype(np.int16), local) for ranks in coarse]
        chosen = np.flatnonzero(np.logical_or.reduce(inside))
        owner, spans = classes[local[chosen]], np.array([side[chosen] for side in points])
        distance = spans - self.shadow_price[owner]
        shift = np.full(len(chosen), _MANTISSA - 2)
        if (quota := int(self.exact_share * len(local))) < len(chosen):
            nearness = abs(distance).min(axis=0) / (abs(self.shadow_price[owner]) + 1e-200)
            shift[np.argpartition(nearness, quota)[:quota]] = 0
        else:
            shift[:] = 0
        # The last bit keeps the ranks of breakpoints outside the window apart from the fine ones.
        ranks = [
            np.where(within[chosen], _ranks(side, shift) | 1, outer[chosen] << 1)
            for side, within, outer in zip(distance, inside, coarse)
        ]
        return _added_up(owner, len(self.shadow_price), ranks, None, rows.take(chosen), np.array([spans, spans]))
