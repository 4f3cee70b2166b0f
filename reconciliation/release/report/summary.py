"""What a run says as it goes, on the terminal and in task logs alike."""

import datetime as dt
from collections.abc import Sequence
from typing import TYPE_CHECKING

from reconciliation.model.constraints.blocks import Block
from reconciliation.output.validation.figures import Check
from reconciliation.release.files import REPORT
from reconciliation.release.manifest import Manifest
from reconciliation.release.store import Release
from reconciliation.remarks import ReviewWarning
from reconciliation.solvers.record import SolverRecord
from reconciliation.text import aligned, amount, counted

if TYPE_CHECKING:
    from reconciliation.release.model_files import ReviewedModel
    from reconciliation.sources.parts import PinnedTable


def pulled(table: "PinnedTable", stand_in: dt.date | None) -> str:
    late = f"; it has nothing newer, so the snapshot of {stand_in} stands in" if stand_in else ""
    return f"Pulled {table.name}: {counted(table.rows, 'row')} in {counted(len(table.delivered), 'file')}{late}"


def problem(reviewed: "ReviewedModel") -> str:
    """Sum up all that is known before the solve."""
    return _joined(_warnings(reviewed.warnings), _ties(reviewed.model.constraints.blocks, reviewed.notes))


def solved(record: SolverRecord) -> str:
    passes = f"{record.passes} {'pass' if record.passes == 1 else 'passes'}"
    passes += f" and {counted(record.sweeps, 'sweep')}" if record.sweeps else ""
    return f"\nSolved by {record.method}: {counted(record.steps, 'step')}, {passes} over the rows"


def result(manifest: Manifest, warnings_shown: int = 0) -> str:
    """Sum up the result, without the first warnings if `problem` has shown them."""
    return _joined(
        _warnings(manifest.warnings[warnings_shown:]),
        _section("Tables", _tables(manifest)),
        _section("History", manifest.learned.lines() if manifest.learned else []),
        _section("Rules", [f"The {rule.name} {rule.in_words()}" for rule in manifest.rules]),
        _section("Caps", [f"The {cap.name} {cap.in_words()}" for cap in manifest.caps]),
        _section("Checks", _checks(manifest)),
    )


def whole(manifest: Manifest) -> str:
    """Sum up a stored release as its run did."""
    ties = _ties(manifest.blocks, manifest.older_tables + manifest.notes)
    return _joined(_warnings(manifest.warnings), ties, result(manifest, len(manifest.warnings)))


def failure(checks: Sequence[Check], method: str) -> str:
    failed = [check for check in checks if not check.passed]
    lines = [
        f"Validation failed on {check.name}. {check.meaning}: {_figure(check.value)}, where the limit is "
        f"{_figure(check.limit)}. {check.detail}"
        for check in failed
    ]
    if method == "lsqr":
        lines.append("`lsqr` ignores bounds, and so can leave negative values. `method: newton` keeps to them.")
    if method == "newton" and any(check.name == "coherence" for check in failed):
        lines.append(
            "Weights that are far apart can outrun a float's digits. Bring the importances closer together, and keep "
            "any `smooth` at 0.9999 or less."
        )
    return "\n".join(lines)


def published(release: Release, is_current: bool, why_not_current: str | None) -> str:
    where = f"  Release  {release.folder}\n  Report   {release.folder / REPORT}"
    warnings = release.manifest.warnings
    warned = f" with {counted(len(warnings), 'warning')}" if warnings else ""
    if is_current:
        return f"\nPublished {release.id}{warned}\n{where}"
    return f"\nStored {release.id}{warned}, and left latest.json as it is: {why_not_current}.\n{where}"


def _joined(*sections: str) -> str:
    return "\n".join(section for section in sections if section)


def _section(title: str, lines: Sequence[str]) -> str:
    return "\n".join([f"\n{title}", *(f"  {line}" for line in lines)]) if lines else ""


def _figure(value: float | None, absent: str = "not finite") -> str:
    return absent if value is None else f"{value:.3g}"


def _warnings(warnings: Sequence[ReviewWarning]) -> str:
    return _section("Warnings", [f"[{warning.kind}] {warning.text}" for warning in warnings])


def _ties(blocks: Sequence[Block], notes: Sequence[str]) -> str:
    rows = [
        [block.name, block.basis, counted(block.tied_keys, "constraint"), _apart(block)]
        for block in blocks
        if not block.is_repeat
    ]
    untied = [keys.in_words() for block in blocks for keys in block.untied]
    return _joined(_section("Ties", aligned(rows, 2)), _section("Not tied", untied), _section("Notes", notes))


def _apart(block: Block) -> str:
    return f"{block.shares_of[0]} gives only shares" if block.shares_of else f"{block.apart:.1%} apart"


def _tables(manifest: Manifest) -> list[str]:
    rows = [["table", "rows", "base total", "reconciled", "moved", "at a bound"]]
    for name, table in manifest.tables.items():
        totals = ["-" if total is None else amount(total) for total in (table.base_total, table.total)]
        moved = "-" if table.moved is None else f"{table.moved:.2%}"
        title = name if table.over_time == "sum" else f"{name} ({table.over_time})"
        rows.append([title, f"{table.rows:,}", *totals, moved, f"{table.at_bound:,}"])
    return aligned(rows)


def _checks(manifest: Manifest) -> list[str]:
    rows = [["check", "result", "value", "limit"]]
    for check in manifest.checks:
        success = "reported" if check.limit is None else "passed"
        outcome = success if check.passed else "FAILED"
        rows.append([check.name, outcome, _figure(check.value), _figure(check.limit, "none")])
    figures = manifest.figures
    norms = f"‖Ay‖ {_figure(figures.residual_norm)}, ‖y₋‖ {_figure(figures.negative_norm)}"
    return [*aligned(rows, 2), f"objective {_figure(figures.objective)}, {norms}"]
