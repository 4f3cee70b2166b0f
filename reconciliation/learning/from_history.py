"""All that a plan asks of history, in order: load the past, fit the weights, and calibrate the quantiles."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from reconciliation.compute.arrays import sums
from reconciliation.data.inputs import Workspace
from reconciliation.data.successors import read_successors
from reconciliation.learning.archive import Archive
from reconciliation.learning.cells import Lessons, cell_weights
from reconciliation.learning.choosing import load_history
from reconciliation.learning.findings import Findings, TableFindings
from reconciliation.learning.floors import sales_floors
from reconciliation.learning.left_out import note_large_tables, remarks_on_actuals
from reconciliation.learning.outcomes import calibrate_quantiles, dispersion, past_outcomes
from reconciliation.learning.past import History
from reconciliation.learning.snapshots import sampled_share, snapshot_classes
from reconciliation.learning.tied_classes import tables_with_several_series, tied_classes
from reconciliation.learning.warnings import check_guessed_quantiles, check_learned_weights
from reconciliation.learning.weights import Fit, class_weights, fit_weights
from reconciliation.model.objective.common_unit import CommonUnit
from reconciliation.model.objective.series_weights import SeriesWeights
from reconciliation.model.prepared import Prepared
from reconciliation.output.form import OutputForm
from reconciliation.output.quantiles import Quantiles
from reconciliation.remarks import Remark


def learn_from_history(
    prepared: Prepared, archive: Archive, workspace: Workspace
) -> tuple[Prepared, OutputForm, Findings, list[Remark]]:
    model, plan, form = prepared.model, prepared.model.plan, OutputForm.of(prepared.model.plan)
    successors, tied = read_successors(plan, prepared.inputs.successors), tied_classes(prepared)
    history, remarks = load_history(prepared, archive, successors, workspace)
    today = snapshot_classes(model, tied, list(model.tables), successors, workspace.limits)
    fit = fit_weights(today, history, workspace.workers) if plan.weighting == "learned" else None

    sampled = [name for name, table in model.tables.items() if sampled_share(table, workspace.limits) < 1]
    swept = model.tables_of_cells
    several = tables_with_several_series(prepared)
    by_series = [table for table in several if table not in [*sampled, *swept]] if fit and fit.belief else []
    by_row = list(model.tables) if plan.output.quantiles else [*by_series, *(swept if fit and fit.belief else [])]
    outcomes = past_outcomes(model, history, by_row, fit.replayed if fit else [])

    if fit:
        history.match_newest([table for table in several if table not in by_row])
        dispersions = {table: dispersion(outcomes[table], fit.belief) for table in by_series if table in outcomes}
        known = fit.expected
        lessons = Lessons(known, fit.belief, fit.corrections, outcomes) if known and known.law else None
        of_cells = cell_weights(prepared, tied, today, lessons, workspace)
        prepared = prepared.adjusted([CommonUnit.of(model.layouts), SeriesWeights(dispersions), of_cells], workspace)
        prepared = prepared.adjusted([class_weights(prepared, tied, today, fit.weights)], workspace)
    shares_within: dict[str, float | None] = {}
    if quantiles := Quantiles.of(plan):
        widths, shares_within = calibrate_quantiles(model, quantiles, outcomes, sampled)
        for table, floor in sales_floors(model, archive, workspace.workers).items():
            widths[table] = replace(widths[table], floor=floor)
        form = form.with_step(replace(quantiles, widths=widths))

    findings = _findings(list(model.tables), history, fit, shares_within)
    remarks += remarks_on_actuals(history)
    if fit:
        remarks += check_learned_weights(plan, findings, history.unscored)
    if findings.snapshots:
        remarks += note_large_tables(sampled, swept, fit, bool(quantiles), workspace.limits)
    if quantiles:
        uncalibrated = [table for table in by_row if table not in outcomes]
        remarks += check_guessed_quantiles(plan, uncalibrated, list(quantiles.teams), history.unscored)
    return prepared, form, findings, remarks


def _findings(
    tables: list[str], history: History, fit: Fit | None, shares_within: Mapping[str, float | None]
) -> Findings:
    if not history.scored:
        return Findings(tables={table: TableFindings() for table in tables})
    errors, matched = history.errors.usual, history.matched_shares()
    figures = errors.base, errors.actual, abs(errors.actual), abs(errors.base - errors.actual)
    forecast, actual, sold, missed = (sums(errors.table, figure, len(tables)) for figure in figures)
    by_table = {}
    for number, table in enumerate(tables):
        by_table[table] = TableFindings(
            periods=int(np.count_nonzero(np.diff(errors.last[errors.table == number], prepend=0))),
            runs_high=forecast[number] / actual[number] - 1 if actual[number] > 0 else None,
            error=missed[number] / sold[number] if sold[number] else None,
            replayed_error=fit.replayed_errors.get(table) if fit else None,
            correction=fit.corrections.get(table) if fit else None,
            matched=matched.get(table),
            held=shares_within.get(table),
        )
    power, shared = fit.covariance if fit and fit.covariance else (None, None)
    belief = fit.belief if fit and fit.covariance else None
    dates = [str(scored.snapshot.date) for scored in history.scored]
    return Findings(snapshots=dates, power=power, shared=shared, believed=belief, tables=by_table)
