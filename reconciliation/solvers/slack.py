"""Solves with caps. Each is an equality with a slack: one more row, which has the cap's ends for bounds.

A slack should cost nothing to move, but the solver needs a finite variance. So the slack gets a huge one, and its base
follows its value until that no longer matters. A slack within its bounds then has no multiplier, and one at a bound has
a multiplier of the right sign. For example, a + b ≤ 10 becomes a + b − s = 0, with the bound s ≤ 10.
"""

from dataclasses import replace
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Ints
from reconciliation.compute.arrays.caps import Caps
from reconciliation.compute.arrays.rows import Rows
from reconciliation.solvers.problem import SIZE_FLOOR, Dual, Outcome, Problem, Status

_SOFTER = 1e8  # than all the rows of its cap together
_NEGLIGIBLE = 1e-15  # of a cap's size
_MOST_ROUNDS = 12


class Solver(Protocol):
    def solve(self, rows: Rows, owner: Ints, start: Dual, slacks: int) -> Outcome: ...


def with_slack(problem: Problem, caps: Caps, start: Dual) -> tuple[Problem, Dual]:
    """Return the problem and its starting point with a slack for each cap, as the last rows and the last classes."""
    count = len(caps.constraints)
    if not count:
        return problem, start
    height, width = problem.matrix.shape
    cap_matrix = problem.matrix[caps.constraints]
    sums = cap_matrix @ problem.totals(problem.rows.values_at(start.shadow_price[problem.owner]))
    variance = cap_matrix.power(2) @ problem.totals(problem.rows.variance)
    slack = Rows(
        base=np.clip(sums, caps.least, caps.most),
        variance=_SOFTER * np.where(variance > 0, variance, 1),
        lower=caps.least,
        upper=caps.most,
    )
    slack_columns = sp.csr_array((-np.ones(count), (caps.constraints, np.arange(count))), (height, count))
    rhs = problem.rhs.copy()
    rhs[caps.constraints] = 0  # a cap's constant is in its ends
    extended = Problem(
        Rows.joined([problem.rows, slack]),
        np.concatenate([problem.owner, width + np.arange(count)], dtype=np.int32),
        sp.hstack([problem.matrix, slack_columns], format="csr"),
        rhs,
        count,
    )
    slack_prices = -start.multipliers[caps.constraints]
    return extended, Dual(start.multipliers, np.append(start.shadow_price, slack_prices))


def settle_slacks(problem: Problem, caps: Caps, solver: Solver, outcome: Outcome) -> tuple[Problem, Outcome]:
    """Solve a problem from `with_slack` again, until each slack is at a bound or has a negligible price.

    The slacks' bases follow their values. So the problem that was solved last is returned with its outcome.
    """
    count = len(caps.constraints)
    if not count:
        return problem, outcome
    for _ in range(_MOST_ROUNDS):
        if outcome.status != Status.SOLVED:
            return problem, outcome
        slack = problem.rows.take(slice(-count, None))
        prices = outcome.dual.shadow_price[-count:]
        values = slack.values_at(prices)
        binds = np.where(prices < 0, values == caps.most, values == caps.least)
        sizes = problem.sizes(problem.rows.values_at(outcome.dual.shadow_price[problem.owner]))
        sizes = np.maximum(sizes[caps.constraints], SIZE_FLOOR * sizes.mean())  # a cap's rows may all be zero
        is_negligible = abs(prices) * slack.variance / _SOFTER <= _NEGLIGIBLE * sizes
        if (binds | is_negligible).all():
            dual = _without_multipliers(problem, outcome.dual, caps.constraints[~binds])
            return problem, replace(outcome, dual=dual)
        base = np.append(problem.rows.base[:-count], values)
        problem = replace(problem, rows=replace(problem.rows, base=base))
        # A slack with room is now at its base, so the next solve ends near where its multiplier is zero.
        start = _without_multipliers(problem, outcome.dual, caps.constraints[~binds])
        latest = solver.solve(problem.rows, problem.owner, start, count)
        outcome = replace(
            latest, history=outcome.history + latest.history, fallbacks=outcome.fallbacks + latest.fallbacks
        )
    if outcome.status == Status.SOLVED:
        return problem, replace(outcome, status=Status.NOT_CONVERGED)
    return problem, outcome


def _without_multipliers(problem: Problem, dual: Dual, caps_with_room: Ints) -> Dual:
    """Return the dual with zero for these caps, so that a row which only they reach stays exactly as it was."""
    multipliers = dual.multipliers.copy()
    multipliers[caps_with_room] = 0
    is_unreached = problem.magnitudes.T @ abs(multipliers) == 0
    prices = dual.shadow_price + problem.matrix.T @ (multipliers - dual.multipliers)
    return Dual(multipliers, np.where(is_unreached, 0, prices))
