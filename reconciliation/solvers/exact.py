"""Runs the default method: Newton's on every subsystem, and a rescue for any component on which it stalls."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats, Ints, taken
from reconciliation.compute.arrays._sparse import sort_by_group
from reconciliation.compute.arrays.rows import Rows
from reconciliation.limits import DEFAULT_LIMITS, Limits
from reconciliation.solvers.conflicts import single_conflict
from reconciliation.solvers.fallbacks.rescue import rescue
from reconciliation.solvers.linear.choice import LinearSolver, SolverPool
from reconciliation.solvers.linear.matrix_free import MatrixFree
from reconciliation.solvers.newton import TARGET_ERROR, Newton, NewtonResult
from reconciliation.solvers.problem import TOLERANCE, Dual, Outcome, Problem, Status
from reconciliation.solvers.subsystems import Subsystem, split

_MATRIX_FREE_TARGET = 1e-11  # there, each further digit costs as much as the one before
_MATRIX_FREE_PATIENCE = 8  # steps, which are too costly to spend on what may be a conflict


class _Selection(NamedTuple):
    """The rows of a problem that belong to one subsystem. Where that is the whole problem, None takes its place."""

    rows: Ints
    local_class: Ints | None  # each class's number within its subsystem; None if each row is a class


class ExactSolver:
    """Keeps the subsystems of B and their orderings, so that solving again with other rows is cheap."""

    def __init__(self, matrix: sp.csr_array, rhs: Floats, threads: int, limits: Limits = DEFAULT_LIMITS) -> None:
        self._matrix = matrix
        self._rhs = rhs
        self._threads = threads
        self._limits = limits
        self._linear_solvers = SolverPool(matrix, threads)

    def solve(self, rows: Rows, owner: Ints, start: Dual | None = None, slacks: int = 0) -> Outcome:
        """Solve for these rows, of which row i is in class `owner[i]`."""
        return self.prepared(rows, owner, slacks)(start, None, TOLERANCE)

    def prepared(
        self, rows: Rows, owner: Ints, slacks: int = 0
    ) -> Callable[[Dual | None, Floats | None, float], Outcome]:
        """Sort the rows into subsystems once, and return a function that solves for them.

        Its arguments are the starting point, a divisor of each class's variance, and the tolerance.
        """
        whole = Problem(rows, owner, self._matrix, self._rhs, slacks)
        conflict = single_conflict(whole)
        subsystems = self._linear_solvers.subsystems
        selections = _selections(whole, subsystems)

        def solve(start: Dual | None, importance: Floats | None, tolerance: float) -> Outcome:
            dual = Dual.zero(self._matrix)  # where a class is in no subsystem, that is its answer
            if conflict:
                return Outcome(Status.INFEASIBLE, dual, conflict=conflict)

            def solve_subsystem(subsystem: Subsystem, selection: _Selection | None) -> Outcome:
                problem = _restricted(whole, subsystem, selection, importance)
                if start is None:
                    local_start = Dual.zero(subsystem.matrix)
                elif selection is None:
                    local_start = start
                else:
                    local_start = start.take(subsystem.constraints, subsystem.classes)
                linear = self._linear_solvers.take(subsystem)
                with np.errstate(all="ignore"):  # a diverging step is detected by its result
                    outcome = _solve_subsystem(problem, subsystem, linear, local_start, tolerance, self._limits)
                self._linear_solvers.give_back(subsystem, linear)
                dual.put(subsystem.constraints, subsystem.classes, outcome.dual)
                return _as_of_whole(outcome, subsystem, dual)

            if len(subsystems) == 1:
                return _combined(dual, [solve_subsystem(subsystems[0], selections[0])])
            with ThreadPoolExecutor(self._threads) as pool:
                return _combined(dual, list(pool.map(solve_subsystem, subsystems, selections)))

        return solve


def _is_whole(problem: Problem, subsystem: Subsystem) -> bool:
    """Tell whether a subsystem is the whole problem, in the same order."""
    return len(subsystem.starts) == 1 and subsystem.matrix.shape == problem.matrix.shape


def _selections(problem: Problem, subsystems: list[Subsystem]) -> list[_Selection | None]:
    """Find the rows of each subsystem."""
    if len(subsystems) == 1 and _is_whole(problem, subsystems[0]):
        return [None]
    owner = problem.owner
    width = problem.matrix.shape[1]
    is_each_row_a_class = len(owner) == width and (owner[1:] > owner[:-1]).all()
    if is_each_row_a_class and not problem.slacks:  # which must stay last
        return [_Selection(subsystem.classes, None) for subsystem in subsystems]

    count = len(subsystems)
    subsystem_of_class = np.full(width, count, np.int32)  # the classes that are in none go last
    local_class = np.empty(width, np.int32)
    for number, subsystem in enumerate(subsystems):
        subsystem_of_class[subsystem.classes] = number
        local_class[subsystem.classes] = np.arange(len(subsystem.classes))
    order, starts = sort_by_group(taken(subsystem_of_class, owner), count + 1)
    return [_Selection(order[starts[number] : starts[number + 1]], local_class) for number in range(count)]


def _restricted(
    whole: Problem, subsystem: Subsystem, selection: _Selection | None, importance: Floats | None = None
) -> Problem:
    """Return a subsystem's part of a problem, with each class's variance divided by its importance."""
    if selection is None:
        rows, slacks = whole.rows, whole.slacks
        owner = local_owner = whole.owner
    else:
        chosen = selection.rows.astype(np.intp)
        rows, slacks = whole.rows.take(chosen), int(np.count_nonzero(chosen >= len(whole.owner) - whole.slacks))
        if selection.local_class is None:
            owner = chosen
            local_owner = np.arange(len(chosen), dtype=np.int32)
        else:
            owner = whole.owner.take(chosen)
            local_owner = taken(selection.local_class, owner)
    if importance is not None:
        rows = Rows(rows.base, rows.variance / importance.take(owner), rows.lower, rows.upper)
    return Problem(rows, local_owner, subsystem.matrix, whole.rhs[subsystem.constraints], slacks)


def _as_of_whole(outcome: Outcome, subsystem: Subsystem, whole_dual: Dual) -> Outcome:
    """Return a subsystem's outcome with the whole problem's dual, and with its numbers for the constraints."""
    conflict = outcome.conflict.renumbered(subsystem.constraints) if outcome.conflict else None
    return replace(outcome, dual=whole_dual, conflict=conflict)


def _combined(dual: Dual, outcomes: list[Outcome]) -> Outcome:
    """Merge the outcomes of subsystems. The first conflict stands, and each step has the worst of their residuals."""
    steps = zip_longest(*(outcome.history for outcome in outcomes), fillvalue=0.0)
    history = [max(residuals) for residuals in steps]
    result = Outcome(Status.SOLVED, dual, history, fallbacks=sum(outcome.fallbacks for outcome in outcomes))
    for outcome in outcomes:
        if outcome.status != Status.SOLVED and result.conflict is None:
            result.status = outcome.status
            result.conflict = outcome.conflict
    return result


def _run_newton(
    problem: Problem, subsystem: Subsystem, linear: LinearSolver, start: Dual, tolerance: float, limits: Limits
) -> NewtonResult:
    is_matrix_free = isinstance(linear, MatrixFree)
    if tolerance > TOLERANCE:  # a rough solve stops as soon as it may
        target = tolerance
    elif is_matrix_free:
        target = _MATRIX_FREE_TARGET
    else:
        target = TARGET_ERROR
    patience = _MATRIX_FREE_PATIENCE if is_matrix_free else np.inf
    return Newton(problem, subsystem, linear, tolerance, limits.newton_steps, target).run(start, patience=patience)


def _solve_subsystem(
    problem: Problem, subsystem: Subsystem, linear: LinearSolver, start: Dual, tolerance: float, limits: Limits
) -> Outcome:
    """Run Newton's method, and then rescue the stalled components one by one, until one of them fails."""
    dual, converged, history = _run_newton(problem, subsystem, linear, start, tolerance, limits)
    if converged.all():
        return Outcome(Status.SOLVED, dual, history)

    is_solved = np.broadcast_to(subsystem.for_constraints(converged), len(subsystem.constraints))
    components = split(subsystem.matrix, most_classes=1)
    stalled = [component for component in components if not is_solved[component.constraints[0]]]
    outcomes = []
    for component, selection in zip(stalled, _selections(problem, stalled)):
        reached = dual.take(component.constraints, component.classes)
        outcome = rescue(_restricted(problem, component, selection), component, linear, reached, tolerance, limits)
        dual.put(component.constraints, component.classes, outcome.dual)
        outcomes.append(_as_of_whole(outcome, component, dual))
        if outcome.status != Status.SOLVED:
            break
    rescued = _combined(dual, outcomes)
    return replace(rescued, history=history + rescued.history)
