"""Runs a primal-dual interior-point method. It is slower than Newton's, and does not stall on kinks.

Each finite bound of a row that can move has a slack, which is the row's distance from it, and a price. Both stay above
zero while their products are driven toward zero, by Mehrotra's predictor and corrector.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats, sums
from reconciliation.compute.arrays.rows import Rows
from reconciliation.solvers.linear.basis import BasisNormal
from reconciliation.solvers.linear.choice import LinearSolver
from reconciliation.solvers.problem import TINY, Dual, Problem, relative

_ROOM = 1e-12  # of a constraint's size: above its rounding, and well within the tolerance
_LEAST_FIRST_SLACK = 1e-9  # of the mean size
_TO_BOUNDARY = 0.995  # the share of the way to zero that a slack or a price may go in one step
_REFINEMENTS = 3  # of each linear solve, which undo the shift of the diagonal
_LEAST_CENTRING = 1e-3

# A point is yielded when it is nearly coherent, and its relative gap has passed the next mark.
_NEARLY_COHERENT = 1e-6
_FIRST_GAP = 1e-8
_GAP_RATIO = 1e-6
_LAST_GAP = 1e-40


def interior_points(problem: Problem, linear: LinearSolver | BasisNormal, most_steps: int) -> Iterator[Dual]:
    """Yield ever better multipliers, for Newton's method to finish from."""
    method = _InteriorPoint(problem, linear)
    next_gap = _FIRST_GAP
    for _ in range(most_steps):
        step = method.next_step()
        if not np.isfinite(step.dual.multipliers).all() or not np.isfinite(step.y).all():
            break
        method.take(step)
        gap = method.relative_gap()
        if gap < next_gap and method.violation() < _NEARLY_COHERENT:
            next_gap = gap * _GAP_RATIO
            yield method.dual
            if gap < _LAST_GAP:
                return
    yield method.dual


def interior_points_on_basis(problem: Problem, most_steps: int) -> Iterator[Dual]:
    """Yield interior points that are found on a basis, if the problem is small enough for that.

    Each constraint gets a little room, since bounds may leave none, or clash by rounding.
    """
    height, width = problem.matrix.shape
    if height * (height + width) > BasisNormal.MOST_ENTRIES:
        return
    rows = problem.rows
    sizes = problem.sizes(rows.clip(rows.base)) + abs(problem.rhs)
    room = _ROOM * np.maximum(sizes, _ROOM * sizes.mean())
    room_rows = Rows(np.zeros(height), np.full(height, rows.variance.max()), -room, room)
    relaxed = Problem(
        Rows.joined([rows, room_rows]),
        np.append(problem.owner, width + np.arange(height)),
        sp.hstack([problem.matrix, sp.eye_array(height)], format="csr"),
        problem.rhs,
    )
    with suppress(np.linalg.LinAlgError):  # the iterates have overflowed
        for dual in interior_points(relaxed, BasisNormal(relaxed.matrix), most_steps):
            yield Dual(dual.multipliers, dual.shadow_price[:width])


class _Step(NamedTuple):
    """A change of each variable, and the share of it that keeps all slacks and prices above zero."""

    y: Floats
    dual: Dual
    slack: Floats
    price: Floats
    length: float


class _Linearisation(NamedTuple):
    """The optimality conditions at one point, which the predictor and the corrector share."""

    variance: Floats  # by row, lessened by the barrier of its bounds
    residual: Floats  # by constraint
    stationarity: Floats  # by row
    slack_error: Floats  # by bound: the row's distance from it, less the slack


def _longest_step(values: Floats, changes: Floats) -> float:
    falling = changes < 0
    to_zero = float((-values[falling] / changes[falling]).min(initial=np.inf))
    return min(1.0, _TO_BOUNDARY * to_zero)


class _InteriorPoint:
    """Holds the current point. Bound k belongs to row `_row[k]`, and has the sign 1 if it is a lower one, else -1."""

    def __init__(self, problem: Problem, linear: LinearSolver | BasisNormal) -> None:
        self._problem = problem
        self._linear = linear
        rows = problem.rows
        count = len(problem.owner)
        lower = np.broadcast_to(rows.lower, count)
        upper = np.broadcast_to(rows.upper, count)
        self._can_move = (rows.variance > 0) & (lower < upper)
        self._weight = rows.weighted(np.ones(count))

        has_lower = np.flatnonzero(self._can_move & np.isfinite(lower))
        has_upper = np.flatnonzero(self._can_move & np.isfinite(upper))
        self._row = np.concatenate([has_lower, has_upper])
        self._sign = np.repeat([1.0, -1.0], [len(has_lower), len(has_upper)])
        self._bound = np.concatenate([lower[has_lower], upper[has_upper]])

        self._y = rows.clip(rows.base)
        self.dual = Dual.zero(problem.matrix)
        self._slack, self._price = self._first_slacks_and_prices()
        self._first_gap = float(self._slack @ self._price) or 1.0

    def _distances(self) -> Floats:
        return self._sign * (self._y[self._row] - self._bound)

    def _by_row(self, by_bound: Floats) -> Floats:
        return sums(self._row, by_bound, len(self._y))

    def _first_slacks_and_prices(self) -> tuple[Floats, Floats]:
        """Start well inside the bounds, with the same product of slack and price for each."""
        problem = self._problem
        sizes = problem.sizes(self._y) + abs(problem.rhs)
        slack = np.maximum(self._distances(), 0)
        weight = self._weight[self._row]
        if isinstance(self._linear, BasisNormal):
            # From far out every step is long, but only a basis sheds their rounding.
            slack = slack + sizes.max()
            return slack, np.max(weight * slack**2, initial=0) / slack
        if not len(slack):
            return slack, slack
        typical_size = (problem.magnitudes.T @ sizes) / (problem.magnitudes.T @ np.ones(len(sizes)))
        slack = slack + typical_size[problem.owner[self._row]] + _LEAST_FIRST_SLACK * sizes.mean()
        return slack, np.median(weight * slack**2) / slack

    def next_step(self) -> _Step:
        """Factorise at the current point, and return the predictor's step as the corrector amends it."""
        system = self._linearise()
        slack, price = self._slack, self._price
        product_change = -slack * price  # the predictor heads straight for zero
        predictor = self._solve(system, product_change)
        if len(slack):
            gap = slack @ price
            length = predictor.length
            share_left = (slack + length * predictor.slack) @ (price + length * predictor.price) / gap
            centre = np.maximum(share_left**3, _LEAST_CENTRING) * gap / len(slack)
            product_change = centre + product_change - length * predictor.slack * predictor.price
        del predictor
        return self._solve(system, product_change)

    def _linearise(self) -> _Linearisation:
        problem = self._problem
        variance = np.where(self._can_move, 1 / (self._weight + self._by_row(self._price / self._slack)), 0)
        self._linear.factorise(problem.totals(variance))
        if isinstance(self._linear, BasisNormal):
            self.dual = self._linear.without_drift(self.dual)
        stationarity = (
            self._weight * (self._y - problem.rows.base)
            + self.dual.shadow_price[problem.owner]
            - self._by_row(self._sign * self._price)
        )
        return _Linearisation(variance, problem.residual(self._y), stationarity, self._distances() - self._slack)

    def _solve(self, system: _Linearisation, product_change: Floats) -> _Step:
        """Return the step that meets the constraints, and changes each product of slack and price by so much."""
        problem = self._problem
        bound_force = self._sign * (product_change - self._price * system.slack_error) / self._slack
        y_change = system.variance * (self._by_row(bound_force) - system.stationarity)
        dual_change = Dual.zero(problem.matrix)
        for _ in range(_REFINEMENTS):
            correction = self._linear.step(problem.matrix @ problem.totals(y_change) + system.residual)
            y_change = y_change - system.variance * correction.shadow_price[problem.owner]
            dual_change.multipliers += correction.multipliers
            dual_change.shadow_price += correction.shadow_price
        slack_change = self._sign * y_change[self._row] + system.slack_error
        price_change = (product_change - self._price * slack_change) / self._slack
        length = min(_longest_step(self._slack, slack_change), _longest_step(self._price, price_change))
        return _Step(y_change, dual_change, slack_change, price_change, length)

    def take(self, step: _Step) -> None:
        self._y = self._y + step.length * step.y
        self._slack = self._slack + step.length * step.slack
        self._price = self._price + step.length * step.price
        self.dual = Dual(
            self.dual.multipliers + step.length * step.dual.multipliers,
            self.dual.shadow_price + step.length * step.dual.shadow_price,
        )

    def relative_gap(self) -> float:
        scale = min(self._problem.rows.objective(self._y), self._first_gap)
        return float(self._slack @ self._price / max(scale, TINY))

    def violation(self) -> float:
        return relative(self._problem.residual(self._y), self._problem.sizes(self._y)).max()
