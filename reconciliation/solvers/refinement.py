"""Solve on bins, and have the bins cut finer until they provably give the answer that the rows would."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from reconciliation.arrays import Flags, Floats, Ints, sums
from reconciliation.arrays.bins import Bins
from reconciliation.arrays.rows import Rows
from reconciliation.arrays.windows import Cuts, Window, widen
from reconciliation.solvers.exact import ExactSolver
from reconciliation.solvers.problem import SIZE_FLOOR, TOLERANCE, Dual, Outcome, Problem, Status
from reconciliation.solvers.subsystems import component_numbers

MOST_PASSES = 20
_GAP = 1e-8  # of a component's objective
_ROUNDING = 1e-15


@dataclass
class Progress:
    """All that a later process needs to go on from the last pass."""

    dual: Dual
    window: dict[str, Window] = field(default_factory=dict)
    fine: dict[str, Bins] = field(default_factory=dict)
    history: list[list[float]] = field(default_factory=list)  # one list for each pass


@dataclass(frozen=True)
class Level:
    """Under a tree weighting: constraints that are settled together, by moving some classes only."""

    constraints: Ints
    moving: sp.csr_array


@dataclass
class BinnedProblem:
    matrix: sp.csr_array
    rhs: Floats
    importance: Floats  # by class; the bins' variance leaves it out
    slices: Mapping[str, slice]
    coarse: Mapping[str, Bins]
    levels: list[Level] | None = None

    @cached_property
    def component(self) -> Ints:
        """Of each class."""
        return component_numbers(self.matrix)[1]

    def as_rows(self, bins: list[tuple[str, Bins]]) -> tuple[Rows, Ints]:
        owner = np.concatenate([some.owner + self.slices[table].start for table, some in bins])
        return Rows.joined([some.as_rows() for _, some in bins]), owner

    def current_bins(self, progress: Progress) -> list[tuple[str, Bins]]:
        unopened = [
            (table, bins.take(~progress.window[table].opens(bins)) if table in progress.window else bins)
            for table, bins in self.coarse.items()
        ]
        return unopened + list(progress.fine.items())


def solve_by_passes(
    binned: BinnedProblem,
    progress: Progress,
    rebin: Callable[[str, Cuts], Bins],
    checkpoint: Callable[[Progress], None],
    threads: int,
) -> Outcome:
    """`rebin` makes a pass over one table."""
    solver = None if binned.levels else ExactSolver(binned.matrix, binned.rhs, threads)
    fallbacks = 0
    while True:
        bins = binned.current_bins(progress)
        rows, owner = binned.as_rows(bins)
        np.divide(rows.variance, binned.importance[owner], out=rows.variance)
        problem = Problem(rows, owner, binned.matrix, binned.rhs)
        outcome = solver.solve(rows, owner, progress.dual) if solver else _by_level(problem, binned.levels, threads)
        fallbacks = outcome.fallbacks = fallbacks + outcome.fallbacks
        progress.dual, progress.history = outcome.dual, [*progress.history, outcome.history]
        if outcome.status != Status.SOLVED:
            return outcome
        shadow_price, error_bound = outcome.dual.shadow_price / binned.importance, np.zeros(len(binned.importance))
        for table, some in bins:
            error_bound[binned.slices[table]] += some.error_bound(shadow_price[binned.slices[table]])
        if (
            not error_bound.any()
            or not (uncertain := _uncertain(problem, outcome.dual, error_bound, binned.component)).any()
        ):
            return outcome
        if len(progress.history) >= MOST_PASSES:
            outcome.status = Status.NOT_CONVERGED
            return outcome
        del problem, rows, owner, bins
        for table, classes in binned.slices.items():
            if (own := uncertain[classes]).any():
                before = progress.window.get(table) or Window.closed(len(own))
                progress.window[table], cuts = widen(before, binned.coarse[table], shadow_price[classes], own)
                progress.fine[table] = _replaced(progress.fine.get(table), rebin(table, cuts), cuts.chosen)
        checkpoint(progress)


def _replaced(earlier: Bins | None, new: Bins, classes: Flags) -> Bins:
    return new if earlier is None else Bins.joined([earlier.take(~classes[earlier.owner]), new])


def _uncertain(problem: Problem, dual: Dual, error_bound: Floats, component: Ints) -> Flags:
    """The classes whose bins could put a residual of the rows past the tolerance, or matter to the duality gap."""
    y = problem.rows.under(dual.shadow_price[problem.owner])
    magnitudes, change = problem.totals(abs(problem.rows.base) + abs(y)), y - problem.rows.base
    sizes, unsure = problem.magnitudes @ magnitudes, problem.magnitudes @ error_bound
    allowed = TOLERANCE * np.maximum(sizes, SIZE_FLOOR**3 * sizes.mean())
    gaps, objective = abs(dual.shadow_price) * error_bound, problem.totals(change * problem.rows.weighted(change)) / 2
    allowed_gap = np.bincount(component, _GAP * objective + _ROUNDING * abs(dual.shadow_price) * magnitudes)
    if (unsure <= allowed).all() and (np.bincount(component, gaps) <= allowed_gap).all():
        return np.zeros(len(error_bound), bool)
    # Those that come near either limit are taken too, so that the next answer's small moves do not call for a pass.
    matters = problem.magnitudes.T @ (unsure > allowed / 4) > 0
    each = allowed_gap / (4 * np.maximum(np.bincount(component, error_bound > 0), 1))
    return (matters | (gaps > each[component])) & (error_bound > 0)


def _by_level(problem: Problem, levels: list[Level] | None, threads: int) -> Outcome:
    result = Outcome(Status.SOLVED, Dual.zero(problem.matrix))
    for level in levels or ():
        totals = sums(
            problem.owner, problem.rows.under(result.dual.shadow_price[problem.owner]), len(result.dual.shadow_price)
        )
        settled = problem.matrix[level.constraints] - level.moving
        outcome = ExactSolver(level.moving, -(settled @ totals), threads).solve(problem.rows, problem.owner)
        result.dual.multipliers[level.constraints] = outcome.dual.multipliers
        result.dual.shadow_price += outcome.dual.shadow_price
        result.history += outcome.history
        if outcome.status != Status.SOLVED:
            result.status = outcome.status
            if outcome.conflict:
                result.conflict = replace(outcome.conflict, constraints=level.constraints[outcome.conflict.constraints])
            break
    return result
