"""Summaries of classes whose rows have factors.

Row i of such a class feels the price t₀ + Σ fᵢₘ tₘ, so its rows do not reach their bounds in any one order, and bins
cannot serve. Near a reference price, the rows that are far from a bound answer linearly, and sums of their factors'
products say how. The few that are near a bound are kept as they are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, Ints
from reconciliation.compute.arrays._factors import CELLS, row_prices
from reconciliation.compute.arrays.buffers import batch_array
from reconciliation.compute.arrays.keys import narrow
from reconciliation.compute.arrays.rows import Rows


def prices_by_row(shadow_price: Floats, owner: Ints, factors: Floats | None) -> Floats:
    """`shadow_price` goes by class, and with factors by measure too."""
    if factors is None:
        return shadow_price[owner]
    prices = batch_array(len(owner), np.float64)
    row_prices(narrow(owner), np.ascontiguousarray(factors), np.ascontiguousarray(shadow_price), prices)
    return prices


@dataclass(frozen=True)
class Kept:
    rows: Rows
    owner: Ints
    factors: Floats  # by measure, without the table's own

    def take(self, chosen: Ints | Flags) -> "Kept":
        return Kept(self.rows.take(chosen), self.owner[chosen], self.factors[:, chosen])

    @staticmethod
    def joined(parts: Sequence["Kept"]) -> "Kept":
        owner, factors = np.concatenate([one.owner for one in parts]), np.hstack([one.factors for one in parts])
        return Kept(Rows.joined([one.rows for one in parts]), owner, factors)

    @staticmethod
    def none(measures: int) -> "Kept":
        return Kept(Rows(np.zeros(0), np.zeros(0), 0.0, np.inf), np.zeros(0, np.int32), np.zeros((measures - 1, 0)))


@dataclass(frozen=True)
class Stopped:
    """Rows that are far beyond a bound, added up by class, by bound and by how far.

    A cell acts as one row that is zero within the clearance, and comes off its bound about where its rows would.
    Without that, a class whose rows are mostly stopped seems stiffer than it is, and the solver overshoots.
    """

    cells: Ints
    sums: Floats  # of ŷ − y, lower − y, upper − y, d, and d times each factor

    def renumbered(self, classes: Ints) -> "Stopped":
        return Stopped(classes[self.cells // CELLS].astype(np.int64) * CELLS + self.cells % CELLS, self.sums)

    @staticmethod
    def added(parts: Sequence["Stopped"]) -> "Stopped":
        cells, places = np.unique(np.concatenate([one.cells for one in parts]), return_inverse=True)
        columns = np.concatenate([one.sums for one in parts]).T
        return Stopped(cells, np.column_stack([np.bincount(places, column, len(cells)) for column in columns]))

    def as_kept(self) -> Kept:
        base, lower, upper, variance, *weighted = self.sums.T.astype(np.float64, order="C")
        owner = (self.cells // CELLS).astype(np.int32)
        return Kept(Rows(base, variance, lower, upper), owner, np.array(weighted) / variance)


@dataclass(frozen=True)
class Probe:
    """What a pass is to summarise. Prices go by class and measure, and leave out the table's importance."""

    chosen: Flags
    reference: Floats
    radius: Floats  # about how far each price may yet move
    share: float  # of the rows, to keep
    adds_stopped: bool


@dataclass(frozen=True)
class Moments:
    """The rows that are not kept total `sums[c, :, -1]` at the reference, and fall by `gram` times any change in it."""

    reference: Floats
    radius: Floats
    sums: Floats
    clearance: Floats  # by class: that holds while no price has moved by more than so many radii
    kept: Kept
    stride: Floats  # the share of its last step that the reference took
    step: Floats

    @staticmethod
    def unbounded(sums: Floats) -> "Moments":
        zeros, classes = np.zeros(sums.shape[:2]), len(sums)
        return Moments(zeros, zeros, sums, np.full(classes, -1.0), Kept.none(sums.shape[1]), np.ones(classes), zeros)

    @property
    def gram(self) -> Floats:
        lower = self.sums[:, :, :-1]
        return lower + np.tril(lower, -1).transpose(0, 2, 1)

    def holds_at(self, shadow_price: Floats) -> Flags:
        with np.errstate(invalid="ignore"):
            reach = self.clearance[:, None] * self.radius
        return (self.clearance == np.inf) | (
            (self.clearance >= 0) & (abs(shadow_price - self.reference) <= reach).all(axis=1)
        )

    def to_arrays(self) -> dict[str, Any]:
        own = {name: value for name, value in vars(self).items() if name != "kept"}
        return {**own, **vars(self.kept.rows), "owner": self.kept.owner, "factors": self.kept.factors}

    @staticmethod
    def from_arrays(arrays: dict[str, Any]) -> "Moments":
        kept = Kept(Rows.from_arrays(arrays), arrays["owner"], arrays["factors"])
        return Moments(kept=kept, **{one.name: arrays[one.name] for one in fields(Moments) if one.name != "kept"})
