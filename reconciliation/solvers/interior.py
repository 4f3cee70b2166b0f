"""A primal-dual interior-point method on the same matrix. It is slower than Newton's, and does not stall on kinks."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats
from reconciliation.compute.arrays.rows import Rows
from reconciliation.solvers.basis import BasisNormal
from reconciliation.solvers.matrix_free import MatrixFree
from reconciliation.solvers.normal import Normal
from reconciliation.solvers.problem import Dual, Problem, relative

_MOST_STEPS = 150
_ROOM = 1e-12  # of a constraint's size: above its rounding, and well within the tolerance


def _longest_step(values: Floats, changes: Floats) -> float:
    falling = changes < 0
    return min(1.0, 0.995 * float((-values[falling] / changes[falling]).min(initial=np.inf)))


def careful_points(problem: Problem) -> Iterator[Dual]:
    """The same on a basis. Each constraint gets a little room, since bounds may leave none, or clash by rounding."""
    (size, classes), rows = problem.matrix.shape, problem.rows
    if size * (size + classes) > BasisNormal.MOST_ENTRIES:
        return
    sizes = problem.sizes(rows.clip(rows.base)) + abs(problem.rhs)
    room = _ROOM * np.maximum(sizes, _ROOM * sizes.mean())
    relaxed = Problem(
        Rows.joined([rows, Rows(np.zeros(size), np.full(size, rows.variance.max()), -room, room)]),
        np.append(problem.owner, classes + np.arange(size)),
        sp.hstack([problem.matrix, sp.eye_array(size)], format="csr"),
        problem.rhs,
    )
    with suppress(np.linalg.LinAlgError):  # the iterates have overflowed
        for dual in interior_points(relaxed, BasisNormal(relaxed.matrix)):
            yield Dual(dual.multipliers, dual.shadow_price[:classes])


def interior_points(problem: Problem, normal: Normal | BasisNormal | MatrixFree) -> Iterator[Dual]:
    """Ever better multipliers by Mehrotra's predictor and corrector, for Newton's method to finish from."""
    rows, matrix, count = problem.rows, problem.matrix, len(problem.owner)
    lower, upper = np.broadcast_to(rows.lower, count), np.broadcast_to(rows.upper, count)
    moves = (rows.variance > 0) & (lower < upper)
    weight = rows.weighted(np.ones(count))
    # Each finite bound of a row that can move has a slack and a price.
    below, above = np.flatnonzero(moves & np.isfinite(lower)), np.flatnonzero(moves & np.isfinite(upper))
    row, sign = np.concatenate([below, above]), np.repeat([1.0, -1.0], [len(below), len(above)])
    bound = np.concatenate([lower[below], upper[above]])
    y, dual = rows.clip(rows.base), Dual.zero(matrix)
    sizes = problem.sizes(y) + abs(problem.rhs)
    typical = ((problem.magnitudes.T @ sizes) / (problem.magnitudes.T @ np.ones(len(sizes))))[problem.owner]
    slack = np.maximum(sign * (y[row] - bound), 0)
    if isinstance(normal, BasisNormal):  # from far out every step is long, but only a basis sheds their rounding
        slack = slack + sizes.max()
        price = np.max(weight[row] * slack**2, initial=0) / slack
    else:
        slack = slack + typical[row] + 1e-9 * sizes.mean()
        price = np.median(weight[row] * slack**2) / slack if len(row) else slack
    first_gap, next_report = float(slack @ price) or 1.0, 1e-8

    for _ in range(_MOST_STEPS):
        residual, distance = problem.residual(y), sign * (y[row] - bound) - slack
        variance = np.where(moves, 1 / (weight + np.bincount(row, price / slack, count)), 0)
        normal.factor(problem.totals(variance))
        dual = normal.without_drift(dual) if isinstance(normal, BasisNormal) else dual
        stationarity = (
            weight * (y - rows.base) + dual.shadow_price[problem.owner] - np.bincount(row, sign * price, count)
        )
        target = -slack * price
        for is_predictor in (True, False):
            force = np.bincount(row, sign * (target - price * distance) / slack, count) - stationarity
            change, step, turn = variance * force, np.zeros(len(residual)), np.zeros(len(dual.shadow_price))
            for _ in range(3):  # iterative refinement undoes the shift of the diagonal
                more = normal.step(matrix @ problem.totals(change) + residual)
                change = change - variance * more.shadow_price[problem.owner]
                step, turn = step + more.multipliers, turn + more.shadow_price
            slack_change = sign * change[row] + distance
            price_change = (target - price * slack_change) / slack
            length = min(_longest_step(slack, slack_change), _longest_step(price, price_change))
            if is_predictor and len(row):
                reached = (slack + length * slack_change) @ (price + length * price_change) / (slack @ price)
                target = (
                    max(reached**3, 1e-3) * (slack @ price) / len(row) + target - length * slack_change * price_change
                )
        if not np.isfinite(step).all() or not np.isfinite(change).all():
            break
        y, slack, price = y + length * change, slack + length * slack_change, price + length * price_change
        dual = Dual(dual.multipliers + length * step, dual.shadow_price + length * turn)
        gap = (slack @ price) / max(min(rows.objective(y), first_gap), 1e-300)
        if gap < next_report and relative(problem.residual(y), problem.sizes(y)).max() < 1e-6:
            next_report = gap * 1e-6
            yield dual
            if gap < 1e-40:
                return
    yield dual
