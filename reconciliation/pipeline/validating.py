"""Judges a run's written tables, and completes the release with its report and manifest."""

import functools
import time
from concurrent.futures import ThreadPoolExecutor

from reconciliation.compute.workers import Workers
from reconciliation.errors import Refused
from reconciliation.model.model import Constraints
from reconciliation.output.answers import stored_answer
from reconciliation.output.claim import Claim
from reconciliation.output.validation.proof import Validation, Verdict
from reconciliation.pipeline import inputs
from reconciliation.pipeline.manifest import manifest_of, recorded_files
from reconciliation.pipeline.notes import Clock, Receipts, Validated, stamps_of
from reconciliation.pipeline.runs import Run
from reconciliation.release.files import MANIFEST, MULTIPLIERS, REPORT, TOTALS
from reconciliation.release.manifest import Manifest, SolverRecord
from reconciliation.release.store import Release, Store, now
from reconciliation.sources.parts import PinnedTable
from reconciliation.storage.documents import RESULT_FORMAT, content_digest, read_arrays, write_arrays, write_document

VALIDATED = "validated"  # the note that allows publishing
JUDGED = "judged"  # the same from the solve, until the stage `validate` has taken it


def standing(run: Run, note: str = VALIDATED) -> Validated | None:
    """The note, if no file of the release has changed since."""
    validated = run.recall(note, Validated)
    return validated if validated and validated.stamps == stamps_of(run.staging) else None


def has_validated_content(run: Run) -> bool:
    """Under KMS, a twin run's equal bytes get another ETag."""
    validated, staged = run.recall(VALIDATED, Validated), Release(run.staging)
    is_same = validated and staged.exists() and content_digest(run.staging / MANIFEST) == validated.manifest
    return bool(is_same) and not staged.faults()


def judge(run: Run, sources: dict[str, PinnedTable], workers: Workers) -> tuple[Constraints, Verdict]:
    """Validation without the report and the manifest."""
    if not (run.staging / MULTIPLIERS).exists():
        raise Refused(f"This run is not solved yet. Run `reconcile solve {run.folder}` first.")
    problem = inputs.stored_constraints(run, sources, workers)
    claim = Claim.from_arrays(read_arrays(run.staging / MULTIPLIERS))
    validation, run.handover.validation = run.handover.validation, None
    if validation is None or not validation.still_holds(problem, claim):
        receipts = run.recall("parts", Receipts) or Receipts()
        validation = Validation(problem, run.snapshot, claim, run.staging)
        validation.read(sources, {name: receipt.digest for name, receipt in receipts.parts.items()}, workers)
    return problem, validation.verdict()


def _solver_record(run: Run) -> SolverRecord:
    if run.handover.solver is None and (answer := stored_answer(run.folder)):
        return answer.record
    return run.handover.solver or SolverRecord()


def complete_release(run: Run, sources: dict[str, PinnedTable], workers: Workers, note: str) -> Manifest:
    """The report is written in any case; the manifest and the note only if every check has passed."""
    from reconciliation.pipeline.actuals import charted_actuals
    from reconciliation.release.report.movers import series_movers
    from reconciliation.release.report.release import release_report

    started, tables = time.perf_counter(), stamps_of(run.staging / "tables")
    with ThreadPoolExecutor(1) as background:
        flushed = background.submit((run.staging / "tables").flush)  # the disk works while the cores do
        problem, verdict = judge(run, sources, workers)
        run.check_inputs()
        clock = Clock(created=now(), timings={**run.timings(), "validate": time.perf_counter() - started})
        if verdict.passed:  # twin runs on S3 write over each other, so they must write the same bytes
            clock = run.first_note("clock", clock)
        manifest = manifest_of(run, sources, problem, verdict, _solver_record(run), clock)
        write_arrays(run.staging / TOTALS, {"totals": verdict.totals})
        actuals = functools.partial(charted_actuals, run, problem, sources, workers)
        movers = series_movers(problem, verdict, sources, run.staging, run.class_cache, workers)
        page = release_report(manifest, problem, verdict, movers, actuals, run.staging, Store(run.out))
        (run.staging / REPORT).write(page.encode())
        flushed.result()
    if not verdict.passed:
        (run.folder / f"{note}.json").delete()
        return manifest
    manifest.files = recorded_files(run.staging, verdict.digests)
    write_document(run.staging / MANIFEST, manifest.model_dump(), RESULT_FORMAT)
    stamps = stamps_of(run.staging)
    if all(stamps.get(f"tables/{name}") == stamp for name, stamp in tables.items()):
        run.note(note, Validated(stamps=stamps, manifest=content_digest(run.staging / MANIFEST)))
    return manifest
