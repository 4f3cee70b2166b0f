"""The methods of Wang, Johnson, Klee and Malloy, "Billions-Scale Forecast Reconciliation". They hold every row.

Their stopping rules apply, with tolerances relative to ‖ŷ‖. An iterative method then goes on until its answer,
clipped to the bounds, is coherent enough to pass validation.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from reconciliation.compute.arrays import Floats
from reconciliation.compute.arrays.rows import dot
from reconciliation.errors import Refused
from reconciliation.machine import available_memory
from reconciliation.solvers.conflicts import single_conflict, smallest_conflict
from reconciliation.solvers.factoring import can_be_factored
from reconciliation.solvers.matrix_free import MatrixFree
from reconciliation.solvers.normal import Normal
from reconciliation.solvers.problem import Dual, Outcome, Problem, Status
from reconciliation.solvers.subsystems import split
from reconciliation.text import byte_size

BYTES_PER_ROW = 130  # ADMM, the largest, holds about sixteen arrays
MOST_ITERATIONS = 100_000
_ITERATE_CHANGE = _FEASIBILITY = 1e-9  # of ‖ŷ‖
_ADMM_ABSOLUTE, _ADMM_RELATIVE = 1e-10, 3e-8  # the first is of the scaled values' root mean square
_CONFLICT_CHECK_AFTER = 500


def refuse_if_too_large(method: str, rows: int) -> None:
    if (needed := rows * BYTES_PER_ROW) > (available := available_memory()):
        raise Refused(
            f"`{method}` holds all {rows:,} rows in memory, which takes about {byte_size(needed)}, and "
            f"{byte_size(available)} is available. Use `method: newton`, which streams them, or a larger machine."
        )


def _norm(values: Floats) -> float:
    return dot(values, values) ** 0.5


class _Projection:
    """Onto A y = b, in the weighted norm. The matrix is factored once."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._transposed = problem, problem.matrix.T.tocsr()
        variance = problem.totals(problem.rows.variance)
        self._normals = [
            (one, (Normal if can_be_factored(one.matrix) else MatrixFree)(one.matrix)) for one in split(problem.matrix)
        ]
        for subsystem, normal in self._normals:
            normal.factor(variance[subsystem.classes])

    def __call__(self, values: Floats) -> tuple[Floats, Floats]:
        """The projection, and the multipliers that give it."""
        residual = self._problem.residual(values)
        multipliers = np.zeros(len(residual))
        for subsystem, normal in self._normals:
            multipliers[subsystem.constraints] = normal.solve(residual[subsystem.constraints])
        moved = (self._transposed @ multipliers).take(self._problem.owner)
        moved *= self._problem.rows.variance
        return np.subtract(values, moved, out=moved), multipliers


class _Iterate(NamedTuple):
    y: Floats
    multipliers: Floats
    excess: float  # the paper's residuals over their tolerances; the rule is met at 1


def _projections(problem: Problem, project: _Projection, corrected: bool = False) -> Iterator[_Iterate]:
    """Alternating projections; with `corrected`, Dykstra's algorithm.

    Dykstra's second correction, q, lies in the range of W⁻¹Aᵀ, which the projection removes again. It never moves y,
    so only its multipliers are kept.
    """
    rows = problem.rows
    y, correction, multipliers, scale = rows.base, np.zeros(len(rows.base)), np.zeros(len(problem.rhs)), _scale(problem)
    while True:
        shifted = y + correction if corrected else y
        bounded = rows.clip(shifted)
        if corrected:
            correction = shifted - bounded
        previous, (y, step) = y, project(bounded)
        multipliers = multipliers + step
        change, outside = _norm(y - previous) / _ITERATE_CHANGE, _norm(y - rows.clip(y)) / _FEASIBILITY
        yield _Iterate(y, multipliers, max(change, outside) / scale)


def _scale(problem: Problem) -> float:
    return max(_norm(problem.rows.base), _norm(problem.rhs), _norm(problem.rows.clip(problem.rows.base)), 1e-300)


def _admm(problem: Problem, project: _Projection) -> Iterator[_Iterate]:
    """In variables scaled by √w the y-step is the same projection for any ρ, so ρ can follow the residuals freely."""
    rows, rho = problem.rows, 2.0
    root = np.sqrt(rows.weighted(np.ones(len(rows.base))))
    z, u = rows.base, np.zeros(len(rows.base))
    absolute = _ADMM_ABSOLUTE * max(_norm(root * rows.base), 1e-300)
    for iteration in range(1, 2**62):
        y, step = project((2 * rows.base + rho * (z - u)) / (2 + rho))
        previous, z = z, rows.clip(y + u)
        u += y - z
        primal = _norm(root * (y - z)) / (absolute + _ADMM_RELATIVE * max(_norm(root * y), _norm(root * z)))
        dual = rho * _norm(root * (z - previous)) / (absolute + _ADMM_RELATIVE * rho * _norm(root * u))
        yield _Iterate(y, step * (2 + rho) / 2, max(primal, dual))
        if iteration % 25 == 0 and iteration < 5000 and not 0.1 * dual <= primal <= 10 * dual:
            changed = min(max(rho * (2 if primal > dual else 0.5), 0.1), 1e6)
            rho, u = changed, u * (rho / changed)


_ITERATIONS: dict[str, Callable[[Problem, _Projection], Iterator[_Iterate]]] = {
    "projections": _projections,
    "dykstra": lambda problem, project: _projections(problem, project, corrected=True),
    "admm": _admm,
}


def solve_by_paper(problem: Problem, method: str, coherence: float, most_iterations: int | None) -> Outcome:
    """`coherence` is the relative violation that validation will allow."""
    if conflict := single_conflict(problem):
        return Outcome(Status.INFEASIBLE, Dual.zero(problem.matrix), conflict=conflict)
    project, history, status = _Projection(problem), [], Status.NOT_CONVERGED
    if method == "lsqr":
        y, multipliers, status = _closed_form(problem, project, coherence)
        history.append(problem.violation(y))
    else:
        for iteration, (y, multipliers, excess) in enumerate(_ITERATIONS[method](problem, project), 1):  # noqa: B007
            history.append(excess)
            if excess <= 1 and problem.violation(problem.rows.clip(y)) <= coherence / 2:
                status = Status.SOLVED
                break
            if iteration == _CONFLICT_CHECK_AFTER and (conflict := smallest_conflict(problem)):
                break
            if iteration >= (most_iterations or MOST_ITERATIONS):
                break
        y = problem.rows.clip(y)
    if status != Status.SOLVED and (conflict := conflict or smallest_conflict(problem)):
        status = Status.INFEASIBLE
    y = np.where(problem.rows.variance > 0, y, problem.rows.base)
    return Outcome(status, Dual(multipliers, problem.matrix.T @ multipliers), history, conflict, y)


def _closed_form(problem: Problem, project: _Projection, coherence: float) -> tuple[Floats, Floats, Status]:
    y, multipliers = project(problem.rows.base)
    for _ in range(5):  # iterative refinement undoes the shift of the diagonal
        if problem.violation(y) <= 1e-15:
            break
        y, more = project(y)
        multipliers += more
    bounded = problem.rows.clip(y)
    y = np.where(abs(bounded - y) <= 1e-15 * abs(problem.rows.base), bounded, y)  # rounding is not a negative value
    if not problem.violation(y) <= coherence:
        return y, multipliers, Status.NOT_CONVERGED
    return y, multipliers, Status.SOLVED if (y == bounded).all() else Status.OUT_OF_BOUNDS
