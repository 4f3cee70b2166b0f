"""What a run says as it goes, on the terminal and in task logs alike."""

import datetime as dt
from collections.abc import Sequence
from typing import TYPE_CHECKING

from reconciliation.model.constraints.blocks import Block, ReviewWarning
from reconciliation.release.files import REPORT
from reconciliation.release.manifest import Check, Manifest, SolverRecord
from reconciliation.release.store import Release
from reconciliation.text import aligned, amount, counted

if TYPE_CHECKING:
    from reconciliation.model.model import Description
    from reconciliation.sources.parts import PinnedTable


def pulled(source: "PinnedTable", stand_in: dt.date | None) -> str:
    late = f"; it has nothing newer, so the snapshot of {stand_in} stands in" if stand_in else ""
    return f"Pulled {source.name}: {counted(source.rows, 'row')} in {counted(len(source.delivered), 'file')}{late}"


def _section(title: str, lines: Sequence[str]) -> str:
    return "\n".join([f"\n{title}", *(f"  {line}" for line in lines)]) if lines else ""


def _warnings(warnings: Sequence[ReviewWarning]) -> str:
    return _section("Warnings", [f"[{warning.kind}] {warning.text}" for warning in warnings])


def problem(description: "Description") -> str:
    return "\n".join(filter(None, [_warnings(description.warnings), _ties(description.blocks, description.notes)]))


def _ties(blocks: Sequence[Block], notes: Sequence[str]) -> str:
    rows = [
        [
            block.name,
            block.basis,
            counted(block.stop - block.start, "constraint"),
            f"{block.apart:.1%} apart",
        ]
        for block in blocks
    ]
    untied = [one.in_words() for block in blocks for one in block.untied]
    sections = _section("Ties", aligned(rows, 2)), _section("Not tied", untied), _section("Notes", notes)
    return "\n".join(filter(None, sections))


def solved(record: SolverRecord) -> str:
    passes = f"{record.passes} {'pass' if record.passes == 1 else 'passes'}"
    return f"\nSolved by {record.method}: {counted(record.steps, 'step')}, {passes} over the rows"


def _figure(value: float | None, absent: str = "not finite") -> str:
    return absent if value is None else f"{value:.3g}"


def _history(manifest: Manifest) -> list[str]:
    if manifest.learned is None or not manifest.learned.snapshots:
        return []
    rows = [["table", "past bias", "corrected by", "own error", "reconciled", "intervals held"]]
    for name, one in manifest.learned.tables.items():
        figures = one.runs_high, one.correction, one.error, one.replayed_error, one.held
        forms = ("+z.1%", "+z.1%", ".1%", ".1%", ".1%")
        rows.append([name, *("-" if value is None else format(value, form) for value, form in zip(figures, forms))])
    return aligned(rows)


def result(manifest: Manifest, warnings_shown: int = 0) -> str:
    tables = [["table", "rows", "base total", "reconciled", "moved", "at a bound"]]
    for name, one in manifest.tables.items():
        totals = ("-" if total is None else amount(total) for total in (one.base_total, one.total))
        moved = "-" if one.moved is None else f"{one.moved:.2%}"
        tables.append([name, f"{one.rows:,}", *totals, moved, f"{one.at_bound:,}"])
    checks = [["check", "result", "value", "limit"]]
    for check in manifest.checks:
        outcome = "reported" if check.limit is None and check.passed else "passed" if check.passed else "FAILED"
        checks.append([check.name, outcome, _figure(check.value), _figure(check.limit, "none")])
    objective, residual, negative = map(_figure, manifest.figures.model_dump().values())
    figures = f"objective {objective}, ‖Ay‖ {residual}, ‖y₋‖ {negative}"
    caps = [f"The {cap.name} {cap.in_words()}" for cap in manifest.caps]
    sections = (
        _section("Tables", aligned(tables)),
        _section("History", _history(manifest)),
        _section("Caps", caps),
        _section("Checks", [*aligned(checks, 2), figures]),
    )
    return "\n".join(filter(None, [_warnings(manifest.warnings[warnings_shown:]), *sections]))


def whole(manifest: Manifest) -> str:
    late = [
        f"{table} has nothing newer, so the snapshot of {date} stands in." for table, date in manifest.stand_ins.items()
    ]
    ties, rest = _ties(manifest.blocks, late + manifest.notes), result(manifest, len(manifest.warnings))
    return "\n".join(filter(None, [_warnings(manifest.warnings), ties, rest]))


def failure(checks: Sequence[Check], method: str) -> str:
    lines = [
        f"Validation failed on {check.name}. {check.meaning}: {_figure(check.value)}, where the limit is "
        f"{_figure(check.limit)}. {check.detail}"
        for check in checks
        if not check.passed
    ]
    if method == "lsqr":
        lines.append("`lsqr` ignores bounds, and so can leave negative values. `method: newton` keeps to them.")
    if method == "newton" and any(check.name == "coherence" and not check.passed for check in checks):
        lines.append("Weights that are far apart can outrun a float's digits. Bring the importances closer together.")
    return "\n".join(lines)


def published(release: Release, is_current: bool, obstacle: str | None) -> str:
    where = f"  Release  {release.folder}\n  Report   {release.folder / REPORT}"
    warned = f" with {counted(len(warnings), 'warning')}" if (warnings := release.manifest.warnings) else ""
    if is_current:
        return f"\nPublished {release.id}{warned}\n{where}"
    return f"\nStored {release.id}{warned}, and left latest.json as it is: {obstacle}.\n{where}"
