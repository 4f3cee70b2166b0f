"""Feeds the solvers with passes over a run's tables, and keeps their checkpoints."""

import json
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from reconciliation.arrays import Floats
from reconciliation.arrays.bins import Bins
from reconciliation.arrays.rows import Rows
from reconciliation.arrays.windows import Cuts, Window
from reconciliation.compute.workers import Workers
from reconciliation.constraints.model import Constraints
from reconciliation.errors import NoResult
from reconciliation.passes.gather import part_rows
from reconciliation.passes.refine import parts_holding, refine
from reconciliation.passes.scanner import Scanner
from reconciliation.passes.survey import Binned
from reconciliation.release.checks import coherence_limit
from reconciliation.release.manifest import SolverRecord
from reconciliation.solvers.paper import refuse_if_too_large, solve_by_paper
from reconciliation.solvers.problem import Conflict, Dual, Outcome, Problem, Status
from reconciliation.solvers.refinement import BinnedProblem, Level, Progress, solve_by_passes
from reconciliation.storage import Location
from reconciliation.storage.documents import Damaged, read_arrays, write_arrays
from reconciliation.tables.source import Part, Source
from reconciliation.text import amount, listed

log = logging.getLogger("reconciliation")
_HISTORY_POINTS = 200


@dataclass(frozen=True)
class Answer:
    dual: Dual
    record: SolverRecord
    values: dict[tuple[str, int], Floats] | None = None  # by table and part, where they do not follow from the dual

    def with_values(self, parts: list[Part]) -> list[tuple[Part, Floats | None]]:
        return [(part, self.values[part.table, part.number] if self.values else None) for part in parts]

    def to_arrays(self) -> dict[str, Any]:
        values = {f"{number} {table}": y for (table, number), y in (self.values or {}).items()}
        return {**self.dual.to_arrays(), "record": json.dumps(self.record.model_dump()), **values}

    @staticmethod
    def from_arrays(arrays: dict[str, Any]) -> "Answer":
        named = ((*name.partition(" ")[::2], y) for name, y in arrays.items() if " " in name)
        values = {(table, int(number)): y for number, table, y in named}
        return Answer(Dual.from_arrays(arrays), SolverRecord(**json.loads(str(arrays["record"]))), values or None)


def binned_problem(constraints: Constraints, bins: Mapping[str, Binned]) -> BinnedProblem:
    levels = []
    for level in sorted({block.level for block in constraints.blocks if block.moves}):
        rows = np.concatenate([np.arange(one.start, one.stop) for one in constraints.blocks if one.level == level])
        levels.append(Level(rows, constraints.moving[rows]))
    coarse = {table: binned.bins for table, binned in bins.items()}
    return BinnedProblem(
        constraints.matrix, constraints.rhs, constraints.importance, constraints.slices, coarse, levels
    )


def find_answer(
    constraints: Constraints,
    sources: Mapping[str, Source],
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

    def rebin(table: str, cuts: Cuts) -> Bins:
        parts = parts_holding(sources[table], binned[table], cuts.chosen)
        label = f"Refining {table}, pass {len(progress.history) + 1}"
        return refine(label, Scanner.of(constraints, table), cuts, parts, class_cache, workers)

    def save(progress: Progress) -> None:
        if checkpoint:
            write_arrays(checkpoint, _flattened(progress))

    outcome = solve_by_passes(binned_problem(constraints, binned), progress, rebin, save, workers.threads)
    _raise_unless_usable(outcome, constraints)
    return Answer(outcome.dual, _record("newton", outcome, progress.history))


def _flattened(progress: Progress) -> dict[str, Any]:
    arrays = {**progress.dual.to_arrays(), "history": json.dumps(progress.history)}
    for table, window in progress.window.items():
        arrays |= {f"window/{table}/{name}": value for name, value in vars(window).items()}
        arrays |= {f"fine/{table}/{name}": value for name, value in progress.fine[table].to_arrays().items()}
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
    log.info("Resuming from the checkpoint of pass %d.", len(progress.history) + 1)
    return progress


def _in_memory(constraints: Constraints, sources: Mapping[str, Source], workers: Workers) -> Answer:
    refuse_if_too_large(constraints.plan.method, int(constraints.counts.sum()))
    pieces, owners, sizes = [], [], {}
    for table, classes in constraints.slices.items():
        read = workers.map(f"Reading {table}", part_rows, Scanner.of(constraints, table), sources[table].parts())
        for number, batches in enumerate(read):
            pieces += [rows for rows, _ in batches]
            owners += [owner + classes.start for _, owner in batches]
            sizes[table, number] = sum(len(owner) for _, owner in batches)
    rows, owner = Rows.joined(pieces), np.concatenate(owners)
    del pieces, owners
    np.divide(rows.variance, constraints.importance[owner], out=rows.variance)
    plan, problem = constraints.plan, Problem(rows, owner, constraints.matrix, constraints.rhs)
    outcome = solve_by_paper(problem, plan.method, coherence_limit(plan), plan.max_iterations)
    _raise_unless_usable(outcome, constraints)
    assert outcome.y is not None
    values = dict(zip(sizes, np.split(outcome.y, np.cumsum(list(sizes.values()))[:-1])))
    return Answer(outcome.dual, _record(plan.method, outcome, [outcome.history]), values)


def _record(method: str, outcome: Outcome, history: list[list[float]]) -> SolverRecord:
    steps = [(number, residual) for number, residuals in enumerate(history, 1) for residual in residuals]
    stride = -(-len(steps) // _HISTORY_POINTS) or 1
    kept = [(step, *steps[step]) for step in range(len(steps)) if step % stride == 0 or step == len(steps) - 1]
    return SolverRecord(method=method, passes=len(history), steps=len(steps), fallbacks=outcome.fallbacks, history=kept)


def _raise_unless_usable(outcome: Outcome, constraints: Constraints) -> None:
    if outcome.conflict:
        raise NoResult(_conflict_in_words(outcome.conflict, constraints))
    if outcome.status == Status.NOT_CONVERGED:
        method = constraints.plan.method
        remedy = (
            "Bring the importances closer together, raise `epsilon`, or loosen bounds that leave no room."
            if method == "newton"
            else "Raise `max_iterations`, or use `method: newton`."
        )
        raise NoResult(
            f"`{method}` did not converge in {len(outcome.history):,} steps, so nothing is released. {remedy}"
        )


def _conflict_in_words(conflict: Conflict, constraints: Constraints) -> str:
    keys = listed(map(constraints.describe, conflict.constraints[:12]), 12, len(conflict.constraints), "\n  ")
    zeros = any(layout.power and not layout.epsilon for layout in constraints.layouts.values())
    return (
        f"The holds, bounds and overrides cannot all be met. These conflict by {amount(conflict.shortfall)} "
        f"{constraints.plan.value}:\n  {keys}\nRelease a `fixed` row, widen a bound or change an override among them."
        + (" A zero forecast is held too under this weighting, unless `epsilon` is above 0." if zeros else "")
    )
