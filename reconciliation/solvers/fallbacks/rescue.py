"""Finds a proof of conflict for a stalled component, or else better points to start Newton's method from."""

from itertools import chain
from typing import NamedTuple

from reconciliation.limits import Limits
from reconciliation.solvers.conflicts import smallest_conflict
from reconciliation.solvers.fallbacks.elastic import elastic_conflict
from reconciliation.solvers.fallbacks.interior import interior_points, interior_points_on_basis
from reconciliation.solvers.linear.choice import LinearSolver, can_be_factorised
from reconciliation.solvers.linear.matrix_free import MatrixFree
from reconciliation.solvers.linear.normal import Normal
from reconciliation.solvers.newton import TARGET_ERROR, Newton
from reconciliation.solvers.problem import Dual, Outcome, Problem, Status
from reconciliation.solvers.subsystems import Subsystem


class _Attempt(NamedTuple):
    """Settings of `Newton.run`, to be tried from each starting point."""

    damping: float
    room: float


_ATTEMPTS = (_Attempt(0.0, 0.0), _Attempt(1e-9, 0.0), _Attempt(1e-5, 0.0), _Attempt(1e-5, TARGET_ERROR))
_PATIENT_ITERATIONS = 3000  # of conjugate gradients


def rescue(
    problem: Problem, component: Subsystem, tried: LinearSolver, reached: Dual, tolerance: float, limits: Limits
) -> Outcome:
    """Solve a component, or prove it infeasible. Newton's method has solved with `tried`, and got to `reached`."""
    is_crossed = isinstance(tried, MatrixFree)
    conflict = elastic_conflict(problem, limits) if is_crossed else None
    if conflict is None:
        conflict = smallest_conflict(problem)
    if conflict:
        return Outcome(Status.INFEASIBLE, Dual.zero(problem.matrix), conflict=conflict, fallbacks=1)

    linear: LinearSolver
    if is_crossed and not can_be_factorised(problem.matrix):
        linear = MatrixFree(problem.matrix, most_iterations=_PATIENT_ITERATIONS)
    else:
        linear = Normal(problem.matrix)
    newton = Newton(problem, component, linear, tolerance, limits.newton_steps)
    starts = chain(
        [reached],
        interior_points(problem, linear, limits.interior_steps),
        interior_points_on_basis(problem, limits.interior_steps),
    )
    history: list[float] = []
    for start in starts:
        for attempt in _ATTEMPTS:
            result = newton.run(start, attempt.damping, attempt.room, is_last_resort=start is not reached)
            history += result.history
            if result.converged.all():
                return Outcome(Status.SOLVED, result.dual, history, fallbacks=1)
    return Outcome(Status.NOT_CONVERGED, result.dual, history, fallbacks=1)
