"""Newton's method on the dual, for one subsystem. Each of its components takes its own step length."""

from dataclasses import dataclass

import numpy as np

from reconciliation.compute.arrays import Flags, Floats
from reconciliation.compute.arrays.keys import narrow
from reconciliation.solvers._newton import RowLoops, worst_errors
from reconciliation.solvers.matrix_free import MatrixFree
from reconciliation.solvers.normal import SHIFT, Normal
from reconciliation.solvers.problem import SIZE_FLOOR, TOLERANCE, Dual, Problem
from reconciliation.solvers.subsystems import Subsystem

AIM = 1e-14  # what rounding allows; once within the tolerance, steps go on only while they gain on this
_STRICT_FLOOR = 1e-18
_MOST_STEPS = 60
_MOST_TRIALS = 30
_PATIENCE = 6
_GAP = 1e-7  # of the objective


@dataclass(frozen=True)
class _Point:
    shadow_price: Floats
    residual: Floats
    sizes: Floats
    variance: Floats  # by class, of the rows that no bound stops

    def beyond(self, room: float) -> Floats:
        """The residuals, less `room` times their constraints' sizes."""
        return self.residual - np.clip(self.residual, -room * self.sizes, room * self.sizes) if room else self.residual


class Newton:
    def __init__(
        self, problem: Problem, subsystem: Subsystem, normal: Normal | MatrixFree, tolerance: float, aim: float = AIM
    ) -> None:
        self._problem, self._subsystem, self._normal = problem, subsystem, normal
        self._tolerance, self._aim = tolerance, aim
        self._rows = RowLoops(problem.rows, narrow(problem.owner), problem.matrix.shape[1])
        self._factored: Floats | None = None  # the variances that the factor is of
        self._base_sizes = subsystem.row_sums(problem.totals(abs(problem.rows.base)))[1] + abs(problem.rhs)
        self._whole_diagonal = subsystem.row_sums(problem.totals(problem.rows.variance))[1]

    def _at(self, shadow_price: Floats) -> _Point:
        totals, variance = self._rows.class_totals(shadow_price)
        sums, magnitudes = self._subsystem.row_sums(totals)
        return _Point(shadow_price, sums - self._problem.rhs, self._base_sizes + magnitudes, variance)

    def run(
        self,
        start: Dual,
        history: list[float],
        damping: float = 0.0,
        room: float = 0.0,
        patience: float = np.inf,
        is_last_resort: bool = False,
    ) -> tuple[Dual, Flags]:
        """The best point found, and for each component whether that is provably optimal within the tolerance.

        Where redundant ties or tight bounds disagree by rounding, `damping` leaves that in the largest constraints.
        With `room`, the steps ignore that much of each constraint's size, which would drown a small one's residual.
        It gives up after `patience` steps in a row without a gain.
        """
        subsystem, multipliers, point = self._subsystem, start.multipliers, self._at(start.shadow_price)
        best, done = start.copy(), np.zeros(len(subsystem.starts), bool)
        best_error, best_strict, idle = np.full(len(done), np.inf), np.full(len(done), np.inf), np.zeros(len(done))
        in_vain, self._factored = np.zeros(len(done)), None
        for step in range(_MOST_STEPS + 1):
            # As validation judges it, and with next to no floor under the sizes.
            error, strict = (
                worst_errors(point.residual, point.sizes, subsystem.starts, floor)
                for floor in (SIZE_FLOOR, _STRICT_FLOOR)
            )
            accepted = best_error <= self._tolerance
            gain = np.where(accepted, np.where(error <= self._tolerance, strict / best_strict, 1), error / best_error)
            better = (gain < 0.5) | (~accepted & (gain < 1))
            np.copyto(best.multipliers, multipliers, where=subsystem.for_constraints(better))
            np.copyto(best.shadow_price, point.shadow_price, where=subsystem.for_classes(better))
            best_error, best_strict = np.where(better, error, best_error), np.where(better, strict, best_strict)
            history.append(float(np.where(done, best_error, error).max()))
            # Constraints far smaller than their neighbours get a few more steps, but cannot hold up the answer.
            idle = np.where(accepted & ~better, idle + 1, 0)
            done |= (strict <= self._aim) | (idle >= np.where(best_strict <= self._tolerance, 1, _PATIENCE))
            in_vain = np.where(gain < 0.9, 0, in_vain + 1)
            done |= ~np.isfinite(error) | (in_vain >= patience)
            if done.all() or step == _MOST_STEPS:
                break
            direction = self._direction(point, done, damping, room)
            lengths, point = self._search(point, direction, 1e-17 if damping else 1e-15, room)
            multipliers = multipliers + subsystem.for_constraints(lengths) * direction
        del point
        self._factored = None
        converged = best_error <= self._tolerance
        return best, converged & self._is_certified(best, is_last_resort) if self._tolerance <= TOLERANCE else converged

    def _is_certified(self, dual: Dual, is_last_resort: bool) -> Flags:
        """Whether the duality gap is small, with shadow prices taken from the multipliers as in validation."""
        subsystem, problem, rows = self._subsystem, self._problem, self._problem.rows
        totals, variance = self._rows.class_totals(dual.shadow_price)[0], problem.totals(rows.variance)
        sums, magnitudes = subsystem.row_sums(totals)
        rounding = 1e-15 * abs(dual.multipliers) * (self._base_sizes + magnitudes)
        credit = np.add.reduceat(dual.multipliers * (sums - problem.rhs) + rounding, subsystem.starts)
        if not is_last_resort:  # multipliers that redundant ties have let run off would excuse any gap as rounding
            credit = np.minimum(credit, 0)
        shadow_price = subsystem.transposed @ dual.multipliers
        # Class totals bound the gap from above and the objective from below, which is nearly always enough.
        least_objective = np.where(variance > 0, (totals - problem.totals(rows.base)) ** 2 / variance, 0) / 2
        excess = variance * (shadow_price - dual.shadow_price) ** 2 / 2 - _GAP * least_objective
        if (np.add.reduceat(excess, subsystem.class_starts) > credit).any():
            y, shadow_price = rows.under(dual.shadow_price.take(problem.owner)), shadow_price.take(problem.owner)
            slope, off = rows.weighted(y - rows.base), y - rows.under(shadow_price)
            off[abs(off) <= 4e-16 * abs(y)] = 0
            excess = problem.totals(
                off * (slope - rows.weighted(off) / 2 + shadow_price) - _GAP * slope * (y - rows.base) / 2
            )
        return np.add.reduceat(excess, subsystem.class_starts) <= credit

    def _direction(self, point: _Point, done: Flags, damping: float, room: float) -> Floats:
        subsystem, variance = self._subsystem, point.variance
        residual = np.where(subsystem.for_constraints(done), 0, point.beyond(room))
        extra = damping * (point.sizes / point.sizes.max()) ** 2 if damping else 0
        if damping or self._factored is None or not np.array_equal(variance, self._factored):
            self._normal.factor(variance, self._whole_diagonal, SHIFT + extra)
            self._factored = variance
        direction = self._normal.solve(residual, point.sizes, self._aim)
        return np.where(np.isfinite(direction), direction, 0)

    def _search(self, start: _Point, direction: Floats, rounding: float, room: float) -> tuple[Floats, _Point]:
        """Step to where the dual's slope, which falls piecewise linearly along the direction, is near zero."""
        subsystem = self._subsystem
        turn = subsystem.transposed @ direction
        first_slope = np.add.reduceat(direction * start.beyond(room), subsystem.starts)
        # Below this the slope is rounding, and the full step is as good as any.
        noise = rounding * np.add.reduceat(abs(direction) * start.sizes, subsystem.starts)
        low, high, lengths = (np.full(len(first_slope), value) for value in (0.0, np.inf, 1.0))
        trial = 0
        while True:
            point = self._at(start.shadow_price + subsystem.for_classes(lengths) * turn)
            slope = np.add.reduceat(direction * point.beyond(room), subsystem.starts)
            settled = (slope <= 0.5 * first_slope + noise) & (slope >= -0.1 * first_slope - noise)
            if settled.all() or trial == _MOST_TRIALS:
                return lengths, point
            low, high = np.where(slope > 0, lengths, low), np.where(slope > 0, high, lengths)
            curvature = np.add.reduceat(point.variance * turn * turn, subsystem.class_starts)
            del point  # its arrays are as long as the classes
            guess = lengths + slope / curvature
            between = np.where(np.isinf(high), 10 * low, np.where(low > 0, np.sqrt(low * high), high / 1000))
            trusted = (low < guess) & (guess < high) & (trial % 4 < 3)
            lengths = np.where(settled, lengths, np.where(trusted, guess, between))
            trial += 1
