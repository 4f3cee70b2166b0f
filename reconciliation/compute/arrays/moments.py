"""Summarises classes whose rows have factors.

Row i of such a class feels the price t₀ + Σ fᵢₘ tₘ, so its rows do not reach their bounds in any one order, and bins
cannot serve. Near a reference price, the rows that are far from a bound answer linearly, and sums of their factors'
products say how. The few that are near a bound are kept as they are.

For example, two rows with the variance d = 1 and the factors f = 1 and 3 have Σd = 2, Σdf = 4 and Σdf² = 10. If t₁
rises by 0.1, they fall by 0.1 and 0.3. So their total falls by 0.1 × 4, and their total times the factors by 0.1 × 10.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, Ints
from reconciliation.compute.arrays._factors import CELLS, row_prices
from reconciliation.compute.arrays.buffers import batch_array
from reconciliation.compute.arrays.keys import narrow
from reconciliation.compute.arrays.rows import Rows

_ARRAYS_BY_CLASS = ("reference", "radius", "sums", "clearance", "stride", "step")  # of Moments


def prices_by_row(shadow_price: Floats, owner: Ints, factors: Floats | None) -> Floats:
    """Return the price that each row feels. `shadow_price` goes by class, and with factors by measure too."""
    if factors is None:
        return shadow_price[owner]
    prices = batch_array(len(owner), np.float64)
    row_prices(narrow(owner), np.ascontiguousarray(factors), np.ascontiguousarray(shadow_price), prices)
    return prices


@dataclass(frozen=True, eq=False)
class Kept:
    """Rows that a summary keeps one by one, with their classes and factors."""

    rows: Rows
    owner: Ints
    factors: Floats  # by measure and row, without the table's own measure

    def take(self, chosen: Ints | Flags) -> "Kept":
        return Kept(self.rows.take(chosen), self.owner[chosen], self.factors[:, chosen])

    @staticmethod
    def joined(parts: Sequence["Kept"]) -> "Kept":
        return Kept(
            rows=Rows.joined([part.rows for part in parts]),
            owner=np.concatenate([part.owner for part in parts]),
            factors=np.hstack([part.factors for part in parts]),
        )

    @staticmethod
    def none(measures: int) -> "Kept":
        """Return no rows, of a table with so many measures."""
        return Kept(Rows(np.zeros(0), np.zeros(0), 0.0, np.inf), np.zeros(0, np.int32), np.zeros((measures - 1, 0)))


@dataclass(frozen=True, eq=False)
class Stopped:
    """Rows that are far beyond a bound, added up in cells by class, by bound and by how far.

    A cell acts as one row that is zero within the clearance, and comes off its bound about where its rows would.
    Without that, a class whose rows are mostly stopped seems stiffer than it is, and the solver overshoots.
    """

    cells: Ints  # the class times CELLS, plus a number within the class
    sums: Floats  # of ŷ − y, lower − y, upper − y, d, and d times each factor

    def renumbered(self, classes: Ints) -> "Stopped":
        """Return the same cells, with those of class i in class `classes[i]`."""
        owner = classes[self.cells // CELLS].astype(np.int64)
        return Stopped(owner * CELLS + self.cells % CELLS, self.sums)

    @staticmethod
    def added(parts: Sequence["Stopped"]) -> "Stopped":
        """Add up the parts' sums by cell."""
        cells, places = np.unique(np.concatenate([part.cells for part in parts]), return_inverse=True)
        columns = np.concatenate([part.sums for part in parts]).T
        return Stopped(cells, np.column_stack([np.bincount(places, column, len(cells)) for column in columns]))

    def as_kept(self) -> Kept:
        """Return each cell as one row, whose factors are its rows' means, weighted by variance."""
        base, lower, upper, variance, *weighted_factors = self.sums.T.astype(np.float64, order="C")
        owner = (self.cells // CELLS).astype(np.int32)
        return Kept(Rows(base, variance, lower, upper), owner, np.array(weighted_factors) / variance)


@dataclass(frozen=True, eq=False)
class Probe:
    """What a pass is to summarise. Prices go by class and measure, and leave out the table's importance."""

    chosen: Flags  # by class
    reference: Floats  # the prices at which to summarise
    radius: Floats  # about how far each price may yet move
    share: float  # of the rows, to keep
    adds_stopped: bool


@dataclass(frozen=True, eq=False)
class Moments:
    """A table's summary by class.

    The rows that are not kept total `sums[c, :, -1]` at the reference, and fall by `gram` times any change in it.
    """

    reference: Floats
    radius: Floats
    sums: Floats  # by class and measure: a row of the gram's lower triangle, and then the total
    clearance: Floats  # by class: the sums hold while no price has moved by more than so many radii
    kept: Kept
    stride: Floats  # the share of its last step that the reference took
    step: Floats

    @staticmethod
    def unbounded(sums: Floats) -> "Moments":
        """Return the survey's summary, which ignores the bounds. Its negative clearance says that it holds nowhere."""
        classes, measures, _ = sums.shape
        zeros = np.zeros((classes, measures))
        return Moments(
            reference=zeros,
            radius=zeros,
            sums=sums,
            clearance=np.full(classes, -1.0),
            kept=Kept.none(measures),
            stride=np.ones(classes),
            step=zeros,
        )

    @property
    def gram(self) -> Floats:
        """Return Σ d fₘ fₙ of the free rows, by class and pair of measures."""
        lower_triangle = self.sums[:, :, :-1]
        return lower_triangle + np.tril(lower_triangle, -1).transpose(0, 2, 1)

    def holds_at(self, shadow_price: Floats) -> Flags:
        """Flag the classes in which no summed row can have reached or left a bound at these prices."""
        with np.errstate(invalid="ignore"):
            reach = self.clearance[:, None] * self.radius
        is_within_reach = (abs(shadow_price - self.reference) <= reach).all(axis=1)
        return (self.clearance == np.inf) | ((self.clearance >= 0) & is_within_reach)

    def to_arrays(self) -> dict[str, Any]:
        by_class = {name: getattr(self, name) for name in _ARRAYS_BY_CLASS}
        return {**by_class, **vars(self.kept.rows), "owner": self.kept.owner, "factors": self.kept.factors}

    @staticmethod
    def from_arrays(arrays: dict[str, Any]) -> "Moments":
        kept = Kept(Rows.from_arrays(arrays), arrays["owner"], arrays["factors"])
        return Moments(kept=kept, **{name: arrays[name] for name in _ARRAYS_BY_CLASS})
