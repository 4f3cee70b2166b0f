"""Pull, constraints, solve, validate, publish. Each can be run again, and then does only what is left."""

import functools
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from reconciliation.compute.cluster import workers_for
from reconciliation.compute.workers import Workers
from reconciliation.errors import NoResult, ReconcileError, Refusals, Refused
from reconciliation.machine import release_memory
from reconciliation.model.model import Constraints
from reconciliation.output.answers import Answer, stored_answer
from reconciliation.output.whole_units.rounding import in_whole_units
from reconciliation.pipeline import inputs
from reconciliation.pipeline.notes import Validated, stamps_of
from reconciliation.pipeline.runs import Run, lookups_among
from reconciliation.pipeline.validating import JUDGED, VALIDATED, complete_release, has_validated_content, standing
from reconciliation.pipeline.writing import write_tables
from reconciliation.release.files import MANIFEST
from reconciliation.release.report import summary
from reconciliation.release.store import Release, Store
from reconciliation.solvers.paper import BYTES_PER_ROW
from reconciliation.solvers.passes.solving import find_answer
from reconciliation.sources.parts import PinnedTable
from reconciliation.storage import Location
from reconciliation.storage.copies import local_copies
from reconciliation.storage.documents import pack_arrays
from reconciliation.text import byte_size

log = logging.getLogger("reconciliation")
Sources = dict[str, PinnedTable]
_WORKING_FOLDERS = ("release", "parsed", "bins", "classes", "spill", "actuals")
_WORKING_FILES = ("checkpoint.npz", "answer.npz", "parts.json")


def _stage(work: Callable[[Run, Sources, Workers], None]) -> Callable[[Run], None]:
    """A stage has the run folder to itself where storage allows, and nothing to do once the release is stored."""

    @functools.wraps(work, assigned=("__name__", "__doc__"))
    def stage(run: Run) -> None:
        with run.folder.lock(), local_copies():
            if run.stored_release():
                return
            try:
                with workers_for(run.plan.compute, run.limits) as workers:
                    sources = inputs.pull_all(run, workers)
                    if not run.stored_release():
                        work(run, sources, workers)
            except (ReconcileError, OSError):
                if not run.stored_release():  # on S3, a twin run may have published and cleared the folder
                    raise

    return stage


def pull(run: Run, table: str) -> None:
    if table not in run.plan.tables:
        raise Refused(f"The plan has no table `{table}`.")
    if not run.stored_release():
        source = inputs.pull_input(run, table, Workers(run.plan.compute.threads, run.limits))
        log.info(summary.pulled(source, run.stand_ins.get(table)))


def pull_tables(run: Run, tables: list[str] | None = None) -> None:
    refusals = Refusals()
    for table in tables or run.plan.tables:
        with refusals.gathered():
            pull(run, table)
    refusals.refuse_if_any()


@dataclass(frozen=True)
class Needs:
    memory_bytes: int
    disk_bytes: int


def needs(run: Run) -> Needs:
    """What a machine that works against S3 should have: room for every thread's batch and part, and for the bins."""
    sources = inputs.pull_all(run, Workers(run.plan.compute.threads, run.limits))
    rows = [sources[name].rows for name in run.plan.tables]
    keys = sum(source.rows for source in lookups_among(sources))
    held = BYTES_PER_ROW * sum(rows) * (run.plan.method != "newton")
    # A tie's keys are the rows of its smaller table at most, so the largest table adds no classes.
    memory = 4 * 2**30 + held + 1000 * (sum(rows) - max(rows)) + 40 * keys
    drafts = min(sum(inputs.release_bytes(run, sources).values()), 32 * 2**30)
    delivered = sum(file.entry.size for source in sources.values() for file in source.files)
    # The keys' hashes may spill, and copies of the inputs may take a quarter of the disk.
    return Needs(memory, 2**30 + max(2 * (drafts + 8 * max(rows)), 4 * delivered))


def _refuse_if_no_room(run: Run, sources: Sources) -> None:
    needed = sum(inputs.release_bytes(run, sources).values()) - sum(
        entry.size for entry in (run.staging / "tables").files()
    )
    if needed > run.out.free_bytes():
        run.class_cache.delete()  # it only saves time
    if needed > (free := run.out.free_bytes()):
        raise Refused(
            f"The release needs about {byte_size(needed)} in {run.out}, and {byte_size(free)} is free. Make room with "
            "`reconcile prune`, choose another --out, or set `output: {base: false, dtype: float32}` in the plan."
        )


@_stage
def constraints(run: Run, sources: Sources, workers: Workers) -> None:
    if inputs.has_constraints(run):
        return
    _refuse_if_no_room(run, sources)
    built, _ = inputs.store_constraints(run, sources, workers)
    log.info(summary.problem(built.description))
    run.handover.warnings_shown = len(built.description.warnings)


@_stage
def solve(run: Run, sources: Sources, workers: Workers) -> None:
    if standing(run) or standing(run, JUDGED):
        return
    _refuse_if_no_room(run, sources)
    problem = inputs.stored_constraints(run, sources, workers)
    with run.timed("solve"):
        answer = stored_answer(run.folder) or _first_answer(run, problem, sources, workers)
    run.handover.bins, run.handover.solver = None, answer.record
    release_memory()
    log.info(summary.solved(answer.record))
    with run.timed("write"):
        run.handover.validation = write_tables(run, problem, sources, answer, workers)
    run.check_inputs()
    if run.handover.validation and not run.handover.will_validate:
        # This process has copies of all that `validate` would fetch. After a failure, that judges afresh and says why.
        with suppress(ReconcileError):
            complete_release(run, sources, workers, JUDGED)


def _first_answer(run: Run, problem: Constraints, sources: Sources, workers: Workers) -> Answer:
    """Solve, but adopt the answer of a twin run that finished first, so that both write the same tables."""
    bins = functools.partial(inputs.stored_bins, run, sources, workers)
    answer = find_answer(problem, sources, bins, workers, run.folder / "checkpoint.npz", run.class_cache)
    if run.plan.output.whole_units:
        answer = in_whole_units(answer, problem, sources, workers, run.class_cache)
    if (run.folder / "answer.npz").replace_if(None, pack_arrays(answer.to_arrays())):
        return answer
    return stored_answer(run.folder) or answer


@_stage
def validate(run: Run, sources: Sources, workers: Workers) -> None:
    if standing(run):
        return
    if judged := standing(run, JUDGED):
        run.check_inputs()
        run.note(VALIDATED, judged)
    manifest = Release(run.staging).manifest if judged else complete_release(run, sources, workers, VALIDATED)
    log.info(summary.result(manifest, run.handover.warnings_shown))
    if not all(check.passed for check in manifest.checks):
        raise NoResult(
            f"{summary.failure(manifest.checks, run.plan.method)}\nNothing was published. The report is {run.report}"
        )


@dataclass(frozen=True)
class Published:
    id: str
    release: Location


def publish(run: Run, trial: bool = False) -> Published:
    """Store the release. Unless it is a trial, make it the current one."""
    store = Store(run.out)
    with run.folder.lock():
        if not run.stored_release():
            _store_release(run, store)
        for name in _WORKING_FOLDERS + _WORKING_FILES:
            (run.folder / name).delete()
    release = store.release(run.release_id or "")
    obstacle = "this is a trial" if trial else store.make_current_or_hold_back(release)
    current = store.current()
    is_current = current is not None and current.id == release.id
    log.info(summary.published(release, is_current, obstacle))
    return Published(release.id, release.folder)


def _store_release(run: Run, store: Store) -> None:
    try:
        if not standing(run) and not has_validated_content(run):
            raise NoResult(
                "The run's files have not passed validation as they are now, so nothing was published. "
                f"Run `reconcile validate {run.folder}` first."
            )
        run.check_inputs()
        run.staging.flush()
        target = Release(store.folder_of(run.release_id or ""))
        if target.exists() and not run.stored_release():
            store.discard(target, run.staging)
        run.staging.move_to(target.folder, MANIFEST)
        run.note("stored", Validated(stamps=stamps_of(target.folder)))
    except Exception:
        if not run.stored_release():  # else a twin run stored the same release first
            raise


@local_copies()
def run_all(run: Run, trial: bool = False) -> Published:
    run.handover.will_validate = True
    pull_tables(run)
    constraints(run)
    if earlier := run.stored_release():
        log.info("These inputs and this plan were reconciled before.\n%s", summary.whole(earlier.manifest))
    solve(run)
    validate(run)
    return publish(run, trial)
