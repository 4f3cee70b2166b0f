"""Provides `solve()`, which takes any sparse A and any method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from reconciliation.compute.arrays import Flags, Floats
from reconciliation.compute.arrays.rows import Bound, Rows
from reconciliation.errors import Refused
from reconciliation.machine import available_cores
from reconciliation.solvers.columns import classes_of
from reconciliation.solvers.exact import ExactSolver
from reconciliation.solvers.paper import refuse_if_too_large, solve_by_paper
from reconciliation.solvers.problem import COHERENCE, Outcome, Problem, Status
from reconciliation.text import listed, nearest

_METHODS = ("newton", "lsqr", "projections", "dykstra", "admm")
_SHOWN_POSITIONS = 5


@dataclass(frozen=True)
class Solution:
    """What `solve` returns. `y` is an answer only if `status` is "solved".

    `conflict` lists rows of A that cannot all hold.
    """

    y: Floats
    status: Status
    objective: float
    multipliers: Floats
    iterations: int
    violation: float  # the worst |A y - b| over its constraint's size
    conflict: list[int]


def solve(
    base: ArrayLike,
    A: Any,
    weights: ArrayLike | None = None,
    method: str = "newton",
    *,
    b: ArrayLike | None = None,
    lower: ArrayLike | None = 0.0,
    upper: ArrayLike | None = None,
    max_iterations: int | None = None,
    threads: int | None = None,
) -> Solution:
    """Minimise ½ Σ weights (y − base)² subject to A y = b and lower ≤ y ≤ upper.

    An infinite weight holds its row, and a bound of None lifts it. `newton` is solved when every residual is within
    1e-10 of its constraint's size; the paper's methods, within 1e-8. `max_iterations` caps the paper's methods.
    """
    if method not in _METHODS:
        raise Refused(f"There is no method `{method}`. {nearest(method, _METHODS)}")
    matrix = sp.csr_array(A, dtype=np.float64)
    if matrix.ndim != 2 or not np.isfinite(matrix.data).all():
        raise Refused("A must be a two-dimensional matrix of finite numbers.")
    height, width = matrix.shape
    if np.shape(base) != (width,):
        raise Refused(f"base has the shape {np.shape(base)}, but A has {width:,} columns.")
    values = _vector("base", base, width, "finite", np.isfinite)
    variance = 1 / _vector("weights", 1.0 if weights is None else weights, width, "above zero", _is_positive)
    rhs = _vector("b", 0.0 if b is None else b, height, "finite", np.isfinite)
    rows = Rows(values, variance, _bound("lower", lower, width, -np.inf), _bound("upper", upper, width, np.inf))
    if _has_impossible_row(rows):
        return Solution(
            y=values.copy(),
            status=Status.INFEASIBLE,
            objective=np.nan,
            multipliers=np.zeros(height),
            iterations=0,
            violation=np.nan,
            conflict=[],
        )

    owner, by_class = classes_of(matrix)
    problem = Problem(rows, owner, by_class, rhs)
    if method == "newton":
        outcome = ExactSolver(by_class, rhs, threads or available_cores()).solve(rows, owner)
    else:
        refuse_if_too_large(method, width)
        outcome = solve_by_paper(problem, method, COHERENCE, max_iterations)
    return _solution(problem, outcome)


def _has_impossible_row(rows: Rows) -> bool:
    """Tell whether some row's bounds cross, or a row is held outside its bounds."""
    if np.any(rows.lower > rows.upper):
        return True
    has_held_rows = rows.variance.min(initial=1) == 0
    if not has_held_rows:
        return False
    is_outside = rows.clip(rows.base) != rows.base
    return bool(is_outside[rows.variance == 0].any())


def _solution(problem: Problem, outcome: Outcome) -> Solution:
    if outcome.y is None:
        y, objective, violation = problem.answer(outcome.dual.shadow_price)
    else:
        y = outcome.y
        objective = problem.rows.objective(y)
        violation = problem.violation(y)
    conflict = outcome.conflict.constraints.tolist() if outcome.conflict else []
    return Solution(y, outcome.status, objective, outcome.dual.multipliers, len(outcome.history), violation, conflict)


def _is_positive(values: Floats) -> Flags:
    return values > 0


def _vector(name: str, argument: Any, size: int, requirement: str, is_good: Callable[[Floats], Flags]) -> Floats:
    """Return an argument of one number or `size` numbers as an array. Refuse it unless all meet the requirement."""
    values = np.asarray(argument, np.float64)
    if values.shape not in ((), (size,)):
        raise Refused(f"{name} has the shape {values.shape}; give one number or {size:,}.")
    values = np.ascontiguousarray(np.broadcast_to(values, size))
    good = is_good(values)
    if not good.all():
        bad = np.flatnonzero(~good)
        positions = listed(map(str, bad[:_SHOWN_POSITIONS]), total=len(bad))
        raise Refused(f"{name} must be {requirement}, and is not at position {positions}.")
    return values


def _bound(name: str, argument: Any, size: int, no_bound: float) -> Bound:
    """Check a bound. One number for all rows stays one number, and None becomes the infinity `no_bound`."""
    if argument is None:
        return no_bound

    def is_good(bounds: Floats) -> Flags:
        return np.isfinite(bounds) | (bounds == no_bound)

    requirement = f"finite or {no_bound}"
    if np.ndim(argument):
        return _vector(name, argument, size, requirement, is_good)
    return float(_vector(name, argument, 1, requirement, is_good)[0])
