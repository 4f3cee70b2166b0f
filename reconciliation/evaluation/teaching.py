"""Gives a snapshot's constraints all that the plan asks of history: learned weights, and quantiles."""

import datetime as dt
from collections.abc import Callable, Mapping

import numpy as np

from reconciliation.arrays import Floats, sums
from reconciliation.constraints.findings import Findings, TableFindings
from reconciliation.constraints.learned import BySeries, Learned
from reconciliation.constraints.model import Constraints
from reconciliation.evaluation.lessons import SampledRows, lesson_of
from reconciliation.evaluation.past import Known, Past
from reconciliation.evaluation.weighing import LEAST_SNAPSHOTS, class_weights, dispersion, weigh
from reconciliation.learning.quantiles import LEAST_PERIODS, Outcomes, calibrated, guessed, share_held
from reconciliation.passes.survey import Binned
from reconciliation.review.evidence import Review
from reconciliation.text import counted, listed

_MOST_OUTCOMES = 1_000_000  # of a table; the newest count
_FAR_APART = 1.5
_REMEDY = "If that will do for now, set `validation: {accept: [history]}`."


def teach(
    constraints: Constraints,
    date: dt.date | None,
    past: Past | None,
    bins: dict[str, Binned],
    bin_again: Callable[[str], Binned],
    review: Review,
) -> None:
    """The bins of a table are replaced if its rows' variances change."""
    plan, lesson = constraints.plan, lesson_of(constraints, list(constraints.layouts))
    constraints.learned = learned = constraints.learned or Learned()
    constraints.description.learned = findings = _findings(list(constraints.layouts), past)
    weighed = weigh(lesson, past, findings) if plan.weighting == "learned" else None
    is_taught = weighed is not None and findings.power is not None
    divided = [
        name for name, one in constraints.layouts.items() if one.within_class and not lesson.shapes[name].is_sampled
    ]
    wanted = list(plan.tables) if plan.output.quantiles else divided if is_taught else []
    outcomes = _outcomes(constraints, past, wanted, weighed.replayed if weighed else None) if past and wanted else {}
    if weighed:
        for table in (table for table in divided if table in outcomes and is_taught):
            learned.dispersion[table], constraints.layouts[table].is_by_series = dispersion(outcomes[table]), True
            bins[table] = bin_again(table)
        learned.weights = class_weights(constraints, bins, lesson, weighed.weights)
        _review_weights(constraints, past, findings, review)
    for table, layout in constraints.layouts.items() if plan.output.quantiles else ():
        shape, levels = lesson.shapes[table], plan.output.quantiles
        learned.intervals[table], learned.stretch[table] = guessed(levels), np.ones(shape.stop - shape.start)
        if table in outcomes and date:
            found = calibrated(outcomes[table], levels, not shape.is_sampled)
            leads = lesson.outline.last[shape.start : shape.stop] - date.toordinal()
            learned.intervals[table], learned.stretch[table] = found.intervals, found.stretch.at(leads)
            if len(found.series) > 1:
                learned.spread[table], layout.is_by_series = BySeries(found.series, found.spread), True
            findings.tables[table].held = share_held(
                outcomes[table], levels, not shape.is_sampled, _least(constraints, table)
            )
    if plan.output.quantiles and (lacking := [table for table in plan.tables if table not in outcomes]):
        reasons = {_reason(constraints, past, table) for table in lacking}
        text = (
            f"The quantiles of {listed(lacking)} are a rule of thumb, and not calibrated: {'; '.join(sorted(reasons))}."
        )
        review.warn("history", lacking, f"{text} {_REMEDY}")


def _findings(tables: list[str], past: Past | None) -> Findings:
    findings = Findings(tables={table: TableFindings() for table in tables})
    if past is None or not past.known:
        return findings
    findings.snapshots, errors = [str(one.taught.date) for one in past.known], past.errors
    figures = errors.base, errors.actual, abs(errors.actual), abs(errors.base - errors.actual)
    for number, (base, actual, sold, missed) in enumerate(
        zip(*(sums(errors.table, one, len(tables)) for one in figures))
    ):
        own = findings.tables[tables[number]]
        own.periods = int(np.count_nonzero(np.diff(errors.last[errors.table == number], prepend=0)))
        own.runs_high, own.error = base / actual - 1 if actual > 0 else None, missed / sold if sold else None
    return findings


def _least(constraints: Constraints, table: str) -> float:
    lower = constraints.layouts[table].lower
    return -np.inf if lower is None else 0.0 if isinstance(lower, str) else lower


def _outcomes(
    constraints: Constraints, past: Past, tables: list[str], replayed: list[Floats] | None
) -> dict[str, Outcomes]:
    """Of the tables that have enough."""
    found: dict[str, list[Outcomes]] = {table: [] for table in tables}
    for at, one in reversed(list(enumerate(past.known))):
        rows = one.taught.rows()
        values = _shared_out(one, rows, replayed[at]) if replayed else rows.value
        for table, some in found.items():
            if sum(len(part.last) for part in some) < _MOST_OUTCOMES and (
                more := past.outcomes(table, one, rows, values)
            ):
                np.maximum(more.value, _least(constraints, table), out=more.value)
                some.append(more)
    joined = {table: Outcomes.joined(some) for table, some in found.items() if some}
    return {table: outcomes for table, outcomes in joined.items() if outcomes.periods >= LEAST_PERIODS}


def _shared_out(one: Known, rows: SampledRows, totals: Floats) -> Floats:
    """The rows' values, if their classes had these totals."""
    lesson = one.taught.lesson
    change, base = np.zeros(len(lesson.keys)), abs(lesson.outline.base)[rows.owner]
    change[one.classes] = totals - lesson.outline.base[one.classes]
    equal = 1 / (np.bincount(rows.owner)[rows.owner] * rows.unit)
    return rows.base + change[rows.owner] * np.divide(abs(rows.base), base, out=equal, where=base > 0)


def _reason(constraints: Constraints, past: Past | None, table: str) -> str:
    if constraints.plan.actuals is None:
        return "the plan names no `actuals`"
    if past is None:
        return "there is no earlier snapshot with actuals"
    return past.unscored.get(table) or f"fewer than {LEAST_PERIODS} of the periods once forecast have actuals yet"


def _is_near(runs_high: float | None) -> bool:
    return runs_high is not None and 1 / _FAR_APART < 1 + runs_high < _FAR_APART


def _review_weights(constraints: Constraints, past: Past | None, findings: Findings, review: Review) -> None:
    tables: Mapping[str, TableFindings] = findings.tables
    if findings.power is None:
        reason = (
            f"it needs {LEAST_SNAPSHOTS} earlier snapshots with actuals, and has {len(findings.snapshots) or 'none'}"
        )
        if constraints.plan.actuals is None or (past and set(past.unscored) == set(tables)):
            reason = _reason(constraints, past, next(iter(tables)))
        text = f"`learned` has too little history: {reason}. `square_root` takes its place."
        review.warn("history", list(tables), f"{text} {_REMEDY}")
        return
    review.notes.append(
        f"The weights are learned from {counted(len(findings.snapshots), 'snapshot')}, "
        f"{findings.snapshots[0]} to {findings.snapshots[-1]}."
    )
    for table, own in tables.items():
        if not own.periods:
            reason = past and past.unscored.get(table) or "none of its periods has actuals yet"
            review.notes.append(f"{table} is taken to be as accurate as the other tables, for its volume: {reason}.")
    if far := [table for table, own in tables.items() if own.periods and not _is_near(own.runs_high)]:
        ratios = ((table, tables[table].runs_high) for table in far)
        figures = listed(
            f"{table} {'against no sales' if high is None else f'{1 + high:.2f}×'}" for table, high in ratios
        )
        review.warn(
            "history",
            far,
            f"Past forecasts were far from the actuals in total ({figures}), and `learned` corrects toward them. "
            "Check that the actuals are complete, and have the same unit and scope.",
        )
