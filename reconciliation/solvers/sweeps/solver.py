"""Runs Newton's method on the whole problem at once, with a sweep for each look at the swept rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Flags, Floats, Ints
from reconciliation.compute.arrays.keys import narrow
from reconciliation.compute.arrays.rows import Rows
from reconciliation.limits import Limits
from reconciliation.solvers._newton import RowLoops
from reconciliation.solvers.conflicts import single_conflict
from reconciliation.solvers.newton import Newton, NewtonResult
from reconciliation.solvers.problem import TOLERANCE, Dual, Outcome, Problem, Status
from reconciliation.solvers.subsystems import Subsystem, split
from reconciliation.solvers.sweeps.pinned import pinned_conflict
from reconciliation.solvers.sweeps.steps import StepMemory, SweptSteps
from reconciliation.solvers.sweeps.tables import Change, SweptTable

_FIRST_STEPS = 24  # most problems need under half as many
_FIRST_PATIENCE = 8  # steps without a gain
_SMOOTHINGS = 10.0 ** np.arange(2, -15, -1)  # as shares of the cost of a row
_SMOOTHED_STEPS = 3  # times the usual limit, for each of those


@dataclass(frozen=True, eq=False)
class Sweeps:
    """The swept tables of a problem. The arrays go by column of B."""

    tables: Sequence[SweptTable]
    links: int  # how many of the last constraints are links
    importance: Floats
    memory: StepMemory
    smoothing: float = 0.0  # in the objective's units

    def is_swept(self) -> Flags:
        flags = np.zeros(len(self.importance), bool)
        for table in self.tables:
            for margin in table.margins:
                flags[margin.columns] = True
        return flags

    def sweep(self, shadow_price: Floats, change: Change | None = None) -> tuple[Floats, Floats]:
        """Sweep all tables, as `SweptTable.sweep` does one."""
        prices = shadow_price / self.importance
        change = change and change._replace(prices=change.prices / self.importance)
        totals, variances = zip(
            *(table.sweep(prices, change, self.smoothing / self._importance_of(table)) for table in self.tables)
        )
        return sum(totals[1:], totals[0]), sum(variances[1:], variances[0])

    def cost_of_a_row(self) -> float:
        """Give roughly what it adds to the objective to move a usual swept row to zero."""
        costs = []
        for table in self.tables:
            classes = table.margins[0].rows
            costs.append(self._importance_of(table) * classes.objective(np.zeros(len(classes.base))) / table.rows)
        return max(costs) or 1.0

    def _importance_of(self, table: SweptTable) -> float:
        return float(self.importance[table.margins[0].columns[0, 0]])


class SweptSolver:
    """Takes the place of an `ExactSolver`."""

    def __init__(self, matrix: sp.csr_array, rhs: Floats, origins: Ints, sweeps: Sweeps, limits: Limits) -> None:
        """`origins` has a column of B for each class, and -1 for a slack."""
        self._matrix, self._rhs, self._origins, self._sweeps, self._limits = matrix, rhs, origins, sweeps, limits
        [self._subsystem] = split(matrix, most_classes=matrix.shape[1] + 1)
        self._steps = SweptSteps(self._subsystem, self._subsystem.constraints >= len(rhs) - sweeps.links, sweeps.memory)

    def solve(self, rows: Rows, owner: Ints, start: Dual, slacks: int) -> Outcome:
        whole, subsystem, dual = Problem(rows, owner, self._matrix, self._rhs), self._subsystem, Dual.zero(self._matrix)
        conflict = single_conflict(whole) or pinned_conflict(whole, self._sweeps.links)
        if conflict:
            return Outcome(Status.INFEASIBLE, dual, conflict=conflict)
        place_of_class = np.full(self._matrix.shape[1], -1, np.int32)
        place_of_class[subsystem.classes] = np.arange(len(subsystem.classes))
        is_tied = place_of_class[owner] >= 0
        problem = Problem(
            rows.take(is_tied),
            place_of_class[owner[is_tied]],
            subsystem.matrix,
            self._rhs[subsystem.constraints],
            slacks,
        )
        with np.errstate(all="ignore"):  # a diverging step is detected by its result
            result = self._run(problem, start.take(subsystem.constraints, subsystem.classes))
        dual.put(subsystem.constraints, subsystem.classes, result.dual)
        return Outcome(Status.SOLVED if result.converged.all() else Status.NOT_CONVERGED, dual, result.history)

    def _run(self, problem: Problem, start: Dual) -> NewtonResult:
        """Take Newton steps. Where many rows are near their bounds those are short, so try smoothing instead.

        The corners at the bounds are then rounded less and less, and each answer is the start for the next.
        """
        result = self._newton(problem, 0.0, TOLERANCE, _FIRST_STEPS).run(start, patience=_FIRST_PATIENCE)
        if result.converged.all():
            return result
        history, cost = result.history, self._sweeps.cost_of_a_row()
        most_steps = _SMOOTHED_STEPS * self._limits.newton_steps
        for share in (*_SMOOTHINGS, 0.0):
            smoothing, tolerance = share * cost, max(0.1 * share**0.5, TOLERANCE)
            result = self._newton(problem, smoothing, tolerance, most_steps).run(start)
            start, history = result.dual, history + result.history
            if not result.converged.all():
                break
        return result._replace(history=history)

    def _newton(self, problem: Problem, smoothing: float, tolerance: float, most_steps: int) -> Newton:
        sweeps = replace(self._sweeps, smoothing=smoothing)
        self._steps.rows = rows = _AllRows(problem, self._subsystem, self._origins, sweeps)
        return Newton(problem, self._subsystem, self._steps, tolerance, most_steps, tolerance, rows)


class _AllRows:
    """Answers for the rows in memory and the swept ones together, by the classes of a subsystem."""

    def __init__(self, problem: Problem, subsystem: Subsystem, origins: Ints, sweeps: Sweeps) -> None:
        self._sweeps, self._width = sweeps, len(sweeps.importance)
        origin = origins[subsystem.classes]
        is_swept = (origin >= 0) & sweeps.is_swept()[origin]
        in_memory = ~is_swept[problem.owner]
        self._in_memory = RowLoops(problem.rows.take(in_memory), narrow(problem.owner[in_memory]), len(origin))
        self._all_variance, self._is_slack = problem.totals(problem.rows.variance), origin < 0
        # The swept classes that are columns of B, and all that have a stand-in with a variance.
        self._places = np.flatnonzero(is_swept & (subsystem.classes < self._width))
        self._columns = subsystem.classes[self._places]
        self._stand_ins = np.flatnonzero(is_swept)
        self._origins = origin[self._stand_ins]
        own_variance = np.ones(self._width)
        for margin in (margin for table in sweeps.tables for margin in table.margins):
            own_variance[margin.columns[:, 0]] = np.where(margin.rows.variance > 0, margin.rows.variance, 1)
        self._variance_per_own = self._all_variance[self._stand_ins] / own_variance[self._origins]
        self._shadow_price = self._totals = self._variance = np.zeros(0)

    def class_totals(self, shadow_price: Floats) -> tuple[Floats, Floats]:
        """Give each class's total, and the variance of its free rows. A stand-in keeps the share that is free."""
        if not np.array_equal(shadow_price, self._shadow_price):
            totals, variance = self._in_memory.class_totals(shadow_price, self._sweeps.smoothing)
            swept_totals, free = self._sweeps.sweep(self._by_column(shadow_price))
            totals[self._places] = swept_totals[self._columns]
            variance[self._stand_ins] = self._variance_per_own * free[self._origins]
            self._shadow_price, self._totals, self._variance = shadow_price, totals, variance
        return self._totals, self._variance

    def softened(self, free: Floats, softness: float) -> Floats:
        """Add a share of the stopped rows' variance to each class's. A slack's is too large for any share."""
        return np.where(self._is_slack, free, free + softness * (self._all_variance - free))

    def fall(self, change: Floats, softened: Floats, softness: float = 0.0) -> Floats:
        """Give what each class's total falls by for a change of the last shadow prices, if no row meets a bound."""
        falls = softened * change
        falls[self._stand_ins] = 0
        swept, _ = self._sweeps.sweep(self._by_column(self._shadow_price), Change(self._by_column(change), softness))
        falls[self._places] = swept[self._columns]
        return falls

    def _by_column(self, by_class: Floats) -> Floats:
        by_column = np.zeros(self._width)
        by_column[self._columns] = by_class[self._places]
        return by_column
