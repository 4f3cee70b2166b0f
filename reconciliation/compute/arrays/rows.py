"""Forecast rows as the solvers see them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from reconciliation.compute.arrays import Floats

Bound = Floats | float  # one for all rows, or one for each


def pick(values: Any, rows: Any) -> Any:
    return values[rows] if np.ndim(values) else values


def is_bounded(bound: Bound) -> bool:
    """Whether a bound can apply to any row."""
    return bool(np.ndim(bound) or np.isfinite(bound))


@dataclass(frozen=True)
class Rows:
    """At a shadow price t, a row takes the value clip(base - variance * t, lower, upper).

    `variance` is the inverse of the row's weight, and zero for a row that is held.
    """

    base: Floats
    variance: Floats
    lower: Bound
    upper: Bound

    def take(self, rows: Any) -> "Rows":
        return Rows(self.base[rows], self.variance[rows], pick(self.lower, rows), pick(self.upper, rows))

    def clip(self, values: Floats) -> Floats:
        values = np.maximum(values, self.lower)
        return np.minimum(values, self.upper, out=values) if is_bounded(self.upper) else values

    def unclipped(self, shadow_price: Floats) -> Floats:
        moved = self.variance * shadow_price
        return np.subtract(self.base, moved, out=moved)

    def under(self, shadow_price: Floats) -> Floats:
        return self.clip(self.unclipped(shadow_price))

    def weighted(self, values: Floats) -> Floats:
        """Each value times its row's weight; zero for a held row."""
        if self.variance.min(initial=1) > 0:
            return values / self.variance
        return np.divide(values, self.variance, out=np.zeros(len(values)), where=self.variance > 0)

    def objective(self, values: Floats) -> float:
        change = values - self.base
        return 0.5 * dot(change, self.weighted(change))

    @staticmethod
    def from_arrays(arrays: dict[str, Floats]) -> "Rows":
        lower, upper = (arrays[name] if arrays[name].ndim else float(arrays[name]) for name in ("lower", "upper"))
        return Rows(arrays["base"], arrays["variance"], lower, upper)

    @staticmethod
    def joined(parts: list["Rows"]) -> "Rows":
        def bound(name: str) -> Bound:
            bounds = [getattr(part, name) for part in parts]
            if all(np.ndim(one) == 0 for one in bounds) and len(set(bounds)) == 1:
                return bounds[0]
            return np.concatenate([np.broadcast_to(one, len(part.base)) for one, part in zip(bounds, parts)])

        base, variance = (np.concatenate([getattr(part, name) for part in parts]) for name in ("base", "variance"))
        return Rows(base, variance, bound("lower"), bound("upper"))


def dot(left: Floats, right: Floats) -> float:
    """An inner product that keeps clear of BLAS, whose own threads would fight ours."""
    return float(np.einsum("i,i->", left, right))
