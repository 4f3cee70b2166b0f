"""Puts together the manifest of a run that has been judged."""

from collections.abc import Mapping

from reconciliation.data.over_time import shares_in_horizon
from reconciliation.model.constraints.overrides import OVERRIDE
from reconciliation.model.model import Model
from reconciliation.output.validation.figures import finite
from reconciliation.output.validation.verdict import Verdict
from reconciliation.pipeline.notes import Clock
from reconciliation.pipeline.work import Work
from reconciliation.release.files import MANIFEST
from reconciliation.release.manifest import Manifest, RecordedFile, TableFigures
from reconciliation.release.model_files import ReviewedModel
from reconciliation.solvers.record import SolverRecord
from reconciliation.storage import Location
from reconciliation.storage.documents import content_digest
from reconciliation.version import __version__


def manifest_of(work: Work, reviewed: ReviewedModel, verdict: Verdict, solver: SolverRecord, clock: Clock) -> Manifest:
    """Fill in all but the list of files, which must wait for the report."""
    run, model = work.run, reviewed.model
    return Manifest(
        id=run.release_id or "",
        name=run.plan.name,
        version=__version__,
        snapshot=str(run.snapshot) if run.snapshot else None,
        created=clock.created,
        plan=run.plan.model_dump(mode="json"),
        inputs={name: table.delivered for name, table in work.inputs.by_name().items()},
        stand_ins={table: str(date) for table, date in run.stand_ins.items()},
        overrides=[block.name for block in model.constraints.blocks if block.kind == OVERRIDE],
        caps=list(verdict.caps),
        rules=list(verdict.rules),
        learned=reviewed.findings,
        warnings=list(verdict.warnings),
        blocks=list(model.constraints.blocks),
        notes=list(reviewed.notes),
        tables={table: _table_figures(model, verdict, table) for table in model.tables},
        checks=list(verdict.checks),
        figures=verdict.figures,
        solver=solver,
        timings=clock.timings,
    )


def _table_figures(model: Model, verdict: Verdict, table: str) -> TableFigures:
    tally, classes = verdict.tallies[table], model.columns[table]
    shares = shares_in_horizon(model.tables[table].coverage)
    return TableFigures(
        rows=model.tables[table].rows,
        base_total=finite((model.totals[classes] * shares).sum()),
        total=finite((verdict.totals[classes] * shares).sum()),
        moved=finite(tally["moved"] / tally["volume"])
        if tally["volume"] and not model.plan.tables[table].shares
        else None,
        at_bound=int(tally["at_bound"]),
        over_time=model.tables[table].layout.over_time,
    )


def recorded_files(release: Location, known_digests: Mapping[str, str]) -> dict[str, RecordedFile]:
    """List a release's files with their sizes and digests, but for the manifest itself and hidden drafts."""
    sizes = {release.relative(entry.url): entry.size for entry in release.files()}
    return {
        name: RecordedFile(bytes=size, digest=known_digests.get(name) or content_digest(release / name))
        for name, size in sizes.items()
        if name != MANIFEST and "/." not in f"/{name}"
    }
