"""The default method: Newton's on every subsystem, and for a stalled component, a proof of conflict or a fallback."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import chain, product, zip_longest

import numpy as np
import scipy.sparse as sp

from reconciliation.arrays import Floats, Ints
from reconciliation.arrays.rows import Rows
from reconciliation.solvers.conflicts import single_conflict, smallest_conflict
from reconciliation.solvers.interior import careful_points, interior_points
from reconciliation.solvers.newton import AIM, Newton
from reconciliation.solvers.normal import Normal, Normals, Subsystem, split
from reconciliation.solvers.problem import TOLERANCE, Conflict, Dual, Outcome, Problem, Status

_DAMPINGS = (0.0, 1e-9, 1e-5)


class ExactSolver:
    """Keeps the subsystems of B and their orderings, so that solving again with other rows is cheap."""

    def __init__(self, matrix: sp.csr_array, rhs: Floats, threads: int) -> None:
        self._matrix, self._rhs, self._threads = matrix, rhs, threads
        self._subsystems, self._normals = split(matrix), Normals()

    def solve(self, rows: Rows, owner: Ints, start: Dual | None = None) -> Outcome:
        return self.prepared(rows, owner)(start, None, TOLERANCE)

    def prepared(self, rows: Rows, owner: Ints) -> Callable[[Dual | None, Floats | None, float], Outcome]:
        """A function of the starting point, a divisor of each class's variance, and the tolerance."""
        whole = Problem(rows, owner, self._matrix, self._rhs)
        conflict = single_conflict(whole)
        members = _members(whole, self._subsystems)

        def solve(start: Dual | None, importance: Floats | None, tolerance: float) -> Outcome:
            begin = start or Dual.zero(self._matrix)
            if conflict:
                return Outcome(Status.INFEASIBLE, begin, conflict=conflict)

            def solve_subsystem(subsystem: Subsystem, member: tuple[Ints, Ints]) -> Outcome:
                problem = _restricted(whole, subsystem, *member, importance)
                normal = self._normals.take(subsystem)
                own = Dual(begin.multipliers[subsystem.constraints], begin.shadow_price[subsystem.classes])
                with np.errstate(all="ignore"):  # a diverging step is detected by its result
                    outcome = _solve_subsystem(problem, subsystem, normal, own, tolerance)
                self._normals.give_back(subsystem, normal)
                return outcome

            with ThreadPoolExecutor(self._threads) as pool:
                return _combined(begin, self._subsystems, list(pool.map(solve_subsystem, self._subsystems, members)))

        return solve


def _members(problem: Problem, subsystems: list[Subsystem]) -> list[tuple[Ints, Ints]]:
    """Each subsystem's rows, and for every class its number within its subsystem."""
    subsystem_of = np.full(problem.matrix.shape[1], len(subsystems), np.min_scalar_type(len(subsystems)))
    within = np.zeros(len(subsystem_of), np.intp)
    for number, subsystem in enumerate(subsystems):
        subsystem_of[subsystem.classes], within[subsystem.classes] = number, np.arange(len(subsystem.classes))
    by_row = subsystem_of.take(problem.owner)
    order = np.argsort(by_row, kind="stable")
    ends = np.searchsorted(by_row.take(order), np.arange(len(subsystems) + 1, dtype=by_row.dtype))
    return [(order[start:stop], within) for start, stop in zip(ends, ends[1:])]


def _restricted(
    whole: Problem, subsystem: Subsystem, chosen: Ints, within: Ints, importance: Floats | None = None
) -> Problem:
    rows, owner = whole.rows.take(chosen), whole.owner.take(chosen)
    if importance is not None:
        rows = Rows(rows.base, rows.variance / importance.take(owner), rows.lower, rows.upper)
    return Problem(rows, within.take(owner), subsystem.matrix, whole.rhs[subsystem.constraints])


def _combined(start: Dual, subsystems: list[Subsystem], outcomes: list[Outcome]) -> Outcome:
    result = Outcome(Status.SOLVED, start.copy())
    result.history = [max(step) for step in zip_longest(*(outcome.history for outcome in outcomes), fillvalue=0.0)]
    for subsystem, outcome in zip(subsystems, outcomes):
        result.dual.multipliers[subsystem.constraints] = outcome.dual.multipliers
        result.dual.shadow_price[subsystem.classes] = outcome.dual.shadow_price
        result.fallbacks += outcome.fallbacks
        if outcome.status != Status.SOLVED and result.conflict is None:
            result.status = outcome.status
            if found := outcome.conflict:
                result.conflict = Conflict(subsystem.constraints[found.constraints], found.weights, found.shortfall)
    return result


def _solve_subsystem(problem: Problem, subsystem: Subsystem, normal: Normal, start: Dual, tolerance: float) -> Outcome:
    history: list[float] = []
    aim = AIM if tolerance <= TOLERANCE else tolerance
    dual, converged = Newton(problem, subsystem, normal, tolerance, aim).run(start, history)
    if converged.all():
        return Outcome(Status.SOLVED, dual, history)
    components = split(subsystem.matrix, most_classes=1)
    stalled = [one for one in components if not subsystem.for_constraints(converged)[one.constraints[0]]]
    outcomes = []
    for component, member in zip(stalled, _members(problem, stalled)):
        outcomes.append(_rescue(_restricted(problem, component, *member), component, tolerance))
        if outcomes[-1].status != Status.SOLVED:
            break
    result = _combined(dual, stalled, outcomes)
    result.history = history + result.history
    return result


def _rescue(problem: Problem, component: Subsystem, tolerance: float) -> Outcome:
    outcome = Outcome(Status.NOT_CONVERGED, Dual.zero(problem.matrix), fallbacks=1)
    if conflict := smallest_conflict(problem):
        outcome.status, outcome.conflict = Status.INFEASIBLE, conflict
        return outcome
    normal = Normal(problem.matrix)
    newton = Newton(problem, component, normal, tolerance)
    starts = interior_points(problem, normal), careful_points(problem), _stiffened_starts(problem, component, normal)
    for start in chain(*starts):
        for damping in _DAMPINGS:
            outcome.dual, converged = newton.run(start, outcome.history, damping)
            if converged.all():
                outcome.status = Status.SOLVED
                return outcome
    return outcome


def _stiffened_starts(problem: Problem, component: Subsystem, normal: Normal) -> Iterator[Dual]:
    """Variances that span more digits than a float has hide the stiff rows. So cap them, then lift the cap."""
    rows = problem.rows
    yield Dual.zero(problem.matrix)
    for factor, damping in product((1000.0, 10.0), _DAMPINGS[:2]):
        dual, cap = Dual.zero(problem.matrix), rows.variance[rows.variance > 0].min(initial=np.inf) * 1e4
        while cap < rows.variance.max():
            capped = replace(problem, rows=replace(rows, variance=np.minimum(rows.variance, cap)))
            dual, cap = Newton(capped, component, normal, TOLERANCE).run(dual, [], damping)[0], cap * factor
        yield dual
