"""Solves a model from its tables' summaries, with a pass over the rows wherever those are too coarse."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Flags, Floats
from reconciliation.compute.arrays.bins import Bins
from reconciliation.compute.arrays.moments import Kept, Moments, Probe
from reconciliation.data.inputs import Workspace
from reconciliation.model.links import link_matrices
from reconciliation.model.model import Model
from reconciliation.model.objective import trees
from reconciliation.model.prepared import Prepared
from reconciliation.solvers.passes.answer import Answer, Values
from reconciliation.solvers.passes.checkpoints import load_progress, save_progress, step_memory
from reconciliation.solvers.passes.followers import stages_of
from reconciliation.solvers.passes.in_memory import solve_in_memory
from reconciliation.solvers.passes.outcomes import raise_unless_usable
from reconciliation.solvers.passes.probe import least_sum, summarise
from reconciliation.solvers.passes.refine import refine
from reconciliation.solvers.passes.smoothing import Smoothing
from reconciliation.solvers.passes.sweeps import swept_tables
from reconciliation.solvers.probing import FactorTable
from reconciliation.solvers.problem import Dual
from reconciliation.solvers.record import SolverRecord
from reconciliation.solvers.refinement import solve_by_passes
from reconciliation.solvers.summaries import BinnedProblem, Level, Progress
from reconciliation.solvers.sweeps.solver import Sweeps
from reconciliation.solvers.sweeps.steps import StepMemory
from reconciliation.solvers.sweeps.tables import SweptTable
from reconciliation.solvers.windows import Cuts
from reconciliation.sources.parts import Part
from reconciliation.storage import Location


def find_answer(prepared: Prepared, workspace: Workspace, checkpoint: Location | None = None) -> Answer:
    """Solve by the plan's method. This raises NoResult unless there is something to validate."""
    model = prepared.model
    if model.plan.method != "newton":
        return solve_in_memory(prepared, binned_problem(prepared, None).stages, workspace.workers)
    passes, save, height = _Passes(prepared, workspace), partial(save_progress, checkpoint), len(model.constraints.rhs)
    smoothing = Smoothing.of(prepared)
    with swept_tables(prepared, workspace) as tables:
        binned = _with_sweeps(binned_problem(prepared, smoothing), model, tables, step_memory(checkpoint))
        start = load_progress(checkpoint) or Progress(Dual.zero(binned.matrix))
        outcome, progress = solve_by_passes(binned, start, passes, save, workspace.workers.threads, workspace.limits)
    conflict = outcome.conflict and outcome.conflict.within(height)
    raise_unless_usable(replace(outcome, conflict=conflict), model, sum(map(len, progress.history)))
    dual = smoothing.for_model(outcome.dual, height) if smoothing else outcome.dual.within(height)
    sweeps = max((table.sweeps for table in tables), default=0)
    return Answer(dual, SolverRecord.of("newton", outcome.fallbacks, progress.history, sweeps), Values())


def _with_sweeps(binned: BinnedProblem, model: Model, tables: list[SweptTable], memory: StepMemory) -> BinnedProblem:
    if not tables:
        return binned
    links = sp.vstack(
        list(link_matrices([model.tables[name] for name in model.solved_tables], model.columns, model.tied_columns())),
        format="csr",
    )
    links.resize(links.shape[0], binned.matrix.shape[1])
    return replace(
        binned,
        matrix=sp.vstack([binned.matrix, links], format="csr"),
        rhs=np.pad(binned.rhs, (0, links.shape[0])),
        sweeps=Sweeps(tables, links.shape[0], binned.importance, memory),
    )


def binned_problem(prepared: Prepared, smoothing: Smoothing | None) -> BinnedProblem:
    """Put the model as the solver takes it."""
    model, constraints, terms = prepared.model, prepared.model.constraints, prepared.model.class_terms
    bins, factor_tables = {}, {}
    for table in (name for name in model.solved_tables if not model.tables[name].layout.is_swept):
        summary = prepared.summaries[table]
        if summary.has_moments:
            moments = Moments.unbounded(summary.moments)
            factor_tables[table] = FactorTable(model.columns.numbers(table), model.tables[table].counts, moments)
        else:
            bins[table] = summary.bins
    moving = trees.moving_matrix(constraints)
    binned = BinnedProblem(
        model.solved_matrix,
        constraints.rhs,
        model.solved_importance,
        {table: model.columns[table] for table in model.tables},
        bins,
        [Level(rows, moving[rows]) for rows in trees.levels(constraints)],
        factor_tables,
        constraints.ranges,
        terms.offset if terms.offset.any() else None,
    )
    if smoothing:
        binned = smoothing.added_to(binned)
    return replace(binned, stages=stages_of(prepared, binned))


@dataclass(frozen=True, eq=False)
class _Passes:
    """The passes that the solver can ask for."""

    prepared: Prepared
    workspace: Workspace

    def rebin(self, number: int, table: str, cuts: Cuts) -> Bins:
        reader, parts = self.prepared.model.reader(table), self._parts_holding(table, cuts.chosen)
        return refine(f"Refining {table}, pass {number}", reader, cuts, parts, self.workspace)

    def summarise(self, number: int, table: str, probe: Probe) -> tuple[Floats, Floats, Kept]:
        reader, parts = self.prepared.model.reader(table), self._parts_holding(table, probe.chosen)
        return summarise(f"Refining {table}, pass {number}", reader, probe, parts, self.workspace)

    def least_sum(self, table: str, slopes: Floats, noise: Floats) -> Floats:
        reader, parts = self.prepared.model.reader(table), self._parts_holding(table, abs(slopes).sum(axis=1) > 0)
        return least_sum(f"Checking a conflict in {table}", reader, slopes, noise, parts, self.workspace)

    def _parts_holding(self, table: str, classes: Flags) -> list[Part]:
        """List the parts that lie between the first and the last row of any of these classes."""
        parts = self.prepared.inputs.tables[table].parts()
        first, last = self.prepared.part_ranges[table][:, classes]
        begun, ended = np.bincount(first, minlength=len(parts) + 1), np.bincount(last + 1, minlength=len(parts) + 1)
        open_classes = np.cumsum(begun - ended)
        return [part for part in parts if open_classes[part.number]]
