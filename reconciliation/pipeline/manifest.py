"""What a release says about itself. docs/formats.md describes the keys."""

import math
from collections.abc import Mapping
from typing import Any

from reconciliation.constraints.model import Constraints
from reconciliation.pipeline.runs import Run
from reconciliation.release.checks import Verdict
from reconciliation.release.files import MANIFEST
from reconciliation.release.store import now
from reconciliation.storage import Location
from reconciliation.storage.documents import content_digest
from reconciliation.tables.source import Source
from reconciliation.version import __version__


def manifest_of(
    run: Run,
    sources: Mapping[str, Source],
    constraints: Constraints,
    verdict: Verdict,
    solver: dict[str, Any],
    timings: dict[str, float],
) -> dict[str, Any]:
    tables = {}
    for table, classes in constraints.slices.items():
        tally = verdict.tallies[table]
        tables[table] = {
            "rows": constraints.rows(table),
            "base_total": float(constraints.totals[classes].sum()),
            "total": float(verdict.totals[classes].sum()),
            "moved": tally["moved"] / tally["volume"] if tally["volume"] else math.nan,
            "at_bound": int(tally["at_bound"]),
        }
    return {
        "id": run.release_id,
        "name": run.plan.name,
        "version": __version__,
        "snapshot": run.snapshot and str(run.snapshot),
        "created": now(),
        "plan": run.plan.model_dump(mode="json"),
        "inputs": {name: [file.model_dump() for file in source.delivered] for name, source in sources.items()},
        "stand_ins": {table: str(date) for table, date in run.stand_ins.items()},
        "overrides": [block.name for block in constraints.blocks if block.is_override],
        "blocks": [block.model_dump() for block in constraints.blocks],
        "notes": constraints.description.notes,
        "tables": {name: {k: v if math.isfinite(v) else None for k, v in one.items()} for name, one in tables.items()},
        "checks": [check.model_dump() for check in verdict.checks],
        "figures": verdict.figures,
        "solver": solver,
        "timings": timings,
    }


def recorded_files(release: Location, known_digests: Mapping[str, str]) -> dict[str, dict[str, Any]]:
    sizes = {release.relative(entry.url): entry.size for entry in release.files()}
    return {
        name: {"bytes": size, "digest": known_digests.get(name) or content_digest(release / name)}
        for name, size in sizes.items()
        if name != MANIFEST and "/." not in f"/{name}"
    }
