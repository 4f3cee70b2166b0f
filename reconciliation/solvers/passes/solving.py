"""Feeds the solvers with passes over a run's tables, and keeps their checkpoints."""

import json
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Flags, Floats
from reconciliation.compute.arrays.bins import Bins
from reconciliation.compute.arrays.moments import Kept, Moments, Probe
from reconciliation.compute.arrays.rows import Rows
from reconciliation.compute.workers import Workers
from reconciliation.data.scanner import Scanner
from reconciliation.data.survey import Binned
from reconciliation.errors import NoResult
from reconciliation.model.model import Constraints
from reconciliation.output.answers import Answer
from reconciliation.output.claim import Claim
from reconciliation.output.validation.proof import coherence_limit
from reconciliation.output.write import Given
from reconciliation.release.manifest import SolverRecord
from reconciliation.solvers.extension import mixing, with_own
from reconciliation.solvers.paper import refuse_if_too_large, solve_by_paper
from reconciliation.solvers.passes.in_memory import part_rows
from reconciliation.solvers.passes.probe import least_sum, summarise
from reconciliation.solvers.passes.refine import parts_holding, refine
from reconciliation.solvers.probing import FactorTable
from reconciliation.solvers.problem import Conflict, Dual, Outcome, Problem, Status
from reconciliation.solvers.refinement import solve_by_passes
from reconciliation.solvers.summaries import BinnedProblem, Level, Progress
from reconciliation.solvers.windows import Cuts, Window
from reconciliation.sources.parts import Part, PinnedTable
from reconciliation.storage import Location
from reconciliation.storage.documents import Damaged, read_arrays, write_arrays
from reconciliation.text import amount, listed

log = logging.getLogger("reconciliation")
_HISTORY_POINTS = 200


@dataclass(frozen=True)
class _Passes:
    constraints: Constraints
    sources: Mapping[str, PinnedTable]
    binned: Mapping[str, Binned]
    progress: Progress
    cache: Location | None
    workers: Workers

    def _label(self, table: str) -> str:
        return f"Refining {table}, pass {len(self.progress.history) + 1}"

    def _parts(self, table: str, chosen: Flags) -> list[Part]:
        return parts_holding(self.sources[table], self.binned[table], chosen)

    def rebin(self, table: str, cuts: Cuts) -> Bins:
        scanner = Scanner.of(self.constraints, table)
        return refine(self._label(table), scanner, cuts, self._parts(table, cuts.chosen), self.cache, self.workers)

    def summarise(self, table: str, probe: Probe) -> tuple[Floats, Floats, Kept]:
        scanner = Scanner.of(self.constraints, table)
        return summarise(self._label(table), scanner, probe, self._parts(table, probe.chosen), self.cache, self.workers)

    def least_sum(self, table: str, slopes: Floats, noise: Floats) -> Floats:
        scanner, parts = Scanner.of(self.constraints, table), self._parts(table, abs(slopes).sum(axis=1) > 0)
        return least_sum(f"Checking a conflict in {table}", scanner, slopes, noise, parts, self.cache, self.workers)


def binned_problem(constraints: Constraints, bins: Mapping[str, Binned]) -> BinnedProblem:
    levels = []
    for level in sorted({block.level for block in constraints.blocks if block.moves}):
        rows = np.concatenate([np.arange(one.start, one.stop) for one in constraints.blocks if one.level == level])
        levels.append(Level(rows, constraints.moving[rows]))
    coarse = {table: binned.bins for table, binned in bins.items() if binned.moments is None}
    factor_tables = {
        table: FactorTable(
            constraints.columns_of(table),
            constraints.counts[constraints.slices[table]],
            Moments.unbounded(binned.moments),
        )
        for table, binned in bins.items()
        if binned.moments is not None
    }
    return BinnedProblem(
        constraints.matrix,
        constraints.rhs,
        constraints.importance,
        constraints.slices,
        coarse,
        levels,
        factor_tables,
        constraints.caps,
        constraints.class_weights.offset if constraints.class_weights else None,
    )


def find_answer(
    constraints: Constraints,
    sources: Mapping[str, PinnedTable],
    bins: Callable[[], Mapping[str, Binned]],
    workers: Workers,
    checkpoint: Location | None = None,
    class_cache: Location | None = None,
) -> Answer:
    """Solve by the plan's method. Raises NoResult unless there is something to validate."""
    if constraints.plan.method != "newton":
        return _in_memory(constraints, sources, workers)
    progress = _resumed(checkpoint) or Progress(Dual.zero(constraints.matrix))
    binned = bins()
    passes = _Passes(constraints, sources, binned, progress, class_cache, workers)

    def save(progress: Progress) -> None:
        if checkpoint:
            write_arrays(checkpoint, _flattened(progress))

    outcome = solve_by_passes(
        binned_problem(constraints, binned), progress, passes, save, workers.threads, workers.limits
    )
    _raise_unless_usable(outcome, constraints, sum(map(len, progress.history)))
    return Answer(Claim(outcome.dual), _record("newton", outcome, progress.history))


def _flattened(progress: Progress) -> dict[str, Any]:
    arrays = {**progress.dual.to_arrays(), "history": json.dumps(progress.history)}
    for table, window in progress.window.items():
        arrays |= {f"window/{table}/{name}": value for name, value in vars(window).items()}
        arrays |= {f"fine/{table}/{name}": value for name, value in progress.fine[table].to_arrays().items()}
    for table, moments in progress.moments.items():
        arrays |= {f"moments/{table}/{name}": value for name, value in moments.to_arrays().items()}
    return arrays


def _resumed(checkpoint: Location | None) -> Progress | None:
    if checkpoint is None or not checkpoint.exists():
        return None
    try:
        arrays = read_arrays(checkpoint)
    except Damaged:
        log.warning("The checkpoint %s is damaged, so the solver starts from its first pass.", checkpoint)
        return None

    def under(prefix: str) -> dict[str, Any]:
        return {name.removeprefix(prefix): value for name, value in arrays.items() if name.startswith(prefix)}

    progress = Progress(Dual.from_arrays(arrays), history=json.loads(str(arrays["history"])))
    for table in dict.fromkeys(name.partition("/")[0] for name in under("window/")):
        progress.window[table] = Window(**under(f"window/{table}/"))
        progress.fine[table] = Bins.from_arrays(under(f"fine/{table}/"))
    for table in dict.fromkeys(name.partition("/")[0] for name in under("moments/")):
        progress.moments[table] = Moments.from_arrays(under(f"moments/{table}/"))
    log.info("Resuming from the checkpoint of pass %d.", len(progress.history) + 1)
    return progress


def _in_memory(constraints: Constraints, sources: Mapping[str, PinnedTable], workers: Workers) -> Answer:
    refuse_if_too_large(constraints.plan.method, int(constraints.counts.sum()))
    pieces, owners, sizes, columns = [], [], {}, [constraints.matrix]
    untied = constraints.row_prices(np.zeros(constraints.matrix.shape[1]))
    for table, classes in constraints.slices.items():
        read = workers.map(f"Reading {table}", part_rows, Scanner.of(constraints, table), sources[table].parts())
        for number, batches in enumerate(read):
            sizes[table, number] = sum(len(owner) for _, owner, _ in batches)
            for rows, owner, factors in batches:
                owners.append(owner + classes.start)
                variance = rows.variance / constraints.importance[owners[-1]]
                pieces.append(replace(rows, base=rows.unclipped(untied[owners[-1]]), variance=variance))
                if factors is not None:  # each row is a class
                    own = constraints.columns_of(table)[owner], with_own(factors, len(owner))
                    owners[-1] = sum(one.shape[1] for one in columns) + np.arange(len(owner))
                    columns.append(constraints.matrix @ mixing(*own, constraints.matrix.shape[1]).T)
    plan, matrix = constraints.plan, sp.hstack(columns, format="csr")
    problem = Problem(Rows.joined(pieces), np.concatenate(owners), matrix, constraints.rhs)
    del pieces, owners, columns
    outcome = solve_by_paper(problem, plan.method, coherence_limit(plan), plan.max_iterations)
    _raise_unless_usable(outcome, constraints, len(outcome.history))
    assert outcome.y is not None
    values: dict[tuple[str, int], Given] = dict(zip(sizes, np.split(outcome.y, np.cumsum(list(sizes.values()))[:-1])))
    dual = Dual(outcome.dual.multipliers, outcome.dual.shadow_price[: constraints.matrix.shape[1]])
    return Answer(Claim(dual), _record(plan.method, outcome, [outcome.history]), values)


def _record(method: str, outcome: Outcome, history: list[list[float]]) -> SolverRecord:
    steps = [(number, residual) for number, residuals in enumerate(history, 1) for residual in residuals]
    stride = -(-len(steps) // _HISTORY_POINTS) or 1
    kept = [(step, *steps[step]) for step in range(len(steps)) if step % stride == 0 or step == len(steps) - 1]
    return SolverRecord(method=method, passes=len(history), steps=len(steps), fallbacks=outcome.fallbacks, history=kept)


def _raise_unless_usable(outcome: Outcome, constraints: Constraints, steps: int) -> None:
    if outcome.conflict:
        raise NoResult(_conflict_in_words(outcome.conflict, constraints))
    if outcome.status == Status.NOT_CONVERGED:
        method = constraints.plan.method
        remedy = (
            "Bring the importances closer together, raise `epsilon`, or loosen bounds that leave no room."
            if method == "newton"
            else "Raise `max_iterations`, or use `method: newton`."
        )
        raise NoResult(f"`{method}` did not converge in {steps:,} steps, so nothing is released. {remedy}")


def _conflict_in_words(conflict: Conflict, constraints: Constraints) -> str:
    keys = listed(map(constraints.describe, conflict.constraints[:12]), 12, len(conflict.constraints), "\n  ")
    zeros = any(layout.power and not layout.epsilon for layout in constraints.layouts.values())
    has_factors = any(tie.factor for tie in constraints.plan.agree or []) or any(
        one.factor != 1 for one in constraints.plan.tables.values()
    )
    unit = "" if has_factors else f" {constraints.plan.value}"
    return (
        f"The holds, bounds and overrides cannot all be met. These conflict by {amount(conflict.shortfall)}"
        f"{unit}:\n  {keys}\nRelease a `fixed` row, widen a bound or change an override among them."
        + (" A zero forecast is held too under this weighting, unless `epsilon` is above 0." if zeros else "")
    )
