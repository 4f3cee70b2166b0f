"""Runs the methods of Wang, Johnson, Klee and Malloy, "Billions-Scale Forecast Reconciliation", on rows in memory.

Their stopping rules apply, with tolerances relative to ‖ŷ‖. An iterative method then goes on until its answer,
clipped to the bounds, is coherent enough to pass validation.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Floats
from reconciliation.compute.arrays.rows import dot
from reconciliation.errors import Refused
from reconciliation.machine import available_memory
from reconciliation.solvers.conflicts import single_conflict, smallest_conflict
from reconciliation.solvers.linear.choice import LinearSolver, can_be_factorised
from reconciliation.solvers.linear.matrix_free import MatrixFree
from reconciliation.solvers.linear.normal import Normal
from reconciliation.solvers.problem import ROUNDING, TINY, Conflict, Dual, Outcome, Problem, Status
from reconciliation.solvers.subsystems import Subsystem, split
from reconciliation.text import byte_size

BYTES_PER_ROW = 130  # ADMM, the largest, holds about sixteen arrays
MOST_ITERATIONS = 100_000
_CONFLICT_CHECK_AFTER = 500  # iterations
_MOST_REFINEMENTS = 5  # of the closed form, which undo the shift of the diagonal

# The stopping rules.
_ITERATE_CHANGE = 1e-9  # of ‖ŷ‖
_FEASIBILITY = 1e-9  # of ‖ŷ‖
_ADMM_ABSOLUTE = 1e-10  # of the scaled values' root mean square
_ADMM_RELATIVE = 3e-8

# ADMM's penalty, ρ.
_FIRST_RHO = 2.0
_LEAST_RHO = 0.1
_MOST_RHO = 1e6
_RHO_CHANGES_EVERY = 25  # iterations
_RHO_CHANGES_UNTIL = 5000


def refuse_if_too_large(method: str, rows: int) -> None:
    """Raise Refused unless so many rows fit in memory."""
    needed = rows * BYTES_PER_ROW
    available = available_memory()
    if needed > available:
        raise Refused(
            f"`{method}` holds all {rows:,} rows in memory, which takes about {byte_size(needed)}, and "
            f"{byte_size(available)} is available. Use `method: newton`, which streams them, or a larger machine."
        )


def _norm(values: Floats) -> float:
    return dot(values, values) ** 0.5


class _Projection:
    """Projects onto A y = b, in the weighted norm. The matrix is factorised once."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._transposed = problem.matrix.T.tocsr()
        self._solvers: list[tuple[Subsystem, LinearSolver]] = []
        variance = problem.totals(problem.rows.variance)
        for subsystem in split(problem.matrix):
            matrix = subsystem.matrix
            linear = Normal(matrix) if can_be_factorised(matrix) else MatrixFree(matrix)
            linear.factorise(variance[subsystem.classes])
            self._solvers.append((subsystem, linear))

    def __call__(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the projection, and the multipliers that give it."""
        residual = self._problem.residual(values)
        multipliers = np.zeros(len(residual))
        for subsystem, linear in self._solvers:
            multipliers[subsystem.constraints] = linear.solve(residual[subsystem.constraints])
        moved = (self._transposed @ multipliers).take(self._problem.owner)
        moved *= self._problem.rows.variance
        return np.subtract(values, moved, out=moved), multipliers


class _Iterate(NamedTuple):
    """The point after one iteration."""

    y: Floats
    multipliers: Floats
    excess: float  # the paper's residuals over their tolerances; the rule is met at 1


class _Ending(NamedTuple):
    """Where a method stopped, and why."""

    status: Status
    y: Floats
    multipliers: Floats
    history: list[float]
    conflict: Conflict | None = None


def _projections(problem: Problem, project: _Projection, is_dykstra: bool = False) -> Iterator[_Iterate]:
    """Yield the iterates of alternating projections, or of Dykstra's algorithm.

    Dykstra's second correction, q, lies in the range of W⁻¹Aᵀ, which the projection removes again. It never moves y,
    so only its multipliers are kept.
    """
    rows = problem.rows
    scale = max(_norm(rows.base), _norm(problem.rhs), _norm(rows.clip(rows.base)), TINY)
    y = rows.base
    correction = np.zeros(len(rows.base))
    multipliers = np.zeros(len(problem.rhs))
    while True:
        shifted = y + correction if is_dykstra else y
        bounded = rows.clip(shifted)
        if is_dykstra:
            correction = shifted - bounded
        previous = y
        y, step = project(bounded)
        multipliers = multipliers + step
        change = _norm(y - previous) / _ITERATE_CHANGE
        outside = _norm(y - rows.clip(y)) / _FEASIBILITY
        yield _Iterate(y, multipliers, max(change, outside) / scale)


def _admm(problem: Problem, project: _Projection) -> Iterator[_Iterate]:
    """Yield the iterates of ADMM, in which y is coherent, z is within bounds, and u is the scaled multiplier of y = z.

    In variables scaled by √w the y-step is the same projection for any ρ, so ρ can follow the residuals freely.
    """
    rows = problem.rows
    root_weight = np.sqrt(rows.weighted(np.ones(len(rows.base))))
    absolute = _ADMM_ABSOLUTE * max(_norm(root_weight * rows.base), TINY)
    rho = _FIRST_RHO
    z = rows.base
    u = np.zeros(len(rows.base))
    for iteration in count(1):
        y, step = project((2 * rows.base + rho * (z - u)) / (2 + rho))
        previous = z
        z = rows.clip(y + u)
        u += y - z
        primal_tolerance = absolute + _ADMM_RELATIVE * max(_norm(root_weight * y), _norm(root_weight * z))
        dual_tolerance = absolute + _ADMM_RELATIVE * rho * _norm(root_weight * u)
        primal = _norm(root_weight * (y - z)) / primal_tolerance
        dual = rho * _norm(root_weight * (z - previous)) / dual_tolerance
        yield _Iterate(y, step * (2 + rho) / 2, max(primal, dual))

        is_balanced = 0.1 * dual <= primal <= 10 * dual
        if not is_balanced and iteration % _RHO_CHANGES_EVERY == 0 and iteration < _RHO_CHANGES_UNTIL:
            new_rho = rho * 2 if primal > dual else rho / 2
            new_rho = min(max(new_rho, _LEAST_RHO), _MOST_RHO)
            u = u * (rho / new_rho)
            rho = new_rho


_ITERATIONS: dict[str, Callable[[Problem, _Projection], Iterator[_Iterate]]] = {
    "projections": _projections,
    "dykstra": partial(_projections, is_dykstra=True),
    "admm": _admm,
}


def solve_by_paper(problem: Problem, method: str, coherence: float, most_iterations: int | None) -> Outcome:
    """Solve by one of the paper's methods. `coherence` is the relative violation that validation will allow."""
    conflict = single_conflict(problem)
    if conflict:
        return Outcome(Status.INFEASIBLE, Dual.zero(problem.matrix), conflict=conflict)

    project = _Projection(problem)
    if method == "lsqr":
        ending = _closed_form(problem, project, coherence)
    else:
        ending = _iterate(problem, project, method, coherence, most_iterations or MOST_ITERATIONS)
    if ending.status != Status.SOLVED:
        conflict = ending.conflict or smallest_conflict(problem)
    status = Status.INFEASIBLE if conflict else ending.status
    y = np.where(problem.rows.variance > 0, ending.y, problem.rows.base)
    return Outcome(status, Dual(ending.multipliers, problem.matrix.T @ ending.multipliers), ending.history, conflict, y)


def _iterate(problem: Problem, project: _Projection, method: str, coherence: float, most_iterations: int) -> _Ending:
    """Run an iterative method until it is solved, has a conflict, or has used up its iterations."""
    status = Status.NOT_CONVERGED
    conflict = None
    history = []
    for iteration, iterate in enumerate(_ITERATIONS[method](problem, project), 1):
        history.append(iterate.excess)
        if iterate.excess <= 1 and problem.violation(problem.rows.clip(iterate.y)) <= coherence / 2:
            status = Status.SOLVED
            break
        if iteration == _CONFLICT_CHECK_AFTER:
            conflict = smallest_conflict(problem)
        if conflict or iteration >= most_iterations:
            break
    return _Ending(status, problem.rows.clip(iterate.y), iterate.multipliers, history, conflict)


def _closed_form(problem: Problem, project: _Projection, coherence: float) -> _Ending:
    """Project the base onto the constraints, whatever the bounds are."""
    y, multipliers = project(problem.rows.base)
    for _ in range(_MOST_REFINEMENTS):
        if problem.violation(y) <= ROUNDING:
            break
        y, correction = project(y)
        multipliers += correction
    bounded = problem.rows.clip(y)
    y = np.where(abs(bounded - y) <= ROUNDING * abs(problem.rows.base), bounded, y)  # rounding is not a negative value
    violation = problem.violation(y)
    if not violation <= coherence:
        status = Status.NOT_CONVERGED
    elif (y == bounded).all():
        status = Status.SOLVED
    else:
        status = Status.OUT_OF_BOUNDS
    return _Ending(status, y, multipliers, [violation])
