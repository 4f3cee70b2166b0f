"""Defines what every method takes and returns."""

from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats, Ints, sums
from reconciliation.compute.arrays._sparse import row_sums
from reconciliation.compute.arrays.keys import narrow
from reconciliation.compute.arrays.rows import Rows
from reconciliation.solvers._newton import RowLoops

TOLERANCE = 1e-10  # of each constraint's size, for the default method
COHERENCE = 1e-8  # what validation allows by default
SIZE_FLOOR = 1e-6  # of the mean size, for constraints that are nearly all zeros
ROUNDING = 1e-15  # of the magnitude of a sum's terms: what its rounding can amount to
TINY = 1e-300  # keeps a divisor above zero


class Status(StrEnum):
    """How a solve ended."""

    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    NOT_CONVERGED = "not_converged"
    OUT_OF_BOUNDS = "out_of_bounds"  # the closed form ignores bounds, and broke one


@dataclass(frozen=True, eq=False)
class Conflict:
    """Constraints that cannot all hold: their weighted sum misses its target by `shortfall` at the least."""

    constraints: Ints
    weights: Floats
    shortfall: float

    def within(self, height: int) -> "Conflict":
        """Return it with only the first so many constraints. The others are the solver's own."""
        is_kept = self.constraints < height
        return replace(self, constraints=self.constraints[is_kept], weights=self.weights[is_kept])

    def renumbered(self, numbers: Ints) -> "Conflict":
        """Return the same conflict in a larger problem, where constraint i has the number `numbers[i]`."""
        return replace(self, constraints=numbers[self.constraints])


@dataclass(frozen=True, eq=False)
class Problem:
    """Constraints on the totals of classes. Row i belongs to class `owner[i]`, which has one column of `matrix`."""

    rows: Rows
    owner: Ints
    matrix: sp.csr_array
    rhs: Floats
    slacks: int = 0  # how many of the last rows are those of caps. Each is a class

    def totals(self, values: Floats) -> Floats:
        """Add up a figure of the rows by class."""
        return sums(self.owner, values, self.matrix.shape[1])

    def residual(self, y: Floats) -> Floats:
        """Return A y − b."""
        return self.matrix @ self.totals(y) - self.rhs

    @cached_property
    def magnitudes(self) -> sp.csr_array:
        """Return |B|."""
        return abs(self.matrix)

    def sizes(self, y: Floats) -> Floats:
        """Return each constraint's size, which is its row of |A| (|ŷ| + |y|)."""
        return self.magnitudes @ self.totals(abs(self.rows.base) + abs(y))

    def violation(self, y: Floats) -> float:
        """Return the worst residual over its constraint's size."""
        return float(relative(self.residual(y), self.sizes(y)).max(initial=0))

    def answer(self, shadow_price: Floats) -> tuple[Floats, float, float]:
        """Return the rows' values at these shadow prices, their objective and their violation, from one loop."""
        loops = RowLoops(self.rows, narrow(self.owner), len(shadow_price))
        y, objective, totals, magnitudes = loops.answer(shadow_price)
        starts = narrow(self.matrix.indptr)
        columns = narrow(self.matrix.indices)
        residual = row_sums(starts, columns, self.matrix.data, totals)[0] - self.rhs
        _, sizes = row_sums(starts, columns, self.matrix.data, magnitudes)
        return y, objective, float(relative(residual, sizes).max(initial=0))


def relative(residual: Floats, sizes: Floats) -> Floats:
    """Return each residual over its constraint's size, as validation defines it."""
    floor = SIZE_FLOOR * sizes.mean() if len(sizes) else 0
    with np.errstate(over="ignore"):  # a target that only zeros stand against is infinitely far
        return abs(residual) / np.maximum(sizes, max(floor, TINY))


class SecondStage(NamedTuple):
    """What proves the values of the classes that follow the others. `stages.py` has the method."""

    multipliers: Floats
    reach: Floats  # by constraint


@dataclass
class Dual:
    """The multipliers λ, and each class's shadow price Bᵀλ.

    The shadow price is updated along with λ rather than computed from it. Under relative weights a large row's is far
    smaller than the multipliers whose difference it is, and the subtraction would lose it.

    After two stages, the shadow price of a class that follows comes from the second stage's multipliers.
    """

    multipliers: Floats
    shadow_price: Floats
    second: SecondStage | None = None
    of_differences: Floats | None = None  # the multipliers that go with `smooth`

    def __add__(self, other: "Dual") -> "Dual":
        return Dual(self.multipliers + other.multipliers, self.shadow_price + other.shadow_price)

    def __sub__(self, other: "Dual") -> "Dual":
        return Dual(self.multipliers - other.multipliers, self.shadow_price - other.shadow_price)

    @property
    def last_multipliers(self) -> Floats:
        """Those of the last stage. Their signs tell at which end a range has ended."""
        return self.second.multipliers if self.second else self.multipliers

    @staticmethod
    def zero(matrix: sp.csr_array) -> "Dual":
        return Dual(np.zeros(matrix.shape[0]), np.zeros(matrix.shape[1]))

    def to_arrays(self) -> dict[str, Floats]:
        """Return the arrays under the names that releases store."""
        arrays = {"multipliers": self.multipliers, "pull": self.shadow_price}
        if self.second:
            arrays |= {"second_multipliers": self.second.multipliers, "reach": self.second.reach}
        if self.of_differences is not None:
            arrays["differences"] = self.of_differences
        return arrays

    @staticmethod
    def from_arrays(arrays: dict[str, Floats]) -> "Dual":
        second = SecondStage(arrays["second_multipliers"], arrays["reach"]) if "reach" in arrays else None
        return Dual(arrays["multipliers"], arrays["pull"], second, arrays.get("differences"))

    def within(self, height: int) -> "Dual":
        """Return it with only the first so many constraints. The others are the solver's own."""
        second = self.second and SecondStage(self.second.multipliers[:height], self.second.reach[:height])
        return Dual(self.multipliers[:height], self.shadow_price, second)

    def take(self, constraints: Ints, classes: Ints) -> "Dual":
        """Return the dual of some constraints and classes."""
        return Dual(self.multipliers[constraints], self.shadow_price[classes])

    def put(self, constraints: Ints, classes: Ints, part: "Dual") -> None:
        """Overwrite the dual of some constraints and classes."""
        self.multipliers[constraints] = part.multipliers
        self.shadow_price[classes] = part.shadow_price

    def copy(self) -> "Dual":
        return Dual(self.multipliers.copy(), self.shadow_price.copy())


@dataclass
class Outcome:
    """What a method returns. Its dual is an answer only if the status is SOLVED."""

    status: Status
    dual: Dual
    history: list[float] = field(default_factory=list)  # the worst relative residual at each step
    conflict: Conflict | None = None
    y: Floats | None = None  # for methods whose answer is not a function of the shadow prices
    fallbacks: int = 0  # how many components needed a rescue
