"""Solve on summaries, and have them made finer until they provably give the answer that the rows would."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from reconciliation.compute.arrays import Flags, Floats, sums
from reconciliation.compute.arrays.bins import Bins
from reconciliation.compute.arrays.moments import Kept, Probe
from reconciliation.solvers.conflicts import class_ranges
from reconciliation.solvers.exact import ExactSolver
from reconciliation.solvers.extension import Extended
from reconciliation.solvers.problem import SIZE_FLOOR, TOLERANCE, Dual, Outcome, Problem, Status
from reconciliation.solvers.slack import solve_capped, with_slack
from reconciliation.solvers.subsystems import component_numbers
from reconciliation.solvers.summaries import BinnedProblem, Level, Progress
from reconciliation.solvers.windows import Cuts, Window, widen

MOST_PASSES = 40
_GAP = 1e-8  # of a component's objective
_ROUNDING = 1e-15
_LOOSENED = 0.05  # of all its rows' variance, for a class whose summary has too few free ones; half as much each pass
_LEAST_LOOSENED = 1e-8


class Passes(Protocol):
    """Over the rows of one table."""

    def rebin(self, table: str, cuts: Cuts) -> Bins: ...
    def summarise(self, table: str, probe: Probe) -> tuple[Floats, Floats, Kept]: ...
    def least_sum(self, table: str, slopes: Floats, noise: Floats) -> Floats: ...


def solve_by_passes(
    binned: BinnedProblem, progress: Progress, passes: Passes, checkpoint: Callable[[Progress], None], threads: int
) -> Outcome:
    solver = None if binned.levels or binned.is_extended else ExactSolver(binned.matrix, binned.rhs, threads)
    fallbacks, width = 0, binned.matrix.shape[1]
    while True:
        bins = binned.current_bins(progress)
        problem, outcome = _solved(binned, binned.extended(progress, bins), progress.dual, solver, threads)
        is_loosened = outcome.status != Status.SOLVED and _may_be_the_summaries(
            binned, progress, problem, outcome, passes
        )
        if is_loosened:
            loosened = max(_LOOSENED / 2 ** len(progress.history), _LEAST_LOOSENED)
            problem, outcome = _solved(
                binned, binned.extended(progress, bins, loosened), progress.dual, solver, threads
            )
        fallbacks = outcome.fallbacks = fallbacks + outcome.fallbacks
        whole, outcome.dual = outcome.dual, Dual(outcome.dual.multipliers, outcome.dual.shadow_price[:width])
        progress.dual, progress.history = outcome.dual, [*progress.history, outcome.history]
        if outcome.status != Status.SOLVED:
            return outcome
        shadow_price, error_bound = binned.row_prices(outcome.dual.shadow_price), np.zeros(width)
        for table, some in bins:
            error_bound[binned.slices[table]] += some.error_bound(shadow_price[binned.slices[table]])
        uncertain = _uncertain(problem, whole, error_bound)
        for name, one in binned.factor_tables.items():
            moments = progress.moments.get(name, one.unbounded)
            uncertain[binned.slices[name]] = is_loosened | ~moments.holds_at(shadow_price[one.columns])
        if not uncertain.any():
            return outcome
        if len(progress.history) >= MOST_PASSES:
            outcome.status = Status.NOT_CONVERGED
            return outcome
        del problem, bins
        _refine(binned, progress, shadow_price, uncertain, passes)
        checkpoint(progress)


def _solved(
    binned: BinnedProblem, extended: Extended, start: Dual, solver: ExactSolver | None, threads: int
) -> tuple[Problem, Outcome]:
    if binned.levels:
        return extended.problem, _by_level(extended.problem, binned.levels, threads)
    problem, start = with_slack(extended.problem, binned.caps, extended.dual(start))
    solver = solver or ExactSolver(problem.matrix, problem.rhs, threads)
    outcome = solve_capped(problem, binned.caps, solver, start)
    if binned.factor_tables and outcome.status == Status.SOLVED:
        # Rows will take their prices from B's own columns, which rounding has parted a little from the further ones.
        prices = extended.dual(outcome.dual).shadow_price
        outcome.dual.shadow_price[: len(prices)] = prices
        again = solve_capped(problem, binned.caps, solver, outcome.dual)
        outcome.dual = again.dual if again.status == Status.SOLVED else outcome.dual
    return problem, outcome


def _refine(binned: BinnedProblem, progress: Progress, shadow_price: Floats, uncertain: Flags, passes: Passes) -> None:
    for table, classes in binned.slices.items():
        if not (own := uncertain[classes]).any():
            continue
        if one := binned.factor_tables.get(table):
            moments, summarise = progress.moments.get(table, one.unbounded), partial(passes.summarise, table)
            progress.moments[table] = one.probed(
                moments, shadow_price[one.columns], own, len(progress.history), summarise
            )
        else:
            before = progress.window.get(table) or Window.closed(len(own))
            progress.window[table], cuts = widen(before, binned.coarse[table], shadow_price[classes], own)
            progress.fine[table] = _replaced(progress.fine.get(table), passes.rebin(table, cuts), cuts.chosen)


def _may_be_the_summaries(
    binned: BinnedProblem, progress: Progress, problem: Problem, outcome: Outcome, passes: Passes
) -> bool:
    """Moments fix the rows that are far beyond a bound. So a conflict stands only if it holds for the rows too."""
    if all((moments.clearance == np.inf).all() for moments in progress.moments.values()):
        return False
    if (conflict := outcome.conflict) is None:
        return True
    own = problem.matrix[conflict.constraints]
    slopes, noise = own.T @ conflict.weights, 1e-12 * (abs(own).T @ abs(conflict.weights))
    is_binned = np.ones(len(slopes), bool)
    is_binned[binned.matrix.shape[1] : len(slopes) - len(binned.caps.constraints)] = False
    least = np.zeros(2)
    for name, table in binned.factor_tables.items():
        is_binned[table.columns] = False
        least += passes.least_sum(name, slopes[table.columns], noise[table.columns])
    used = is_binned & (abs(slopes) > noise)
    terms = np.append(
        slopes[used] * np.where(slopes > 0, *class_ranges(problem))[used],
        -conflict.weights * problem.rhs[conflict.constraints],
    )
    outcome.conflict = replace(conflict, shortfall=float(least[0] + terms.sum()))
    return not outcome.conflict.shortfall > TOLERANCE * (least[1] + abs(terms).sum()) / 10


def _replaced(earlier: Bins | None, new: Bins, classes: Flags) -> Bins:
    return new if earlier is None else Bins.joined([earlier.take(~classes[earlier.owner]), new])


def _uncertain(problem: Problem, dual: Dual, error_bound: Floats) -> Flags:
    """The classes whose bins could put a residual of the rows past the tolerance, or matter to the duality gap."""
    if not error_bound.any():
        return np.zeros(len(error_bound), bool)
    error_bound = np.pad(error_bound, (0, len(dual.shadow_price) - len(error_bound)))
    y, component = problem.rows.under(dual.shadow_price[problem.owner]), component_numbers(problem.matrix)[1]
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
        outcome = ExactSolver(level.moving, problem.rhs[level.constraints] - settled @ totals, threads).solve(
            problem.rows, problem.owner
        )
        result.dual.multipliers[level.constraints] = outcome.dual.multipliers
        result.dual.shadow_price += outcome.dual.shadow_price
        result.history += outcome.history
        if outcome.status != Status.SOLVED:
            result.status = outcome.status
            if outcome.conflict:
                result.conflict = replace(outcome.conflict, constraints=level.constraints[outcome.conflict.constraints])
            break
    return result
