"""report.html: a release in a planner's words."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

from reconciliation.compute.arrays import largest
from reconciliation.data.actuals.sales import Actuals
from reconciliation.errors import Refused
from reconciliation.model.constraints.blocks import Block
from reconciliation.model.model import Constraints
from reconciliation.output.validation.proof import Verdict
from reconciliation.release.diff import change_by_class
from reconciliation.release.manifest import Manifest
from reconciliation.release.reading import Opened
from reconciliation.release.report.history import largest_fan, trust_by_tie
from reconciliation.release.report.movers import WHOLLY_READ_ROWS, MovedSeries
from reconciliation.release.report.page import render
from reconciliation.release.report.segments import segment_charts
from reconciliation.release.store import Store
from reconciliation.storage import Location

log = logging.getLogger("reconciliation")
_SHOWN = 5


def release_report(
    manifest: Manifest,
    constraints: Constraints,
    verdict: Verdict,
    movers: Mapping[str, list[MovedSeries]],
    charted: Callable[[], Actuals | None],
    release: Location,
    store: Store,
) -> str:
    """The actuals and the previous release only add to the report, so a fault in them does not stop the run."""
    notes, actuals, previous = list(manifest.notes), None, None
    try:
        actuals = charted() if constraints.plan.actuals else None
    except Refused as reason:
        notes.append(f"The report shows no actuals. {reason}")
        log.warning(notes[-1])
    try:
        previous = _since_previous(store, constraints, verdict)
    except (Refused, FileNotFoundError) as reason:
        notes.append(f"The previous release could not be compared. {reason}")
    charts = {"segments": segment_charts(constraints, verdict.totals, actuals), "tables": list(manifest.tables)}
    with_quantiles = list(constraints.layouts) if constraints.plan.output.quantiles and verdict.passed else []
    return render(
        "release.html",
        manifest=manifest,
        plan=constraints.plan,
        passed=verdict.passed,
        notes=notes,
        ties=[_tie(constraints, block, verdict) for block in constraints.blocks],
        tallies=verdict.tallies,
        series=movers,
        largest_table=WHOLLY_READ_ROWS,
        previous=previous,
        trust=trust_by_tie(constraints),
        fans={table: largest_fan(constraints, table, release) for table in with_quantiles},
        charts=charts | {"history": manifest.solver.history, "timings": list(manifest.timings.items())},
    )


def _since_previous(store: Store, constraints: Constraints, verdict: Verdict) -> dict[str, Any] | None:
    if (current := store.current()) is None:
        return None
    old = Opened(current.folder)
    changes = {table: change_by_class(old, constraints, verdict.totals, table, _SHOWN) for table in constraints.layouts}
    return {"id": current.id, "tables": {table: change for table, change in changes.items() if change}}


def _tie(constraints: Constraints, block: Block, verdict: Verdict) -> dict[str, Any]:
    """A tie, with the keys on which the teams were furthest apart."""
    first, second, agreed = constraints.sides(slice(block.start, block.stop), verdict.totals)
    widest = [
        {
            "key": constraints.key_of(block.start + row),
            "first": first[row],
            "second": second[row],
            "agreed": agreed[row],
        }
        for row in largest(abs(first - second), _SHOWN)
    ]
    one_said_zero = (abs(first) < 1e-9 * abs(second)) | (abs(second) < 1e-9 * abs(first))
    return {"block": block, "agreed": agreed.sum(), "widest": widest, "zeros": int(one_said_zero.sum())}
