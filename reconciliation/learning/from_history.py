"""All that a plan asks of history, in order: load the past, fit the weights, and calibrate the quantiles."""

from collections.abc import Mapping

import numpy as np

from reconciliation.compute.arrays import sums
from reconciliation.compute.progress import progress_display, quietly
from reconciliation.data.inputs import Workspace
from reconciliation.learning.archive import Archive, newest
from reconciliation.learning.findings import Findings, TableFindings
from reconciliation.learning.loading import PastSnapshotLoader, UnusableSnapshot, tables_with_several_series
from reconciliation.learning.outcomes import calibrate_quantiles, dispersion, past_outcomes
from reconciliation.learning.past import History
from reconciliation.learning.snapshots import sampled_share, snapshot_classes
from reconciliation.learning.warnings import check_guessed_quantiles, check_learned_weights
from reconciliation.learning.weights import Fit, class_weights, fit_weights
from reconciliation.model.objective.series_weights import SeriesWeights
from reconciliation.model.prepared import Prepared
from reconciliation.output.form import OutputForm
from reconciliation.output.quantiles import Quantiles
from reconciliation.remarks import Note, Remark

_MOST_CLASSES = 4_000_000  # of all the past snapshots that are used
_LEAST_SNAPSHOTS = 4


def learn_from_history(
    prepared: Prepared, archive: Archive, workspace: Workspace
) -> tuple[Prepared, OutputForm, Findings, list[Remark]]:
    model, plan, form = prepared.model, prepared.model.plan, OutputForm.of(prepared.model.plan)
    history, remarks = _load_history(prepared, archive, workspace)
    today = snapshot_classes(model, list(model.tables), workspace.limits)
    fit = fit_weights(today, history, workspace.workers) if plan.weighting == "learned" else None

    sampled = [name for name, table in model.tables.items() if sampled_share(table, workspace.limits) < 1]
    several = tables_with_several_series(model)
    by_series = [table for table in several if table not in sampled] if fit and fit.covariance else []
    by_row = list(model.tables) if plan.output.quantiles else by_series
    outcomes = past_outcomes(model, history, by_row, fit.replayed if fit else [])

    if fit:
        history.match_newest([table for table in several if table not in by_row])
        series_weights = SeriesWeights({table: dispersion(outcomes[table]) for table in by_series if table in outcomes})
        prepared = prepared.adjusted([series_weights], workspace)
        prepared = prepared.adjusted([class_weights(prepared, today, fit.weights)], workspace)
    shares_within: dict[str, float | None] = {}
    if plan.output.quantiles:
        widths, shares_within = calibrate_quantiles(model, outcomes, today.outline.last, sampled)
        form = form.with_step(Quantiles(plan.output.quantiles, plan.output.whole_units, widths))

    findings = _findings(list(model.tables), history, fit, shares_within)
    if fit:
        remarks += check_learned_weights(plan, findings, history.unscored)
    if plan.output.quantiles:
        remarks += check_guessed_quantiles(plan, [table for table in by_row if table not in outcomes], history.unscored)
    return prepared, form, findings, remarks


def _load_history(today: Prepared, archive: Archive, workspace: Workspace) -> tuple[History, list[Remark]]:
    dates = newest(sorted(archive.listings), max(_MOST_CLASSES // today.model.columns.width, _LEAST_SNAPSHOTS))
    loader, snapshots, remarks = PastSnapshotLoader(today, archive, workspace), [], list[Remark]()
    with progress_display.get()("Learning from past snapshots", len(dates)) as advance, quietly():
        for date in dates:
            try:
                snapshots.append(loader.load(date))
            except UnusableSnapshot as reason:
                remarks.append(Note(f"Nothing is learned from the snapshot of {date}. {reason}"))
            advance()
    first_days = []
    for snapshot in snapshots:
        days = snapshot.classes.outline.first
        if days.any():
            first_days.append(int(days[days > 0].min()))
    actuals = archive.actuals_from(min(first_days)) if first_days else None
    return History(today, snapshots, actuals, workspace.workers), remarks


def _findings(
    tables: list[str], history: History, fit: Fit | None, shares_within: Mapping[str, float | None]
) -> Findings:
    if not history.scored:
        return Findings(tables={table: TableFindings() for table in tables})
    errors, matched = history.errors, history.matched_shares()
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
    dates = [str(scored.snapshot.date) for scored in history.scored]
    return Findings(snapshots=dates, power=power, shared=shared, tables=by_table)
