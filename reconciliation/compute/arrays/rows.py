"""Holds forecast rows as the solvers see them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from reconciliation.compute.arrays import Floats

Bound = Floats | float  # one for all rows, or one for each


def pick(values: Any, rows: Any) -> Any:
    """Return the values of some rows. A single value that all rows share stays as it is."""
    return values[rows] if np.ndim(values) else values


def is_bounded(bound: Bound) -> bool:
    """Tell whether a bound can apply to any row."""
    return bool(np.ndim(bound) or np.isfinite(bound))


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows that each take the value clip(base - variance * t, lower, upper) at the shadow price t.

    `variance` is the inverse of the row's weight, and zero for a row that is held.
    """

    base: Floats
    variance: Floats
    lower: Bound
    upper: Bound

    def take(self, rows: Any) -> "Rows":
        return Rows(self.base[rows], self.variance[rows], pick(self.lower, rows), pick(self.upper, rows))

    def clip(self, values: Floats) -> Floats:
        """Return the nearest values that are within the bounds."""
        clipped = np.maximum(values, self.lower)
        if is_bounded(self.upper):
            np.minimum(clipped, self.upper, out=clipped)
        return clipped

    def unclipped(self, shadow_price: Floats) -> Floats:
        """Return the values that the rows would take at their shadow prices if they had no bounds."""
        moved = self.variance * shadow_price
        return np.subtract(self.base, moved, out=moved)

    def values_at(self, shadow_price: Floats) -> Floats:
        """Return the values that the rows take at their shadow prices."""
        return self.clip(self.unclipped(shadow_price))

    def weighted(self, values: Floats) -> Floats:
        """Return each value times its row's weight, or zero for a held row."""
        if self.variance.min(initial=1) > 0:
            return values / self.variance
        return np.divide(values, self.variance, out=np.zeros(len(values)), where=self.variance > 0)

    def objective(self, values: Floats) -> float:
        """Return ½ Σ w (y − ŷ)²."""
        change = values - self.base
        return 0.5 * dot(change, self.weighted(change))

    @staticmethod
    def from_arrays(arrays: dict[str, Floats]) -> "Rows":
        return Rows(arrays["base"], arrays["variance"], _stored_bound(arrays["lower"]), _stored_bound(arrays["upper"]))

    @staticmethod
    def joined(parts: list["Rows"]) -> "Rows":
        """Put rows end to end. A bound stays one number if all parts share it."""
        sizes = [len(part.base) for part in parts]
        return Rows(
            base=np.concatenate([part.base for part in parts]),
            variance=np.concatenate([part.variance for part in parts]),
            lower=_joined_bound([part.lower for part in parts], sizes),
            upper=_joined_bound([part.upper for part in parts], sizes),
        )


def _stored_bound(array: Floats) -> Bound:
    """Read a bound back. NumPy stores one that all rows share as an array without dimensions."""
    return array if array.ndim else float(array)


def _joined_bound(bounds: list[Bound], sizes: list[int]) -> Bound:
    if all(np.ndim(bound) == 0 for bound in bounds) and len(set(bounds)) == 1:
        return bounds[0]
    return np.concatenate([np.broadcast_to(bound, size) for bound, size in zip(bounds, sizes)])


def dot(left: Floats, right: Floats) -> float:
    """Return an inner product without BLAS, whose threads would fight the workers'."""
    return float(np.einsum("i,i->", left, right))
