"""Solves on summaries, and has them made finer until they provably give the answer that the rows would."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from reconciliation.compute.arrays import Flags, Floats
from reconciliation.compute.arrays.bins import Bins
from reconciliation.compute.arrays.moments import Kept, Probe
from reconciliation.limits import DEFAULT_LIMITS, Limits
from reconciliation.solvers.certainty import error_bounds, uncertain_classes, verify_conflict_on_rows
from reconciliation.solvers.exact import ExactSolver
from reconciliation.solvers.extension import Extended
from reconciliation.solvers.levels import solve_by_level
from reconciliation.solvers.problem import Dual, Outcome, Problem, Status
from reconciliation.solvers.slack import Solver, settle_slacks, with_slack
from reconciliation.solvers.stages import Round, solve_in_stages
from reconciliation.solvers.summaries import BinnedProblem, Progress
from reconciliation.solvers.sweeps.solver import Sweeps, SweptSolver
from reconciliation.solvers.windows import Cuts, Window, widen

_LOOSENED = 0.05  # of all its rows' variance, for a class whose summary has too few free ones; half as much each pass
_LEAST_LOOSENED = 1e-8


class Passes(Protocol):
    """Runs passes over the rows of one table. They are numbered from the survey, which is 1."""

    def rebin(self, number: int, table: str, cuts: Cuts) -> Bins:
        """Return the fine bins of the classes that the cuts choose."""

    def summarise(self, number: int, table: str, probe: Probe) -> tuple[Floats, Floats, Kept]:
        """Return the chosen classes' sums and clearance, as `Moments` has them, and their rows nearest a bound."""

    def least_sum(self, table: str, slopes: Floats, noise: Floats) -> Floats:
        """Return the least that the rows can sum to at these slopes, and the magnitude of that sum's terms."""


def solve_by_passes(
    binned: BinnedProblem,
    start: Progress,
    passes: Passes,
    checkpoint: Callable[[Progress], None],
    threads: int,
    limits: Limits = DEFAULT_LIMITS,
) -> tuple[Outcome, Progress]:
    """Solve and refine in turn, from `start`. The progress goes to `checkpoint` after each pass."""
    refined = partial(_solve_and_refine, passes=passes, threads=threads, limits=limits)
    if binned.stages is None:
        return refined(binned, start, checkpoint=checkpoint)
    rounds = _RoundsOnSummaries(binned, start, refined, checkpoint)
    return solve_in_stages(binned.stages, binned.caps, rounds.solve), rounds.progress


class _RoundsOnSummaries:
    """Solves the rounds of two stages. Each goes on with the summaries that the last one has refined."""

    def __init__(
        self,
        binned: BinnedProblem,
        progress: Progress,
        refined: Callable[..., tuple[Outcome, Progress]],
        checkpoint: Callable[[Progress], None],
    ) -> None:
        self._binned, self._refined, self._checkpoint = binned, refined, checkpoint
        self.progress = progress

    def solve(self, widening: Floats, added_price: Floats, start: Dual | None) -> Round:
        importance = self._binned.importance / widening
        offset = (0 if self._binned.offset is None else self._binned.offset) - added_price / importance
        binned = replace(self._binned, importance=importance, offset=offset)
        if start is None:
            outcome, self.progress = self._refined(binned, self.progress, checkpoint=self._checkpoint)
        else:
            # A resumed solve starts in the first round, so later ones leave no checkpoint. Nor are they a new pass.
            *history, steps_so_far = self.progress.history
            again = replace(self.progress, dual=start, history=history)
            outcome, self.progress = self._refined(binned, again, checkpoint=lambda progress: None)
            self.progress.history[len(history)][:0] = steps_so_far
        extended = binned.extended(self.progress, binned.current_bins(self.progress))
        problem = extended.problem
        values = problem.rows.values_at(extended.dual(outcome.dual).shadow_price[problem.owner])
        return Round(outcome, problem, values, extended.widened(np.arange(len(widening))))


def _solve_and_refine(
    binned: BinnedProblem,
    start: Progress,
    passes: Passes,
    checkpoint: Callable[[Progress], None],
    threads: int,
    limits: Limits,
) -> tuple[Outcome, Progress]:
    refinement = _Refinement(binned, start, passes, threads, limits)
    while True:
        outcome, uncertain = refinement.solve()
        if not uncertain.any():
            return outcome, refinement.progress
        if len(refinement.progress.history) >= limits.passes:
            return replace(outcome, status=Status.NOT_CONVERGED), refinement.progress
        refinement.refine(uncertain)
        checkpoint(refinement.progress)


class _Solved(NamedTuple):
    """A problem on summaries, with its further classes and slacks, and its outcome."""

    problem: Problem
    outcome: Outcome
    is_loosened: bool = False


class _Refinement:
    """Takes the two steps that alternate, and keeps their results in `progress`."""

    def __init__(self, binned: BinnedProblem, progress: Progress, passes: Passes, threads: int, limits: Limits) -> None:
        self._binned = binned
        self.progress = progress
        self._passes = passes
        self._threads = threads
        self._limits = limits
        self._fallbacks = 0
        self._solver = None  # one serves all passes, if they all have the same matrix
        if not binned.levels and not binned.is_extended:
            self._solver = ExactSolver(binned.matrix, binned.rhs, threads, limits)

    def solve(self) -> tuple[Outcome, Flags]:
        """Solve the current summaries. Return the outcome, and flags for the classes that need another pass."""
        width = self._binned.matrix.shape[1]
        bins = self._binned.current_bins(self.progress)
        solved = self._solve_or_loosen(bins)
        if solved.outcome.status == Status.NOT_CONVERGED and self._binned.sweeps:
            solved = self._solve_without_sweeps(self._binned.sweeps, solved, bins)

        self._fallbacks += solved.outcome.fallbacks
        dual = Dual(solved.outcome.dual.multipliers, solved.outcome.dual.shadow_price[:width])
        self.progress = replace(self.progress, dual=dual, history=[*self.progress.history, solved.outcome.history])
        return replace(solved.outcome, dual=dual, fallbacks=self._fallbacks), self._uncertain(solved, bins)

    def _solve_without_sweeps(self, sweeps: Sweeps, stalled: _Solved, bins: list[tuple[str, Bins]]) -> _Solved:
        """Load the swept rows, for which there are fallbacks. Of too many, only the relaxation can show a conflict."""
        self._fallbacks += 1
        loaded = [rows for table in sweeps.tables if (rows := table.loaded())]
        if len(loaded) == len(sweeps.tables):
            self._binned = replace(self._binned, sweeps=None, loaded=loaded)
            self.progress = replace(self.progress, dual=Dual.zero(self._binned.matrix))
            return self._solve_or_loosen(bins)
        problem = stalled.problem
        relaxed = ExactSolver(problem.matrix, problem.rhs, self._threads, self._limits).solve(
            problem.rows, problem.owner
        )
        return _Solved(problem, relaxed) if relaxed.conflict and not self.progress.moments else stalled

    def _solve_or_loosen(self, bins: list[tuple[str, Bins]]) -> _Solved:
        """Solve the summaries, and again with looser moments if those may be why the solve has failed.

        Moments fix the rows that are far beyond a bound. So a conflict stands only if it holds for the rows too.
        """
        solved = self._solve_summaries(bins)
        outcome = solved.outcome
        if outcome.status == Status.SOLVED:
            return solved
        are_exact = all((moments.clearance == np.inf).all() for moments in self.progress.moments.values())
        if are_exact:
            return solved
        if outcome.conflict:
            conflict = verify_conflict_on_rows(self._binned, solved.problem, outcome.conflict, self._passes.least_sum)
            if conflict:
                return _Solved(solved.problem, replace(outcome, conflict=conflict))
        loosened = max(_LOOSENED / 2 ** len(self.progress.history), _LEAST_LOOSENED)
        return self._solve_summaries(bins, loosened)._replace(is_loosened=True)

    def _solve_summaries(self, bins: list[tuple[str, Bins]], loosened: float = 0.0) -> _Solved:
        binned = self._binned
        extended = binned.extended(self.progress, bins, loosened)
        if binned.levels:
            outcome = solve_by_level(extended.problem, binned.levels, self._threads, self._limits)
            return _Solved(extended.problem, outcome)

        problem, start = with_slack(extended.problem, binned.caps, extended.dual(self.progress.dual))
        solver = self._solver or self._solver_for(problem, extended)
        outcome = solver.solve(problem.rows, problem.owner, start, problem.slacks)
        if not binned.is_extended or self._uncertain(_Solved(problem, outcome), bins).any():
            return _Solved(problem, outcome)  # the last digits matter only after the last pass
        problem, outcome = settle_slacks(problem, binned.caps, solver, outcome)
        if (binned.factor_tables or binned.loaded) and outcome.status == Status.SOLVED:
            # Rows will take their prices from B's columns, which rounding has parted a little from the further ones.
            prices = extended.dual(outcome.dual).shadow_price
            outcome.dual.shadow_price[: len(prices)] = prices
            polished = solver.solve(problem.rows, problem.owner, outcome.dual, problem.slacks)
            problem, polished = settle_slacks(problem, binned.caps, solver, polished)
            if polished.status == Status.SOLVED:
                outcome.dual = polished.dual
        return _Solved(problem, outcome)

    def _solver_for(self, problem: Problem, extended: Extended) -> Solver:
        if self._binned.sweeps is None:
            return ExactSolver(problem.matrix, problem.rhs, self._threads, self._limits)
        origins = np.append(
            extended.widened(np.arange(extended.width)), np.full(len(self._binned.caps.constraints), -1)
        )
        return SweptSolver(problem.matrix, problem.rhs, origins, self._binned.sweeps, self._limits)

    def _uncertain(self, solved: _Solved, bins: list[tuple[str, Bins]]) -> Flags:
        """Flag the classes whose summaries may not answer the latest prices as their rows would."""
        binned = self._binned
        are_exact = not binned.factor_tables and all(table_bins.are_rows for _, table_bins in bins)
        if are_exact or solved.outcome.status != Status.SOLVED:
            return np.zeros(binned.matrix.shape[1], bool)
        prices = binned.row_prices(solved.outcome.dual.shadow_price[: binned.matrix.shape[1]])
        uncertain = uncertain_classes(solved.problem, solved.outcome.dual, error_bounds(binned, bins, prices))
        for name, table in binned.factor_tables.items():
            moments = self.progress.moments.get(name, table.unbounded)
            uncertain[binned.slices[name]] = solved.is_loosened | ~moments.holds_at(prices[table.columns])
        return uncertain

    def refine(self, uncertain: Flags) -> None:
        """Run a pass over each table that has uncertain classes."""
        prices = self._binned.row_prices(self.progress.dual.shadow_price)
        for name, classes in self._binned.slices.items():
            chosen = uncertain[classes]
            if not chosen.any():
                continue
            if name in self._binned.factor_tables:
                self._refine_moments(name, prices, chosen)
            else:
                self._refine_bins(name, prices[classes], chosen)

    def _refine_moments(self, name: str, prices: Floats, chosen: Flags) -> None:
        progress = self.progress
        table = self._binned.factor_tables[name]
        before = progress.moments.get(name, table.unbounded)
        summarise = partial(self._passes.summarise, len(progress.history) + 1, name)
        moments = table.probed(before, prices[table.columns], chosen, len(progress.history), summarise, self._limits)
        self.progress = replace(progress, moments={**progress.moments, name: moments})

    def _refine_bins(self, name: str, prices: Floats, chosen: Flags) -> None:
        progress = self.progress
        before = progress.window.get(name) or Window.closed(len(chosen))
        window, cuts = widen(before, self._binned.coarse[name], prices, chosen, self._limits.fine_bins)
        fine = self._passes.rebin(len(progress.history) + 1, name, cuts)
        earlier = progress.fine.get(name)
        if earlier is not None:
            fine = Bins.joined([earlier.take(~cuts.chosen[earlier.owner]), fine])
        self.progress = replace(progress, window={**progress.window, name: window}, fine={**progress.fine, name: fine})
