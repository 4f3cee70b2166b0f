"""Solves for a Newton step by conjugate gradients, with a sweep for each product.

The preconditioner is the exact step of the relaxation, in which the margins only add up alike. That takes the variance
of store i and SKU j in a week for the product of theirs, which is nearly so. It also holds the small tables exactly, so
neither their importances nor their ties to months slow the iteration.

A row that a bound has stopped keeps a small share of its variance in the step, which shrinks with the errors. Without
that, the multiplier of a SKU that has gone to zero would stay behind when those of all stores move, and free its rows.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from reconciliation.compute.arrays import Flags, Floats
from reconciliation.solvers._newton import worst_errors
from reconciliation.solvers.linear.choice import LinearSolver, can_be_factorised
from reconciliation.solvers.linear.matrix_free import MatrixFree
from reconciliation.solvers.linear.normal import SHIFT, Normal
from reconciliation.solvers.problem import relative
from reconciliation.solvers.subsystems import Subsystem

_MOST_ITERATIONS = 100
_MOST_SHARE = 0.03  # of the residual that a step may leave; the next one removes that too
_NO_FLOOR = 1e-18
_SOFTNESS = 0.003  # times the constraints' usual relative error
_LEAST_SOFTNESS = 1e-9

# Takes residuals and a function that finds their step. It calls that unless an interrupted run has left the step.
StepMemory = Callable[[Floats, Callable[[], Floats]], Floats]


class FallingRows(Protocol):
    def softened(self, free: Floats, softness: float) -> Floats: ...

    def fall(self, change: Floats, softened: Floats, softness: float) -> Floats: ...


class SweptSteps:
    """Takes the place of a `Normal`. Each component iterates with step lengths of its own."""

    rows: FallingRows

    def __init__(self, subsystem: Subsystem, is_link: Flags, memory: StepMemory) -> None:
        self._subsystem, self._is_link, self._memory = subsystem, is_link, memory
        matrix = subsystem.matrix
        self._squares = matrix.power(2)
        self._relaxed: LinearSolver = Normal(matrix) if can_be_factorised(matrix) else MatrixFree(matrix)

    def factorise(self, variance: Floats, empty: Floats, shift: Floats | float = SHIFT) -> None:
        """The work waits for `solve`, since the softness depends on the residuals."""
        self._variance, self._empty, self._shift = variance, empty, shift

    def solve(self, rhs: Floats, sizes: Floats, target: float) -> Floats:
        """Give the multipliers that solve the system, as exactly as a step toward the error `target` needs."""
        return self._memory(rhs, lambda: self._iterate(self._without_links(rhs), sizes, target))

    def _factorise(self, variance: Floats) -> Floats:
        """Factorise the relaxation, and give what is added to each constraint's diagonal."""
        self._relaxed.factorise(variance, self._empty, self._shift)
        diagonal = self._squares @ variance
        return np.where(diagonal > 0, self._shift * diagonal, self._empty)

    def _without_links(self, by_constraint: Floats) -> Floats:
        """The rows meet the links by themselves, so those have neither a residual nor a multiplier."""
        return np.where(self._is_link, 0, by_constraint)

    def _iterate(self, residual: Floats, sizes: Floats, target: float) -> Floats:
        subsystem, errors = self._subsystem, relative(residual, sizes)
        softness = max(_SOFTNESS * float(np.sqrt(np.mean(errors**2))), _LEAST_SOFTNESS)
        variance = self.rows.softened(self._variance, softness)
        added_diagonal = self._factorise(variance)
        first_error = worst_errors(residual, sizes, subsystem.starts, _NO_FLOOR)
        wanted = np.maximum(np.minimum(_MOST_SHARE, first_error**0.5) * first_error, target / 2)
        is_open = first_error > wanted
        solution, direction, norm = np.zeros(len(residual)), np.zeros(len(residual)), np.ones(len(is_open))
        for _ in range(_MOST_ITERATIONS):
            if not is_open.any():
                break
            preconditioned = self._without_links(self._relaxed.solve(residual))
            previous_norm, norm = norm, subsystem.sum_constraints(residual * preconditioned)
            direction = (
                preconditioned + subsystem.for_constraints(np.where(is_open, norm / previous_norm, 0)) * direction
            )
            falls, _ = subsystem.row_sums(self.rows.fall(subsystem.transposed @ direction, variance, softness))
            product = self._without_links(falls + added_diagonal * direction)
            curvature = subsystem.sum_constraints(direction * product)
            is_open &= (curvature > 0) & (norm > 0)
            length = subsystem.for_constraints(np.where(is_open, norm / curvature, 0))
            solution += length * direction
            residual = residual - length * product
            is_open &= worst_errors(residual, sizes, subsystem.starts, _NO_FLOOR) > wanted
        return solution
