"""Pull, constraints, solve, validate, publish. Each can be run again, and then does only what is left."""

import functools
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from reconciliation.compute.cluster import workers_for
from reconciliation.compute.workers import Workers
from reconciliation.errors import NoResult, ReconcileError, Refusals, Refused
from reconciliation.pipeline.modelling import has_model, store_model
from reconciliation.pipeline.notes import Validated, stamps_of
from reconciliation.pipeline.pulling import pull_input
from reconciliation.pipeline.runs import Run
from reconciliation.pipeline.sizes import make_room_or_refuse
from reconciliation.pipeline.solving import solve_and_write
from reconciliation.pipeline.validating import complete_release, has_validated_content, is_validated
from reconciliation.pipeline.work import Work
from reconciliation.release.files import MANIFEST
from reconciliation.release.names import check_name
from reconciliation.release.report import summary
from reconciliation.release.store import Release, Store
from reconciliation.storage import Location
from reconciliation.storage.copies import local_copies

log = logging.getLogger("reconciliation")
_WORKING_FOLDERS = ("release", "parsed", "bins", "classes", "spill", "steps", "actuals")
_WORKING_FILES = ("checkpoint.npz", "answer.npz", "parts.json")


@dataclass(frozen=True)
class Published:
    id: str
    release: Location


@local_copies()
def run_all(run: Run, trial: bool = False, name: str | None = None) -> Published:
    """Run the five stages in this process."""
    if name is not None:
        check_name(name)
    pull_tables(run)
    constraints(run)
    if earlier := run.stored_release():
        log.info("These inputs and this plan were reconciled before.\n%s", summary.whole(earlier.manifest))
    solve_and_validate(run)
    validate(run)
    return publish(run, trial, name)


def _stage(do: Callable[[Work], None]) -> Callable[[Run], None]:
    """A stage has the run folder to itself where storage allows, and nothing to do once the release is stored."""

    @functools.wraps(do, assigned=("__name__", "__doc__"))
    def stage(run: Run) -> None:
        with run.folder.lock(), local_copies():
            if run.stored_release():
                return
            try:
                with workers_for(run.plan.compute, run.limits) as workers:
                    work = Work.on(run, workers)
                    if not run.stored_release():  # which is known only once the inputs are pinned
                        do(work)
            except (ReconcileError, OSError):
                if not run.stored_release():  # on S3, a twin run may have published and cleared the folder
                    raise

    return stage


def pull(run: Run, table: str) -> None:
    """Check one table's files and columns, and pin them."""
    if table not in run.plan.tables:
        raise Refused(f"The plan has no table `{table}`.")
    if not run.stored_release():
        pinned = pull_input(run, table, Workers(run.plan.compute.threads, run.limits))
        log.info(summary.pulled(pinned, run.stand_ins.get(table)))


def pull_tables(run: Run, tables: list[str] | None = None) -> None:
    refusals = Refusals()
    for table in tables or run.plan.tables:
        with refusals.gathered():
            pull(run, table)
    refusals.refuse_if_any()


@_stage
def constraints(work: Work) -> None:
    """Check every row, and build and store the model."""
    if has_model(work.run):
        return
    make_room_or_refuse(work)
    reviewed, _ = store_model(work)
    log.info(summary.problem(reviewed))
    work.run.handover.warnings_shown = len(reviewed.warnings)


@_stage
def solve(work: Work) -> None:
    """Solve, and write the reconciled tables."""
    if not is_validated(work.run):
        solve_and_write(work, reads_back=False)


@_stage
def solve_and_validate(work: Work) -> None:
    """Solve, and validate each part as it is written, which spares `validate` reading the whole release again.

    The verdict is still for `validate` to announce. After a failure, that judges afresh and says why.
    """
    if is_validated(work.run):
        return
    validator = solve_and_write(work, reads_back=True)
    if validator:
        with suppress(ReconcileError):
            complete_release(work, validator)


@_stage
def validate(work: Work) -> None:
    """Check the written tables unless they have passed as they are, and announce the verdict."""
    run = work.run
    if is_validated(run):
        run.check_inputs()
        manifest = Release(run.staging).manifest
    else:
        manifest = complete_release(work)
    log.info(summary.result(manifest, run.handover.warnings_shown))
    if not all(check.passed for check in manifest.checks):
        failure = summary.failure(manifest.checks, run.plan.method)
        raise NoResult(f"{failure}\nNothing was published. The report is {run.report}")


def publish(run: Run, trial: bool = False, name: str | None = None) -> Published:
    """Store the release, and give it any name. Unless it is a trial, make it the current one."""
    if name is not None:
        check_name(name)
    store = Store(run.out)
    with run.folder.lock():
        if not run.stored_release():
            _store_release(run, store)
        for leftover in _WORKING_FOLDERS + _WORKING_FILES:
            (run.folder / leftover).delete()
    release = store.release(run.release_id or "")
    named_before = store.name(release, name) if name else None
    why_not_current = "this is a trial" if trial else store.make_current_or_hold_back(release)
    current = store.current()
    is_current = current is not None and current.id == release.id
    log.info(summary.published(release, is_current, why_not_current))
    if name:
        log.info("  Name     %s%s", name, f", which was that of {named_before}" if named_before else "")
    return Published(release.id, release.folder)


def _store_release(run: Run, store: Store) -> None:
    try:
        if not is_validated(run) and not has_validated_content(run):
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
