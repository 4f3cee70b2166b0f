"""For a component on which Newton's method has stalled: a proof of conflict, or better points to start it from."""

from itertools import chain

from reconciliation.solvers.conflicts import smallest_conflict
from reconciliation.solvers.elastic import elastic_conflict
from reconciliation.solvers.factoring import can_be_factored
from reconciliation.solvers.interior import careful_points, interior_points
from reconciliation.solvers.matrix_free import MatrixFree
from reconciliation.solvers.newton import AIM, Newton
from reconciliation.solvers.normal import Normal
from reconciliation.solvers.problem import Dual, Outcome, Problem, Status
from reconciliation.solvers.subsystems import Subsystem

_ATTEMPTS = ((0.0, 0.0), (1e-9, 0.0), (1e-5, 0.0), (1e-5, AIM))  # the damping and the room
_PATIENT_ITERATIONS = 3000


def rescue(
    problem: Problem, component: Subsystem, tried: Normal | MatrixFree, reached: Dual, tolerance: float
) -> Outcome:
    """`tried` is what Newton's method solved with, and `reached` is its best point."""
    outcome = Outcome(Status.NOT_CONVERGED, Dual.zero(problem.matrix), fallbacks=1)
    is_crossed = isinstance(tried, MatrixFree)
    outcome.conflict = (elastic_conflict(problem) if is_crossed else None) or smallest_conflict(problem)
    if outcome.conflict:
        outcome.status = Status.INFEASIBLE
        return outcome
    is_factored = not is_crossed or can_be_factored(problem.matrix)
    normal = Normal(problem.matrix) if is_factored else MatrixFree(problem.matrix, most_iterations=_PATIENT_ITERATIONS)
    newton = Newton(problem, component, normal, tolerance)
    for start in chain([reached], interior_points(problem, normal), careful_points(problem)):
        for damping, room in _ATTEMPTS:
            outcome.dual, converged = newton.run(
                start, outcome.history, damping, room, is_last_resort=start is not reached
            )
            if converged.all():
                outcome.status = Status.SOLVED
                return outcome
    return outcome
