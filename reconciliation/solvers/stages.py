"""Solves in two stages, where some classes have no opinion on the level: those are the *followers*.

The first stage finds the closest values for all other rows, as if the followers cost nothing to move. The second finds
the closest values for the followers among those that then add up. Say a group is forecast at 90 and its three SKUs
follow. The group stays at 90, and the SKUs take 30 each.

Followers that cost nothing have an infinite variance, and a huge one in its place leaves too few digits for the rest.
So their variance is widened moderately, and the problem is solved in a few rounds. Each round cancels the pull that
the followers had on the other rows in the round before. This is the method of multipliers: see docs/method.md.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Flags, Floats, Ints
from reconciliation.compute.arrays._components import Components
from reconciliation.compute.arrays.caps import Caps
from reconciliation.compute.arrays.keys import narrow
from reconciliation.solvers.problem import ROUNDING, Dual, Outcome, Problem, SecondStage, Status, relative

# A lead is the followers' widened variance over that of the other rows. A round cuts the drift by about as much.
_FIRST_LEAD = 1e4
_MOST_LEAD = 1e6
_LEAD_OF_ONE_ROUND = 1e9
_GROWTH = 100  # of the widening, in a component whose drift a round has not cut by `_GAIN`
_GAIN = 30
_MOST_ROUNDS = 16
# These are drifts, as shares of a constraint's size. Between the two, rounding may be all that is left.
_SETTLED = 1e-11
_NEARLY_SETTLED = 1e-8
_MOST_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Stages:
    """Which classes follow, and how their variance compares with the others' in each component of the problem."""

    follows: Flags  # by column of B
    component_of_column: Ints
    component_of_constraint: Ints
    # By component. Widened so much, each follower gives way as the other rows do in one of its constraints, or in all.
    least_reach: Floats
    reach: Floats

    @staticmethod
    def of(matrix: sp.csr_array, variance: Floats, follows: Flags, class_of_column: Ints) -> "Stages":
        components = Components(*matrix.shape)
        components.add_rows(narrow(matrix.indptr), narrow(class_of_column[matrix.indices]))
        of_constraint, of_class = components.numbers()
        of_column = of_class[class_of_column]
        count = max(of_column.max(), of_constraint.max(initial=0)) + 1

        squares = matrix.power(2)
        of_others, of_followers = squares @ (variance * ~follows), squares @ (variance * follows)
        is_shared = (of_others > 0) & (of_followers > 0)
        ratios = np.divide(of_others, of_followers, out=np.full(len(is_shared), np.inf), where=is_shared)
        entries, least = matrix.tocoo(), np.full(len(follows), np.inf)
        np.minimum.at(least, class_of_column[entries.col], ratios[entries.row])
        counts = follows & (variance > 0) & np.isfinite(least)
        least_reach = _greatest(least[counts], of_column[counts], count)
        reach = _greatest(ratios[is_shared], of_constraint[is_shared], count)
        return Stages(
            follows, of_column, of_constraint, np.where(reach > 0, least_reach, 1), np.where(reach > 0, reach, 1)
        )

    def by_column(self, widening: Floats) -> Floats:
        """Give what each column's variance is multiplied by, from a figure for each component."""
        return np.where(self.follows, widening[self.component_of_column], 1)

    @property
    def widening_of_one_round(self) -> Floats:
        """By column, enough for a single round to come near, in a solve that need not be exact."""
        return self.by_column(_LEAD_OF_ONE_ROUND * self.least_reach)

    def after_one_round(self, solved: Dual) -> Dual:
        return self.joined(solved, self.scaled(solved, _LEAD_OF_ONE_ROUND * self.least_reach))

    def scaled(self, dual: Dual, by_component: Floats) -> Dual:
        return Dual(
            dual.multipliers * by_component[self.component_of_constraint],
            dual.shadow_price * by_component[self.component_of_column],
        )

    def joined(self, first: Dual, second: Dual) -> Dual:
        """Make one dual of those of both stages."""
        prices = np.where(self.follows, second.shadow_price, first.shadow_price)
        return Dual(
            first.multipliers, prices, SecondStage(second.multipliers, self.reach[self.component_of_constraint])
        )


def _greatest(values: Floats, groups: Ints, count: int) -> Floats:
    greatest = np.zeros(count)
    np.maximum.at(greatest, groups, values)
    return greatest


class Round(NamedTuple):
    """One solve. Its problem has the classes of B, and maybe further ones."""

    outcome: Outcome
    problem: Problem
    values: Floats  # of that problem's rows
    columns: Ints  # for each class of that problem, a column of the same class in B


# It takes what to multiply each column's variance by, what to add to its shadow price, and a starting point.
SolveRound = Callable[[Floats, Floats, Dual | None], Round]


def solve_in_stages(stages: Stages, caps: Caps, solve_round: SolveRound) -> Outcome:
    """Solve both stages, and give the last round's outcome with the multipliers of both."""
    zero = Dual(np.zeros(len(stages.component_of_constraint)), np.zeros(len(stages.follows)))
    rounds = _Rounds(stages, caps, solve_round)
    solved, first, second = rounds.settle(centre=zero, second=zero, start=None)
    if solved.outcome.status != Status.SOLVED:
        return solved.outcome

    # Each round has added a multiple of the first multipliers to the second. That presses followers against their
    # bounds, and cancels out for the free ones. Where that leaves them too few digits, go on with a smaller multiple.
    excess = 1 - _MOST_ROUNDING / np.maximum(rounds.rounding(solved), _MOST_ROUNDING)
    if excess.any():
        second = second - stages.scaled(first, excess * rounds.widenings_so_far)
        solved, remainder, second = rounds.settle(first, second, start=stages.scaled(second, 1 / rounds.widening))
        if solved.outcome.status != Status.SOLVED:
            return replace(solved.outcome, status=Status.NOT_CONVERGED, conflict=None)  # there was a solution
        first = first + remainder

    # What rounding has left of a cap's multiplier must not pull from an end that the cap does not have.
    least, most = np.where(np.isfinite(caps.least), -np.inf, 0), np.where(np.isfinite(caps.most), np.inf, 0)
    first.multipliers[caps.constraints] = np.clip(first.multipliers[caps.constraints], least, most)
    return replace(solved.outcome, dual=stages.joined(first, second))


class _Rounds:
    """Runs rounds, and widens the followers' variance further in any component where they gain too little."""

    def __init__(self, stages: Stages, caps: Caps, solve_round: SolveRound) -> None:
        self._stages, self._caps, self._solve_round = stages, caps, solve_round
        self.widening = _FIRST_LEAD * stages.least_reach  # by component
        self.widenings_so_far = np.zeros(len(stages.reach))  # added up over the rounds

    def settle(self, centre: Dual, second: Dual, start: Dual | None) -> tuple[Round, Dual, Dual]:
        """Solve with the other rows moved by `centre`, from the second stage's dual so far.

        Give the last round, the dual that moves the other rows further, and the second stage's dual.
        """
        stages, last_drift = self._stages, np.full(len(self.widening), np.inf)
        for _ in range(_MOST_ROUNDS):
            cancelled = stages.scaled(second, 1 / self.widening)
            added_price = np.where(stages.follows, 0, (centre - cancelled).shadow_price)
            solved = self._solve_round(stages.by_column(self.widening), added_price, start)
            self.widenings_so_far += self.widening
            second, net = stages.scaled(solved.outcome.dual, self.widening), solved.outcome.dual - cancelled
            if solved.outcome.status != Status.SOLVED:
                return solved, net, second
            drift = self._drift(solved, net.multipliers)
            is_slow = drift * _GAIN > last_drift
            may_grow = self.widening < _MOST_LEAD * stages.reach
            is_settled = drift <= np.where(is_slow & ~may_grow, _NEARLY_SETTLED, _SETTLED)
            if is_settled.all():
                return solved, net, second
            self.widening = self.widening * np.where(is_slow & may_grow & ~is_settled, _GROWTH, 1)
            start, last_drift = stages.scaled(second, 1 / self.widening) + net, np.where(is_settled, 0, drift)
        return solved._replace(outcome=replace(solved.outcome, status=Status.NOT_CONVERGED)), net, second

    def rounding(self, solved: Round) -> Floats:
        """Give how far the rounding of their prices can move the free followers."""
        problem, rows = solved.problem, solved.problem.rows
        errors = _price_errors(solved) * self._stages.follows[solved.columns]
        is_free = (rows.lower < solved.values) & (solved.values < rows.upper)
        return self._worst_shares(solved, is_free * rows.variance * errors[problem.owner])

    def _drift(self, solved: Round, net: Floats) -> Floats:
        """Give how far the net multipliers would still move the rows.

        They should move no follower, and a cap that pulls from an end which it has left should move no row at all.
        """
        stages, problem, values, caps = self._stages, solved.problem, solved.values, self._caps.constraints
        stale = np.zeros(len(net))
        stale[caps] = np.where(net[caps] * solved.outcome.dual.multipliers[caps] <= 0, net[caps], 0)
        reach = stages.by_column(stages.reach / self.widening)[solved.columns]
        prices, errors = problem.matrix.T @ net, _price_errors(solved)
        prices = reach * (prices - np.clip(prices, -errors, errors))
        prices = np.where(stages.follows[solved.columns], prices, problem.matrix.T @ stale)
        moves = abs(problem.rows.clip(values - problem.rows.variance * prices[problem.owner]) - values)
        return self._worst_shares(solved, moves)

    def _worst_shares(self, solved: Round, moves: Floats) -> Floats:
        """Add up the rows' moves by constraint, and give each component's greatest as a share of its size."""
        problem = solved.problem
        shares = relative(problem.magnitudes @ problem.totals(moves), problem.sizes(solved.values))
        return _greatest(shares, self._stages.component_of_constraint, len(self.widening))


def _price_errors(solved: Round) -> Floats:
    """Give what rounding can leave of each class's shadow price, where its multipliers cancel."""
    return ROUNDING * (solved.problem.magnitudes.T @ abs(solved.outcome.dual.multipliers))
