"""Solves the levels of a tree weighting in turn, as `top_down` and `bottom_up` need."""

from reconciliation.compute.arrays import Floats
from reconciliation.limits import Limits
from reconciliation.solvers.exact import ExactSolver
from reconciliation.solvers.problem import Dual, Outcome, Problem, Status
from reconciliation.solvers.summaries import Level


def solve_by_level(problem: Problem, levels: list[Level], threads: int, limits: Limits) -> Outcome:
    """Settle each level's constraints by moving its classes only, and stop at the first level that fails."""
    dual = Dual.zero(problem.matrix)
    history: list[float] = []
    for level in levels:
        rhs = _left_to_moving_classes(problem, level, dual)
        outcome = ExactSolver(level.moving, rhs, threads, limits).solve(problem.rows, problem.owner)
        dual.multipliers[level.constraints] = outcome.dual.multipliers
        dual.shadow_price += outcome.dual.shadow_price
        history += outcome.history
        if outcome.status != Status.SOLVED:
            conflict = outcome.conflict.renumbered(level.constraints) if outcome.conflict else None
            return Outcome(outcome.status, dual, history, conflict)
    return Outcome(Status.SOLVED, dual, history)


def _left_to_moving_classes(problem: Problem, level: Level, dual: Dual) -> Floats:
    """Return the level's right-hand side, less what the classes that are settled already add to it."""
    totals = problem.totals(problem.rows.values_at(dual.shadow_price[problem.owner]))
    settled = problem.matrix[level.constraints] - level.moving
    return problem.rhs[level.constraints] - settled @ totals
