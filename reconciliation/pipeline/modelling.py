"""The constraints stage: it builds a run's model and stores it. Later stages take it over, or read it back."""

import datetime as dt
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from reconciliation.compute.workers import Workers
from reconciliation.data.actuals.periods import check_actuals_filter
from reconciliation.data.inputs import Inputs, Workspace
from reconciliation.data.margins import Sweeping
from reconciliation.data.summary import Summary
from reconciliation.errors import Refused
from reconciliation.learning.archive import Archive, OpenedSnapshot
from reconciliation.learning.learn import learn
from reconciliation.machine import release_memory
from reconciliation.model.prepared import Prepared
from reconciliation.pipeline.actuals import past_actuals
from reconciliation.pipeline.notes import Stamps, stamps_of
from reconciliation.pipeline.preparing import prepare
from reconciliation.pipeline.pulling import pull_unnoted
from reconciliation.pipeline.runs import Run
from reconciliation.pipeline.sizes import has_room_for_class_cache
from reconciliation.pipeline.work import Work
from reconciliation.plan import Plan
from reconciliation.plan.inputs import input_files
from reconciliation.release.files import CONSTRAINTS, MULTIPLIERS, TOTALS
from reconciliation.release.model_files import ALIGNED, MARKER, ModelFiles, ReviewedModel, write_model
from reconciliation.review.stand_ins import check_stand_ins
from reconciliation.sources import delivery
from reconciliation.storage.documents import Damaged, read_arrays, write_arrays


def build_model(work: Work, caches_classes: bool = False) -> tuple[ReviewedModel, Prepared]:
    """Build the model with all that history adds to it."""
    run = work.run
    workspace = work.workspace if caches_classes else replace(work.workspace, class_cache=None)
    workspace = replace(workspace, aligned=run.staging / CONSTRAINTS / ALIGNED)
    on_actuals = list(check_actuals_filter(run.plan, work.inputs.actuals, run.cache, work.workers))
    sweeping = Sweeping.of(run.plan, run.limits)
    prepared, remarks = prepare(run.plan, run.snapshot, work.inputs, workspace, sweeping, on_actuals)
    remarks.add(check_stand_ins(run.plan, run.snapshot, run.stand_ins))
    run.check_inputs()
    open_past = partial(_open_past_snapshot, run, work.workers, sweeping.as_in(prepared.model.layouts))
    actuals = partial(past_actuals, work, prepared.model)
    learned = learn(prepared, Archive(run.history, run.cache, open_past, actuals), workspace)
    remarks.add(learned.remarks)
    if run.history:
        run.cache.forget_unused(but=["lookups", *map(str, delivery.snapshot_dates(run.plan))])
    model = learned.prepared.model
    return ReviewedModel(model, learned.form, remarks.notes, remarks.warnings, learned.findings), learned.prepared


@contextmanager
def _open_past_snapshot(
    run: Run, workers: Workers, sweeping: Sweeping, plan: Plan, date: dt.date
) -> Iterator[OpenedSnapshot]:
    past = Run(run.folder / "past" / str(date), plan, date, {}, run.history[date], limits=run.limits)
    try:
        inputs = Inputs.of(plan, {name: pull_unnoted(past, name, workers) for name in input_files(plan)})
        prepared, remarks = prepare(plan, date, inputs, Workspace(workers, past.folder / "spill"), sweeping)
        past.check_inputs()
        yield OpenedSnapshot(prepared, remarks.warnings)
    finally:
        past.folder.delete()


def store_model(work: Work) -> tuple[ReviewedModel, Prepared]:
    """Build the model, write it into the release in the making, and keep the summaries for the solver."""
    run = work.run
    with run.timed("constraints"):
        reviewed, prepared = build_model(work, has_room_for_class_cache(work))
        release_memory()
        for margin, summary in prepared.summaries.items():
            parts = {"parts": prepared.part_ranges[margin]} if margin in prepared.part_ranges else {}
            write_arrays(run.folder / f"bins/{margin}.npz", summary.to_arrays() | parts)
        write_model(reviewed, run.staging / CONSTRAINTS)
    run.handover.reviewed, run.handover.model_stamps, run.handover.prepared = reviewed, _model_stamps(run), prepared
    return reviewed, prepared


def has_model(run: Run) -> bool:
    return (run.staging / CONSTRAINTS / MARKER).exists()


def stored_model(work: Work) -> ReviewedModel:
    """Give the run's model. It is read again if its files have changed, and built again if they are damaged."""
    run, handover = work.run, work.run.handover
    if not has_model(run):
        raise Refused(f"This run has no constraints yet. Run `reconcile constraints {run.folder}` first.")
    stamps = _model_stamps(run)
    if handover.reviewed and handover.model_stamps == stamps:
        return handover.reviewed
    try:
        handover.reviewed = ModelFiles(run.staging / CONSTRAINTS).read(run.plan, run.snapshot)
    except (Damaged, FileNotFoundError):
        return store_model(work)[0]
    handover.model_stamps, handover.prepared = stamps, None
    return handover.reviewed


def stored_for_solving(work: Work) -> Prepared:
    """Give the run's model with its summaries, in the same way."""
    model = stored_model(work).model
    if work.run.handover.prepared:
        return work.run.handover.prepared
    try:
        stored = {table: read_arrays(work.run.folder / f"bins/{table}.npz") for table in model.columns.classes}
    except (Damaged, FileNotFoundError):
        return store_model(work)[1]
    summaries = {table: Summary.from_arrays(arrays) for table, arrays in stored.items()}
    return Prepared(model, work.inputs, summaries, {table: stored[table]["parts"] for table in model.tables})


def _model_stamps(run: Run) -> Stamps:
    """Leave out the two files that later stages add to the same folder."""
    stamps = stamps_of(run.staging / CONSTRAINTS)
    return {name: stamp for name, stamp in stamps.items() if f"{CONSTRAINTS}/{name}" not in (MULTIPLIERS, TOTALS)}
