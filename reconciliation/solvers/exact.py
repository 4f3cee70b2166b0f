"""The default method: Newton's on every subsystem, and a rescue for any component on which it stalls."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import zip_longest

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats, Ints, taken
from reconciliation.compute.arrays._sparse import sort_by_group
from reconciliation.compute.arrays.rows import Rows
from reconciliation.solvers.conflicts import single_conflict
from reconciliation.solvers.factoring import Normals
from reconciliation.solvers.matrix_free import MatrixFree
from reconciliation.solvers.newton import AIM, Newton
from reconciliation.solvers.normal import Normal
from reconciliation.solvers.problem import TOLERANCE, Dual, Outcome, Problem, Status
from reconciliation.solvers.rescue import rescue
from reconciliation.solvers.subsystems import Subsystem, split

# A subsystem's rows, and each class's number within its subsystem. None for the whole problem.
_Member = tuple[Ints, Ints | None] | None
_MATRIX_FREE_AIM = 1e-11  # there, each further digit costs as much as the one before
_MATRIX_FREE_PATIENCE = 8  # steps, which are too costly to spend on what may be a conflict


class ExactSolver:
    """Keeps the subsystems of B and their orderings, so that solving again with other rows is cheap."""

    def __init__(self, matrix: sp.csr_array, rhs: Floats, threads: int) -> None:
        self._matrix, self._rhs, self._threads = matrix, rhs, threads
        self._normals = Normals(matrix, threads)
        self._subsystems = self._normals.subsystems

    def solve(self, rows: Rows, owner: Ints, start: Dual | None = None) -> Outcome:
        return self.prepared(rows, owner)(start, None, TOLERANCE)

    def prepared(self, rows: Rows, owner: Ints) -> Callable[[Dual | None, Floats | None, float], Outcome]:
        """A function of the starting point, a divisor of each class's variance, and the tolerance."""
        whole = Problem(rows, owner, self._matrix, self._rhs)
        conflict = single_conflict(whole)
        members = _members(whole, self._subsystems)

        def solve(start: Dual | None, importance: Floats | None, tolerance: float) -> Outcome:
            begin = Dual.zero(self._matrix)  # where a class is in no subsystem, that is its answer
            if conflict:
                return Outcome(Status.INFEASIBLE, begin, conflict=conflict)

            def solve_subsystem(subsystem: Subsystem, member: _Member) -> Outcome:
                problem = _restricted(whole, subsystem, member, importance)
                normal = self._normals.take(subsystem)
                own = Dual.zero(subsystem.matrix)
                if start:
                    own = start if member is None else start.take(subsystem.constraints, subsystem.classes)
                with np.errstate(all="ignore"):  # a diverging step is detected by its result
                    outcome = _solve_subsystem(problem, subsystem, normal, own, tolerance)
                self._normals.give_back(subsystem, normal)
                return _placed(outcome, subsystem, begin)

            if len(self._subsystems) == 1:
                return _combined(begin, [solve_subsystem(self._subsystems[0], members[0])])
            with ThreadPoolExecutor(self._threads) as pool:
                return _combined(begin, list(pool.map(solve_subsystem, self._subsystems, members)))

        return solve


def _members(problem: Problem, subsystems: list[Subsystem]) -> list[_Member]:
    if len(subsystems) == 1 and len(subsystems[0].starts) == 1 and subsystems[0].matrix.shape == problem.matrix.shape:
        return [None]
    owner = problem.owner
    if len(owner) == problem.matrix.shape[1] and (owner[1:] > owner[:-1]).all():  # each row is its own class
        return [(subsystem.classes, None) for subsystem in subsystems]
    subsystem_of = np.full(problem.matrix.shape[1], len(subsystems), np.int32)
    within = np.empty(len(subsystem_of), np.int32)
    for number, subsystem in enumerate(subsystems):
        subsystem_of[subsystem.classes], within[subsystem.classes] = number, np.arange(len(subsystem.classes))
    order, ends = sort_by_group(taken(subsystem_of, problem.owner), len(subsystems) + 1)
    return [(order[start:stop], within) for start, stop in zip(ends[:-2], ends[1:])]


def _restricted(whole: Problem, subsystem: Subsystem, member: _Member, importance: Floats | None = None) -> Problem:
    rows, owner = whole.rows, whole.owner
    if member is not None:
        chosen = member[0].astype(np.intp)
        rows, owner = rows.take(chosen), chosen if member[1] is None else owner.take(chosen)
    if importance is not None:
        rows = Rows(rows.base, rows.variance / importance.take(owner), rows.lower, rows.upper)
    if member is not None:
        owner = np.arange(len(owner), dtype=np.int32) if member[1] is None else taken(member[1], owner)
    return Problem(rows, owner, subsystem.matrix, whole.rhs[subsystem.constraints])


def _placed(outcome: Outcome, subsystem: Subsystem, whole: Dual) -> Outcome:
    """A subsystem's outcome as one of the whole problem, into whose dual its own is written."""
    whole.multipliers[subsystem.constraints] = outcome.dual.multipliers
    whole.shadow_price[subsystem.classes] = outcome.dual.shadow_price
    conflict = outcome.conflict and replace(
        outcome.conflict, constraints=subsystem.constraints[outcome.conflict.constraints]
    )
    return replace(outcome, dual=whole, conflict=conflict)


def _combined(dual: Dual, outcomes: list[Outcome]) -> Outcome:
    result = Outcome(Status.SOLVED, dual, fallbacks=sum(outcome.fallbacks for outcome in outcomes))
    result.history = [max(step) for step in zip_longest(*(outcome.history for outcome in outcomes), fillvalue=0.0)]
    for outcome in outcomes:
        if outcome.status != Status.SOLVED and result.conflict is None:
            result.status, result.conflict = outcome.status, outcome.conflict
    return result


def _solve_subsystem(
    problem: Problem, subsystem: Subsystem, normal: Normal | MatrixFree, start: Dual, tolerance: float
) -> Outcome:
    history: list[float] = []
    aim = tolerance if tolerance > TOLERANCE else _MATRIX_FREE_AIM if isinstance(normal, MatrixFree) else AIM
    patience = _MATRIX_FREE_PATIENCE if isinstance(normal, MatrixFree) else np.inf
    dual, converged = Newton(problem, subsystem, normal, tolerance, aim).run(start, history, patience=patience)
    if converged.all():
        return Outcome(Status.SOLVED, dual, history)
    components = split(subsystem.matrix, most_classes=1)
    is_solved = np.broadcast_to(subsystem.for_constraints(converged), len(subsystem.constraints))
    stalled = [one for one in components if not is_solved[one.constraints[0]]]
    outcomes = []
    for component, member in zip(stalled, _members(problem, stalled)):
        reached = dual.take(component.constraints, component.classes)
        outcome = rescue(_restricted(problem, component, member), component, normal, reached, tolerance)
        outcomes.append(_placed(outcome, component, dual))
        if outcomes[-1].status != Status.SOLVED:
            break
    result = _combined(dual, outcomes)
    result.history = history + result.history
    return result
