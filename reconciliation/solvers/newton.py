"""Runs Newton's method on the dual, for one subsystem. Each of its components takes its own step length."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from reconciliation.compute.arrays import Flags, Floats
from reconciliation.compute.arrays.keys import narrow
from reconciliation.solvers._newton import RowLoops, worst_errors
from reconciliation.solvers.linear.normal import SHIFT
from reconciliation.solvers.problem import ROUNDING, SIZE_FLOOR, TOLERANCE, Dual, Problem
from reconciliation.solvers.subsystems import Subsystem

TARGET_ERROR = 1e-14  # what rounding allows; once within the tolerance, steps go on only while they gain on this
_STRICT_FLOOR = 1e-18  # in the place of SIZE_FLOOR, so that tiny constraints show too
_GAP = 1e-7  # of the objective
_VALUE_ROUNDING = 4e-16  # of a row's value

# A step's error over the best so far.
_CLEAR_GAIN = 0.5  # within the tolerance, only a lower ratio makes a new best point
_SLIGHT_GAIN = 0.9  # only a lower ratio renews the caller's patience
_MOST_RELEASES = 4  # solves within a step, for the caps that it lets go
_MOST_IDLE_STEPS = 6  # within the tolerance, for the sake of tiny constraints

# The line search.
_MOST_TRIALS = 30
_SLOPE_LEFT = 0.5  # of the first slope: with more, the step is too short
_SLOPE_OVERSHOT = -0.1  # with less, it is too long
_DAMPED_ROUNDING = 1e-17
_BISECT_EVERY = 4  # trials


class ClassTotals(Protocol):
    def class_totals(self, shadow_price: Floats) -> tuple[Floats, Floats]:
        """Return each class's total at its shadow price, and the variance of its rows that no bound stops."""

    def fall(self, change: Floats, variance: Floats, /) -> Floats:
        """Return what each class's total falls by for a change of those prices, if no row meets a bound."""


class Steps(Protocol):
    """Solves with the Newton matrix. `Normal` says how."""

    def factorise(self, variance: Floats, empty: Floats, shift: Floats | float) -> None: ...

    def solve(self, rhs: Floats, sizes: Floats, target: float) -> Floats: ...


class NewtonResult(NamedTuple):
    """The best point that a run found."""

    dual: Dual
    converged: Flags  # by component: whether the point is provably optimal within the tolerance
    history: list[float]  # the worst relative residual at each step


@dataclass(frozen=True, eq=False)
class _Point:
    """The state of the classes and constraints at some shadow prices."""

    shadow_price: Floats
    residual: Floats
    sizes: Floats
    variance: Floats  # by class, of the rows that no bound stops

    def residual_beyond(self, room: float) -> Floats:
        """Return the residuals, less `room` times their constraints' sizes."""
        if not room:
            return self.residual
        return self.residual - np.clip(self.residual, -room * self.sizes, room * self.sizes)


class _Tracker:
    """Keeps each component's best point, and decides when the component takes no more steps.

    A component has two errors: as validation judges it, and a strict one with next to no floor under the sizes. Steps
    are judged by the first until that is within the tolerance, and then by the second.
    """

    def __init__(self, subsystem: Subsystem, start: Dual, tolerance: float, target: float, patience: float) -> None:
        self._subsystem = subsystem
        self._tolerance = tolerance
        self._target = target
        self._patience = patience
        components = len(subsystem.starts)
        self.best = start.copy()
        self.best_error = np.full(components, np.inf)
        self.is_done = np.zeros(components, bool)
        self.history: list[float] = []
        self._best_strict_error = np.full(components, np.inf)
        self._idle_steps = np.zeros(components)  # in a row, within the tolerance and without a new best
        self._vain_steps = np.zeros(components)  # in a row, without even a slight gain

    def add(self, multipliers: Floats, point: _Point) -> None:
        """Take note of the point that a step has led to."""
        subsystem = self._subsystem
        error = worst_errors(point.residual, point.sizes, subsystem.starts, SIZE_FLOOR)
        strict_error = worst_errors(point.residual, point.sizes, subsystem.starts, _STRICT_FLOOR)
        was_accepted = self.best_error <= self._tolerance
        strict_ratio = np.where(error <= self._tolerance, strict_error / self._best_strict_error, 1)
        ratio = np.where(was_accepted, strict_ratio, error / self.best_error)
        is_better = (ratio < _CLEAR_GAIN) | (~was_accepted & (ratio < 1))

        np.copyto(self.best.multipliers, multipliers, where=subsystem.for_constraints(is_better))
        np.copyto(self.best.shadow_price, point.shadow_price, where=subsystem.for_classes(is_better))
        self.best_error = np.where(is_better, error, self.best_error)
        self._best_strict_error = np.where(is_better, strict_error, self._best_strict_error)
        self.history.append(float(np.where(self.is_done, self.best_error, error).max()))

        self._idle_steps = np.where(was_accepted & ~is_better, self._idle_steps + 1, 0)
        self._vain_steps = np.where(ratio < _SLIGHT_GAIN, 0, self._vain_steps + 1)
        # Constraints far smaller than their neighbours get a few more steps, but cannot hold up the answer.
        most_idle_steps = np.where(self._best_strict_error <= self._tolerance, 1, _MOST_IDLE_STEPS)
        self.is_done |= (strict_error <= self._target) | (self._idle_steps >= most_idle_steps)
        self.is_done |= ~np.isfinite(error) | (self._vain_steps >= self._patience)


class Newton:
    """Looks for the multipliers at which the rows meet a subsystem's constraints."""

    def __init__(
        self,
        problem: Problem,
        subsystem: Subsystem,
        linear: Steps,
        tolerance: float,
        most_steps: int,
        target: float = TARGET_ERROR,
        rows: ClassTotals | None = None,
    ) -> None:
        """`rows` answer in the place of the problem's own, which then only give the sizes.

        Their variances by class do not tell the curvature along a direction, since a row is in several classes.
        """
        self._problem = problem
        self._subsystem = subsystem
        self._linear = linear
        self._tolerance = tolerance
        self._most_steps = most_steps
        self._target = target
        self._knows_curvature = rows is None
        self._rows = rows or RowLoops(problem.rows, narrow(problem.owner), problem.matrix.shape[1])
        self._fall = rows.fall if rows else np.multiply
        self._factorised_variance: Floats | None = None
        _, self._base_sizes = subsystem.row_sums(problem.totals(abs(problem.rows.base)))
        self._base_sizes += abs(problem.rhs)
        _, self._diagonal_if_all_free = subsystem.row_sums(problem.totals(problem.rows.variance))

    def run(
        self,
        start: Dual,
        damping: float = 0.0,
        room: float = 0.0,
        patience: float = np.inf,
        is_last_resort: bool = False,
    ) -> NewtonResult:
        """Take steps from `start` until every component is done, or the steps run out.

        Where redundant ties or tight bounds disagree by rounding, `damping` leaves that in the largest constraints.
        With `room`, the steps ignore that much of each constraint's size, which would drown a small one's residual.
        A component is given up after `patience` steps in a row without a gain.
        """
        rounding = _DAMPED_ROUNDING if damping else ROUNDING
        multipliers = start.multipliers
        point = self._point_at(start.shadow_price)
        tracker = _Tracker(self._subsystem, start, self._tolerance, self._target, patience)
        tracker.add(multipliers, point)
        self._factorised_variance = None
        for _ in range(self._most_steps):
            if tracker.is_done.all():
                break
            direction = self._direction(point, tracker.is_done, damping, room)
            lengths, point = self._line_search(point, direction, rounding, room)
            multipliers = multipliers + self._subsystem.for_constraints(lengths) * direction
            tracker.add(multipliers, point)
        # These are as long as the classes, and the check of the gap needs the room.
        del point
        self._factorised_variance = None

        converged = tracker.best_error <= self._tolerance
        if self._tolerance <= TOLERANCE:  # a rough solve needs no proof
            converged &= self._has_small_gap(tracker.best, is_last_resort)
        return NewtonResult(tracker.best, converged, tracker.history)

    def _point_at(self, shadow_price: Floats) -> _Point:
        totals, variance = self._rows.class_totals(shadow_price)
        sums, magnitudes = self._subsystem.row_sums(totals)
        return _Point(shadow_price, sums - self._problem.rhs, self._base_sizes + magnitudes, variance)

    def _direction(self, point: _Point, is_done: Flags, damping: float, room: float) -> Floats:
        """Return the change of the multipliers that would remove the residuals if no row reached or left a bound."""
        residual = np.where(self._subsystem.for_constraints(is_done), 0, point.residual_beyond(room))
        direction = self._solved(point.variance, residual, point.sizes, damping)
        return self._releasing_caps(point, residual, direction, damping) if self._problem.slacks else direction

    def _solved(self, variance: Floats, residual: Floats, sizes: Floats, damping: float) -> Floats:
        factorised = self._factorised_variance
        if damping or factorised is None or not np.array_equal(variance, factorised):
            extra_shift = damping * (sizes / sizes.max()) ** 2 if damping else 0
            self._linear.factorise(variance, self._diagonal_if_all_free, SHIFT + extra_shift)
            self._factorised_variance = variance
        direction = self._linear.solve(residual, sizes, self._target)
        return np.where(np.isfinite(direction), direction, 0)

    def _releasing_caps(self, point: _Point, residual: Floats, plain: Floats, damping: float) -> Floats:
        """Solve again without the caps whose multipliers the plain direction would take past zero.

        A slack's variance is huge, so the line search would stop at the first such cap, and each would cost a step.
        """
        subsystem, last_rows = self._subsystem, slice(-self._problem.slacks, None)
        slacks, classes = self._problem.rows.take(last_rows), self._problem.owner[last_rows]
        unclipped = slacks.unclipped(point.shadow_price[classes])
        to_bound = (unclipped - slacks.clip(unclipped)) / slacks.variance  # the change of price that frees a slack
        direction, is_released = plain, np.zeros(len(classes), bool)
        for _ in range(_MOST_RELEASES):
            goes_past = (subsystem.transposed @ direction)[classes] * to_bound > to_bound**2
            if not (goes_past & ~is_released).any():
                break
            is_released |= goes_past
            change, variance = np.zeros(len(point.variance)), point.variance.copy()
            change[classes], variance[classes[is_released]] = to_bound * is_released, slacks.variance[is_released]
            to_zero = subsystem.matrix @ change
            falls, _ = subsystem.row_sums(self._fall(subsystem.transposed @ to_zero, point.variance))
            direction = to_zero + self._solved(variance, residual - falls, point.sizes, damping)
        gains = subsystem.sum_constraints(direction * residual) > 0
        return np.where(subsystem.for_constraints(gains), direction, plain)

    def _line_search(self, start: _Point, direction: Floats, rounding: float, room: float) -> tuple[Floats, _Point]:
        """Return each component's step length at which the dual's slope is near zero, and the point there.

        The slope falls piecewise linearly along the direction, with a kink wherever a row reaches or leaves a bound.
        If it starts at 10, any length at which it is from -1 to 5 will do. Say that rows come off their bounds, and at
        the full step it is -6, falling by 20 for each unit of length. The next trial is then 1 − 6/20 = 0.7.
        """
        subsystem = self._subsystem
        price_change = subsystem.transposed @ direction
        first_slope = subsystem.sum_constraints(direction * start.residual_beyond(room))
        # Below this the slope is rounding, and the full step is as good as any.
        noise = rounding * subsystem.sum_constraints(abs(direction) * start.sizes)
        highest_slope = _SLOPE_LEFT * first_slope + noise
        lowest_slope = _SLOPE_OVERSHOT * first_slope - noise

        lengths = np.ones(len(first_slope))
        too_short = np.zeros(len(first_slope))
        too_long = np.full(len(first_slope), np.inf)
        last_short, last_long = np.array([[too_short, first_slope], [too_long, first_slope]])  # lengths and slopes
        trial = 0
        while True:
            point = self._point_at(start.shadow_price + subsystem.for_classes(lengths) * price_change)
            slope = subsystem.sum_constraints(direction * point.residual_beyond(room))
            is_settled = (lowest_slope <= slope) & (slope <= highest_slope)
            if is_settled.all() or trial == _MOST_TRIALS:
                return lengths, point
            trial += 1
            too_short = np.where(slope > 0, lengths, too_short)
            too_long = np.where(slope > 0, too_long, lengths)
            if self._knows_curvature:
                curvature = subsystem.sum_classes(point.variance * price_change * price_change)
            else:  # take the secant to the last trial on the same side
                last_length, last_slope = np.where((slope <= 0) & np.isfinite(last_long[0]), last_long, last_short)
                curvature = (last_slope - slope) / (lengths - last_length)
                last_short = np.where(slope > 0, (lengths, slope), last_short)
                last_long = np.where(slope > 0, last_long, (lengths, slope))
            del point  # its arrays are as long as the classes
            guess = lengths + slope / curvature
            is_trusted = (too_short < guess) & (guess < too_long) & (trial % _BISECT_EVERY != 0)
            next_lengths = np.where(is_trusted, guess, _between(too_short, too_long))
            lengths = np.where(is_settled, lengths, next_lengths)

    def _has_small_gap(self, dual: Dual, is_last_resort: bool) -> Flags:
        """Tell for each component whether the duality gap is small, at the shadow prices Bᵀλ that validation takes."""
        subsystem = self._subsystem
        problem = self._problem
        totals = self._rows.class_totals(dual.shadow_price)[0]
        sums, magnitudes = subsystem.row_sums(totals)
        rounding = ROUNDING * abs(dual.multipliers) * (self._base_sizes + magnitudes)
        credit = subsystem.sum_constraints(dual.multipliers * (sums - problem.rhs) + rounding)
        if not is_last_resort:  # multipliers that redundant ties have let run off would excuse any gap as rounding
            credit = np.minimum(credit, 0)

        # Class totals bound the gap from above and the objective from below, which is nearly always enough.
        derived_price = subsystem.transposed @ dual.multipliers
        variance = problem.totals(problem.rows.variance)
        least_objective = np.where(variance > 0, (totals - problem.totals(problem.rows.base)) ** 2 / variance, 0) / 2
        excess = subsystem.sum_classes(variance * (derived_price - dual.shadow_price) ** 2 / 2 - _GAP * least_objective)
        if (excess > credit).any():
            excess = subsystem.sum_classes(self._excess_gap_of_rows(dual.shadow_price, derived_price))
        return excess <= credit

    def _excess_gap_of_rows(self, shadow_price: Floats, derived_price: Floats) -> Floats:
        """Return each class's part of the duality gap, less what its part of the objective allows."""
        problem = self._problem
        rows = problem.rows
        y = rows.values_at(shadow_price.take(problem.owner))
        row_price = derived_price.take(problem.owner)
        slope = rows.weighted(y - rows.base)
        drift = y - rows.values_at(row_price)
        drift[abs(drift) <= _VALUE_ROUNDING * abs(y)] = 0
        excess = drift * (slope - rows.weighted(drift) / 2 + row_price)
        excess -= _GAP * slope * (y - rows.base) / 2
        return problem.totals(excess)


def _between(too_short: Floats, too_long: Floats) -> Floats:
    """Return the geometric mean of two lengths. While one of them is unknown, go well away from the other."""
    shorter = np.where(too_short > 0, np.sqrt(too_short * too_long), too_long / 1000)
    return np.where(np.isinf(too_long), 10 * too_short, shorter)
