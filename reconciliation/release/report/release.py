"""report.html: a release in a planner's words."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from reconciliation.compute.arrays import largest
from reconciliation.data.actuals.sales import Actuals
from reconciliation.errors import Refused
from reconciliation.learning.report import history_sections, is_corrected
from reconciliation.limits import Limits
from reconciliation.model.constraints.blocks import Block
from reconciliation.model.model import Model
from reconciliation.model.objective.all_zero import zeros_drag_others_down
from reconciliation.model.objective.weighting import favours_small_rows
from reconciliation.output.validation.verdict import Verdict
from reconciliation.release.diff import Change, change_by_class
from reconciliation.release.manifest import Manifest
from reconciliation.release.model_files import ReviewedModel
from reconciliation.release.reading import Opened
from reconciliation.release.report.movers import MovedSeries
from reconciliation.release.report.page import render
from reconciliation.release.report.segments import segment_charts
from reconciliation.release.store import Store
from reconciliation.storage import Location

log = logging.getLogger("reconciliation")
_SHOWN = 5


class _Disagreement(NamedTuple):
    key: dict[str, str]
    first: float
    second: float
    agreed: float


@dataclass(frozen=True)
class _BlockOutcome:
    block: Block
    agreed: float
    widest: list[_Disagreement]  # the keys on which its sides were furthest apart
    zeros: int  # the number of keys on which only one side forecast anything


class _Previous(NamedTuple):
    id: str
    tables: dict[str, Change]


def release_report(
    manifest: Manifest,
    reviewed: ReviewedModel,
    verdict: Verdict,
    movers: Mapping[str, list[MovedSeries]],
    load_actuals: Callable[[], Actuals | None],
    release: Location,
    store: Store,
    limits: Limits,
) -> str:
    """Render the page. The actuals and the previous release only add to it, so a fault in them stops nothing."""
    model, notes = reviewed.model, list(manifest.notes)
    try:
        actuals = load_actuals()
    except Refused as reason:
        actuals = None
        notes.append(f"The report shows no actuals. {reason}")
        log.warning(notes[-1])
    try:
        previous = _since_previous(store, model, verdict)
    except (Refused, FileNotFoundError) as reason:
        previous = None
        notes.append(f"The previous release could not be compared. {reason}")
    charts = {
        "segments": segment_charts(model, verdict.totals, actuals),
        "tables": list(manifest.tables),
        "history": manifest.solver.history,
        "timings": list(manifest.timings.items()),
    }
    return render(
        "release.html",
        manifest=manifest,
        plan=model.plan,
        passed=verdict.passed,
        notes=notes,
        caveats=reviewed.form.caveats(verdict.figures),
        is_corrected=is_corrected(model, reviewed.findings),
        favours_small_rows=favours_small_rows(model.plan),
        zeros_drag=zeros_drag_others_down(model.plan),
        equalities=[
            _outcome(model, block, verdict)
            for block in model.constraints.blocks
            if not (block.ends.is_range or block.is_repeat or block.is_rule)
        ],
        tallies=verdict.tallies,
        series=movers,
        largest_table=limits.charted_rows,
        previous=previous,
        sections=list(history_sections(model, reviewed.form, release if verdict.passed else None, limits)),
        charts=charts,
    )


def _since_previous(store: Store, model: Model, verdict: Verdict) -> _Previous | None:
    current = store.current()
    if current is None:
        return None
    old = Opened(current.folder)
    changes = {table: change_by_class(old, model, verdict.totals, table, _SHOWN) for table in model.tables}
    return _Previous(current.id, {table: change for table, change in changes.items() if change})


def _outcome(model: Model, block: Block, verdict: Verdict) -> _BlockOutcome:
    first, second, agreed = model.constraints.sides(block, block.rows, model.totals, verdict.totals)
    widest = [
        _Disagreement(model.constraints.key_of(block.start + row), first[row], second[row], agreed[row])
        for row in largest(abs(first - second), _SHOWN)
    ]
    has_one_zero = (abs(first) < 1e-9 * abs(second)) | (abs(second) < 1e-9 * abs(first))
    return _BlockOutcome(block, agreed.sum(), widest, int(has_one_zero.sum()))
