"""The validate stage: it judges a run's written tables, and completes the release with its report and manifest."""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from reconciliation.errors import Refused
from reconciliation.output.answers import Certificate
from reconciliation.output.validation.validator import Validator
from reconciliation.output.validation.verdict import Verdict
from reconciliation.pipeline.actuals import charted_actuals
from reconciliation.pipeline.answers import stored_answer
from reconciliation.pipeline.manifest import manifest_of, recorded_files
from reconciliation.pipeline.modelling import stored_model
from reconciliation.pipeline.notes import Clock, Receipts, Validated, stamps_of
from reconciliation.pipeline.runs import Run
from reconciliation.pipeline.work import Work
from reconciliation.pipeline.writing import new_validator
from reconciliation.release.files import MANIFEST, MULTIPLIERS, REPORT, TOTALS
from reconciliation.release.manifest import Manifest
from reconciliation.release.model_files import ReviewedModel
from reconciliation.release.store import Release, Store, now
from reconciliation.review.outcome import review_outcome
from reconciliation.solvers.record import SolverRecord
from reconciliation.storage.documents import RESULT_FORMAT, content_digest, read_arrays, write_arrays, write_document

_VALIDATED = "validated"  # the note that allows publishing


def is_validated(run: Run) -> bool:
    """Say whether the release in the making has passed, and no file of it has been touched since."""
    validated = run.recall(_VALIDATED, Validated)
    return validated is not None and validated.stamps == stamps_of(run.staging)


def has_validated_content(run: Run) -> bool:
    """Say the same by the files' bytes. Under KMS, a twin run's equal bytes get another ETag."""
    validated, staged = run.recall(_VALIDATED, Validated), Release(run.staging)
    if validated is None or not staged.exists():
        return False
    return content_digest(run.staging / MANIFEST) == validated.manifest and not staged.faults()


def judge(work: Work, validator: Validator | None = None) -> tuple[ReviewedModel, Verdict]:
    """Give the verdict alone. The tables are read, unless a validator has just read them as they are."""
    run = work.run
    if not (run.staging / MULTIPLIERS).exists():
        raise Refused(f"This run is not solved yet. Run `reconcile solve {run.folder}` first.")
    reviewed = stored_model(work)
    certificate = Certificate.from_arrays(read_arrays(run.staging / MULTIPLIERS))
    if validator is None or not validator.covers(reviewed.model, certificate):
        receipts = run.recall("parts", Receipts) or Receipts()
        validator = new_validator(run, reviewed, certificate)
        validator.read(work.inputs.tables, {name: part.digest for name, part in receipts.parts.items()}, work.workers)
    del certificate  # the validator has the same
    return reviewed, review_outcome(reviewed.model, validator.verdict(), validator.multipliers, reviewed.warnings)


def complete_release(work: Work, validator: Validator | None = None) -> Manifest:
    """Judge, and write the report. Only if every check has passed are the manifest and the note written too."""
    run, started = work.run, time.perf_counter()
    tables_as_judged = stamps_of(run.staging / "tables")
    with ThreadPoolExecutor(1) as background:
        flushed = background.submit((run.staging / "tables").flush)  # the disk works while the cores do
        reviewed, verdict = judge(work, validator)
        run.check_inputs()
        clock = Clock(created=now(), timings={**run.timings(), "validate": time.perf_counter() - started})
        if verdict.passed:  # twin runs on S3 write over each other, so they must write the same bytes
            clock = run.first_note("clock", clock)
        manifest = manifest_of(work, reviewed, verdict, _solver_record(run), clock)
        write_arrays(run.staging / TOTALS, {"totals": verdict.totals})
        _write_report(work, reviewed, verdict, manifest)
        flushed.result()
    if not verdict.passed:
        (run.folder / f"{_VALIDATED}.json").delete()
        return manifest
    manifest = manifest.model_copy(update={"files": recorded_files(run.staging, verdict.digests)})
    write_document(run.staging / MANIFEST, manifest.model_dump(), RESULT_FORMAT)
    stamps = stamps_of(run.staging)
    if all(stamps.get(f"tables/{name}") == stamp for name, stamp in tables_as_judged.items()):
        run.note(_VALIDATED, Validated(stamps=stamps, manifest=content_digest(run.staging / MANIFEST)))
    return manifest


def _solver_record(run: Run) -> SolverRecord:
    if run.handover.solver:
        return run.handover.solver
    answer = stored_answer(run)
    return answer.record if answer else SolverRecord()


def _write_report(work: Work, reviewed: ReviewedModel, verdict: Verdict, manifest: Manifest) -> None:
    # The templates' library takes a while to import, and no other stage needs it.
    from reconciliation.release.report.movers import series_movers
    from reconciliation.release.report.release import release_report

    run, actuals = work.run, partial(charted_actuals, work, reviewed.model)
    movers = series_movers(reviewed.model, verdict, work.inputs.tables, run.staging, work.workspace)
    page = release_report(manifest, reviewed, verdict, movers, actuals, run.staging, Store(run.out), run.limits)
    (run.staging / REPORT).write(page.encode())
