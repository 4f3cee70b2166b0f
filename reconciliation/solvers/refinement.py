"""Solve on bins, and have the bins cut finer until they provably give the answer that the rows would."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from reconciliation.arrays import Floats, Ints, sums
from reconciliation.arrays.bins import Bins, Focus
from reconciliation.arrays.rows import Rows, dot
from reconciliation.solvers.exact import ExactSolver
from reconciliation.solvers.problem import SIZE_FLOOR, TOLERANCE, Dual, Outcome, Problem, Status

MOST_PASSES = 20


@dataclass
class Progress:
    """All that a later process needs to go on from the last pass."""

    dual: Dual
    focus: dict[str, Focus] = field(default_factory=dict)
    fine: dict[str, Bins] = field(default_factory=dict)
    history: list[list[float]] = field(default_factory=list)  # one list for each pass


@dataclass(frozen=True)
class Level:
    """Under a tree weighting: constraints that are settled together, by moving some classes only."""

    constraints: Ints
    pulling: Any


@dataclass
class BinnedProblem:
    matrix: Any
    rhs: Floats
    importance: Floats  # by class; the bins' give leaves it out
    slices: Mapping[str, slice]
    coarse: Mapping[str, Bins]
    levels: list[Level] | None = None

    def as_rows(self, bins: list[tuple[str, Bins]]) -> tuple[Rows, Ints]:
        owner = np.concatenate([some.owner + self.slices[table].start for table, some in bins])
        return Rows.joined([some.as_rows() for _, some in bins]), owner

    def current_bins(self, progress: Progress) -> list[tuple[str, Bins]]:
        unopened = [
            (table, bins.take(~progress.focus[table].opens(bins)) if table in progress.focus else bins)
            for table, bins in self.coarse.items()
        ]
        return unopened + list(progress.fine.items())


def solve_by_passes(
    binned: BinnedProblem,
    progress: Progress,
    rebin: Callable[[str, Focus], Bins],
    checkpoint: Callable[[Progress], None],
    threads: int,
) -> Outcome:
    """`rebin` makes a pass over one table."""
    solver = None if binned.levels else ExactSolver(binned.matrix, binned.rhs, threads)
    fallbacks = 0
    while True:
        bins = binned.current_bins(progress)
        rows, owner = binned.as_rows(bins)
        np.divide(rows.give, binned.importance[owner], out=rows.give)
        problem = Problem(rows, owner, binned.matrix, binned.rhs)
        outcome = solver.solve(rows, owner, progress.dual) if solver else _by_level(problem, binned.levels, threads)
        fallbacks = outcome.fallbacks = fallbacks + outcome.fallbacks
        progress.dual, progress.history = outcome.dual, [*progress.history, outcome.history]
        if outcome.status != Status.SOLVED:
            return outcome
        pull, doubt = outcome.dual.pull / binned.importance, np.zeros(len(binned.importance))
        for table, some in bins:
            doubt[binned.slices[table]] += some.doubt(pull[binned.slices[table]])
        if _is_certain(problem, outcome.dual, doubt):
            return outcome
        if len(progress.history) >= MOST_PASSES:
            outcome.status = Status.NOT_CONVERGED
            return outcome
        del problem, rows, owner, bins
        for table, classes in binned.slices.items():
            if doubt[classes].any():
                progress.focus[table] = Focus.around(pull[classes], binned.coarse[table], progress.focus.get(table))
                progress.fine[table] = rebin(table, progress.focus[table])
        checkpoint(progress)


def _is_certain(problem: Problem, dual: Dual, doubt: Floats) -> bool:
    """Whether the rows' residuals are within the tolerance, and too small to matter to the duality gap."""
    if not doubt.any():
        return True
    y = problem.rows.under(dual.pull[problem.owner])
    sizes, unsure = problem.sizes(y), problem.magnitudes @ doubt
    allowed = TOLERANCE * np.maximum(sizes, SIZE_FLOOR**3 * sizes.mean())
    gap = dot(abs(dual.pull), doubt)
    return bool((unsure <= allowed).all()) and gap <= 1e-8 * problem.rows.objective(y)


def _by_level(problem: Problem, levels: list[Level] | None, threads: int) -> Outcome:
    result = Outcome(Status.SOLVED, Dual.zero(problem.matrix))
    for level in levels or ():
        totals = sums(problem.owner, problem.rows.under(result.dual.pull[problem.owner]), len(result.dual.pull))
        settled = problem.matrix[level.constraints] - level.pulling
        outcome = ExactSolver(level.pulling, -(settled @ totals), threads).solve(problem.rows, problem.owner)
        result.dual.multipliers[level.constraints] = outcome.dual.multipliers
        result.dual.pull += outcome.dual.pull
        result.history += outcome.history
        if outcome.status != Status.SOLVED:
            result.status = outcome.status
            if outcome.conflict:
                result.conflict = replace(outcome.conflict, constraints=level.constraints[outcome.conflict.constraints])
            break
    return result
