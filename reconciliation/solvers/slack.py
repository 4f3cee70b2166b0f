"""Caps. Each is an equality with a slack: one more row, which has the cap's ends for bounds and costs nothing to move.

The solver needs a finite variance. So the slack gets a huge one, and its base follows its value until that no longer
matters. A slack within its bounds then has no multiplier, and one at a bound has a multiplier of the right sign.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Ints
from reconciliation.compute.arrays.caps import Caps
from reconciliation.compute.arrays.rows import Rows
from reconciliation.solvers.exact import ExactSolver
from reconciliation.solvers.problem import Dual, Outcome, Problem, Status

_SOFTER = 1e8  # than all the rows of its cap together
_NEGLIGIBLE = 1e-15  # of a cap's size
_MOST_ROUNDS = 12


def with_slack(problem: Problem, caps: Caps, start: Dual) -> tuple[Problem, Dual]:
    """The slacks are the last rows, and the last classes."""
    (height, width), count = problem.matrix.shape, len(caps.constraints)
    if not count:
        return problem, start
    own = problem.matrix[caps.constraints]
    sums = own @ problem.totals(problem.rows.under(start.shadow_price[problem.owner]))
    variance = own.power(2) @ problem.totals(problem.rows.variance)
    slack = Rows(
        np.clip(sums, caps.least, caps.most), _SOFTER * np.where(variance > 0, variance, 1), caps.least, caps.most
    )
    columns = sp.csr_array((-np.ones(count), (caps.constraints, np.arange(count))), (height, count))
    owner = np.concatenate([problem.owner, width + np.arange(count)], dtype=np.int32)
    extended = Problem(
        Rows.joined([problem.rows, slack]), owner, sp.hstack([problem.matrix, columns], format="csr"), problem.rhs
    )
    return extended, Dual(start.multipliers, np.append(start.shadow_price, -start.multipliers[caps.constraints]))


def solve_capped(problem: Problem, caps: Caps, solver: ExactSolver, start: Dual) -> Outcome:
    """For a problem `with_slack`, whose slacks' base it moves."""
    outcome = solver.solve(problem.rows, problem.owner, start)
    if not (count := len(caps.constraints)):
        return outcome
    slack = problem.rows.take(slice(-count, None))
    for _ in range(_MOST_ROUNDS):
        if outcome.status != Status.SOLVED:
            return outcome
        prices = outcome.dual.shadow_price[-count:]
        values = slack.under(prices)
        binds = np.where(prices < 0, values == caps.most, values == caps.least)
        sizes = problem.sizes(problem.rows.under(outcome.dual.shadow_price[problem.owner]))[caps.constraints]
        if (binds | (abs(prices) * slack.variance / _SOFTER <= _NEGLIGIBLE * sizes)).all():
            _release(problem, outcome.dual, caps.constraints[~binds])
            return outcome
        slack.base[:] = values
        again = solver.solve(problem.rows, problem.owner, outcome.dual)
        outcome = replace(again, history=outcome.history + again.history, fallbacks=outcome.fallbacks + again.fallbacks)
    return replace(outcome, status=Status.NOT_CONVERGED) if outcome.status == Status.SOLVED else outcome


def _release(problem: Problem, dual: Dual, constraints: Ints) -> None:
    """A row that only a cap with room reaches stays exactly as it was."""
    dual.multipliers[constraints] = 0
    dual.shadow_price[problem.magnitudes.T @ abs(dual.multipliers) == 0] = 0
