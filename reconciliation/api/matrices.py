"""`solve()`: any sparse A, any method."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from reconciliation.compute.arrays import Floats
from reconciliation.compute.arrays.rows import Bound, Rows
from reconciliation.errors import Refused
from reconciliation.machine import available_cores
from reconciliation.solvers.columns import classes_of
from reconciliation.solvers.exact import ExactSolver
from reconciliation.solvers.paper import refuse_if_too_large, solve_by_paper
from reconciliation.solvers.problem import COHERENCE, Problem, Status
from reconciliation.text import listed, nearest

_METHODS = ("newton", "lsqr", "projections", "dykstra", "admm")


@dataclass(frozen=True)
class Solution:
    """`y` is an answer only if `status` is "solved". `conflict` lists rows of A that cannot all hold."""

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
    variance = 1 / _vector("weights", 1.0 if weights is None else weights, width, "above zero", lambda given: given > 0)
    rhs = _vector("b", 0.0 if b is None else b, height, "finite", np.isfinite)
    rows = Rows(values, variance, _bound("lower", lower, width, -np.inf), _bound("upper", upper, width, np.inf))
    if np.any(rows.lower > rows.upper) or (
        variance.min(initial=1) == 0 and (rows.clip(values) != values)[variance == 0].any()
    ):
        return Solution(values.copy(), Status.INFEASIBLE, np.nan, np.zeros(height), 0, np.nan, [])
    owner, by_class = classes_of(matrix)
    problem = Problem(rows, owner, by_class, rhs)
    if method == "newton":
        outcome = ExactSolver(by_class, rhs, threads or available_cores()).solve(rows, owner)
    else:
        refuse_if_too_large(method, width)
        outcome = solve_by_paper(problem, method, COHERENCE, max_iterations)
    if outcome.y is None:
        y, objective, violation = problem.answer(outcome.dual.shadow_price)
    else:
        y, objective, violation = outcome.y, rows.objective(outcome.y), problem.violation(outcome.y)
    conflict = outcome.conflict.constraints.tolist() if outcome.conflict else []
    steps, multipliers = len(outcome.history), outcome.dual.multipliers
    return Solution(y, outcome.status, objective, multipliers, steps, violation, conflict)


def _vector(name: str, given: Any, size: int, requirement: str, is_good: Any) -> Floats:
    values = np.asarray(given, np.float64)
    if values.shape not in ((), (size,)):
        raise Refused(f"{name} has the shape {values.shape}; give one number or {size:,}.")
    values = np.ascontiguousarray(np.broadcast_to(values, size))
    if not (good := is_good(values)).all():
        bad = np.flatnonzero(~good)
        raise Refused(
            f"{name} must be {requirement}, and is not at position {listed(map(str, bad[:5]), total=len(bad))}."
        )
    return values


def _bound(name: str, given: Any, size: int, unset: float) -> Bound:
    if given is None:
        return unset
    count = size if np.ndim(given) else 1
    values = _vector(name, given, count, f"finite or {unset}", lambda bound: np.isfinite(bound) | (bound == unset))
    return values if np.ndim(given) else float(values[0])
