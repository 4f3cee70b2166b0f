"""Gives a snapshot's constraints all that the plan asks of history: learned weights, and quantiles."""

import datetime as dt
from collections.abc import Callable

import numpy as np

from reconciliation.compute.arrays import Floats, Ints, sums
from reconciliation.data.survey import Binned
from reconciliation.learning.findings import Findings, TableFindings
from reconciliation.learning.past import Known, Past
from reconciliation.learning.quantiles import LEAST_PERIODS, Outcomes, calibrated, guessed, share_held
from reconciliation.learning.snapshots import SampledRows, is_sampled, lesson_of
from reconciliation.learning.warnings import check_guessed_quantiles, check_learned_weights
from reconciliation.learning.weights import class_weights, dispersion, weigh
from reconciliation.model.model import Constraints
from reconciliation.model.objective.class_weights import Learned
from reconciliation.review.evidence import Review

_MOST_OUTCOMES = 1_000_000  # of a table; the newest count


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
    weighed, unscored = (
        weigh(lesson, past, findings) if plan.weighting == "learned" else None,
        past.unscored if past else {},
    )
    by_series = [name for name in with_several_series(constraints) if not is_sampled(constraints, name)]
    by_series = by_series if findings.power is not None else []
    wanted = list(plan.tables) if plan.output.quantiles else by_series
    outcomes = _outcomes(constraints, past, wanted, weighed.replayed if weighed else None) if past and wanted else {}
    if past and weighed:
        past.match_newest([table for table in with_several_series(constraints) if table not in wanted])
    for table, matched in past.matched_shares().items() if past else ():
        findings.tables[table].matched = matched
    if weighed:
        for table in (table for table in by_series if table in outcomes):
            learned.dispersion[table], constraints.layouts[table].is_by_series = dispersion(outcomes[table]), True
            bins[table] = bin_again(table)
        learned.weights = class_weights(constraints, bins, lesson, weighed.weights)
        check_learned_weights(findings, unscored, review)
    if plan.output.quantiles:
        leads = lesson.outline.last - (date or dt.date.min).toordinal()
        for table, classes in constraints.slices.items():
            findings.tables[table].held = _set_quantiles(
                constraints, learned, table, leads[classes], outcomes.get(table)
            )
        check_guessed_quantiles([table for table in plan.tables if table not in outcomes], unscored, review)


def _set_quantiles(
    constraints: Constraints, learned: Learned, table: str, leads: Ints, past: Outcomes | None
) -> float | None:
    """Returns the share of past actuals that they would have held."""
    layout, by_series = constraints.layouts[table], not is_sampled(constraints, table)
    if past is None:
        learned.intervals[table], learned.stretch[table] = guessed(layout.quantiles), np.ones(len(leads))
        return None
    found = calibrated(past, layout.quantiles, by_series)
    learned.intervals[table], learned.stretch[table] = found.intervals, found.stretch.at(leads)
    if len(found.spread.hashes) > 1:
        learned.spread[table], layout.is_by_series = found.spread, True
    return share_held(past, layout.quantiles, by_series, _least(constraints, table))


def with_several_series(constraints: Constraints) -> list[str]:
    """The tables whose classes hold more than one."""
    return [name for name, layout in constraints.layouts.items() if layout.within_class]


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
