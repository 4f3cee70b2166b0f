"""The manifest of a run that has been validated."""

from collections.abc import Mapping

from reconciliation.model.model import Constraints
from reconciliation.output.validation.proof import Verdict, finite
from reconciliation.pipeline.notes import Clock
from reconciliation.pipeline.runs import Run
from reconciliation.release.files import MANIFEST
from reconciliation.release.manifest import Manifest, RecordedFile, SolverRecord, TableFigures
from reconciliation.sources.parts import PinnedTable
from reconciliation.storage import Location
from reconciliation.storage.documents import content_digest
from reconciliation.version import __version__


def manifest_of(
    run: Run,
    sources: Mapping[str, PinnedTable],
    constraints: Constraints,
    verdict: Verdict,
    solver: SolverRecord,
    clock: Clock,
) -> Manifest:
    tables = {}
    for table, classes in constraints.slices.items():
        tally = verdict.tallies[table]
        tables[table] = TableFigures(
            rows=constraints.rows(table),
            base_total=finite(constraints.totals[classes].sum()),
            total=finite(verdict.totals[classes].sum()),
            moved=finite(tally["moved"] / tally["volume"]) if tally["volume"] else None,
            at_bound=int(tally["at_bound"]),
        )
    return Manifest(
        id=run.release_id or "",
        name=run.plan.name,
        version=__version__,
        snapshot=str(run.snapshot) if run.snapshot else None,
        created=clock.created,
        plan=run.plan.model_dump(mode="json"),
        inputs={name: source.delivered for name, source in sources.items()},
        stand_ins={table: str(date) for table, date in run.stand_ins.items()},
        overrides=[block.name for block in constraints.blocks if block.is_override],
        caps=verdict.caps,
        learned=constraints.description.learned,
        warnings=verdict.warnings,
        blocks=constraints.blocks,
        notes=constraints.description.notes,
        tables=tables,
        checks=verdict.checks,
        figures=verdict.figures,
        solver=solver,
        timings=clock.timings,
    )


def recorded_files(release: Location, known_digests: Mapping[str, str]) -> dict[str, RecordedFile]:
    sizes = {release.relative(entry.url): entry.size for entry in release.files()}
    return {
        name: RecordedFile(bytes=size, digest=known_digests.get(name) or content_digest(release / name))
        for name, size in sizes.items()
        if name != MANIFEST and "/." not in f"/{name}"
    }
