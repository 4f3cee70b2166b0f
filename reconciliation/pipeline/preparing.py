"""From pinned inputs to a reviewed model: survey, derive, review and assemble."""

import datetime as dt
from collections.abc import Sequence

from reconciliation.data.checks.faults import raise_if_bounds_are_impossible
from reconciliation.data.inputs import Inputs, Workspace
from reconciliation.data.margins import Sweeping
from reconciliation.data.merging import CannotMerge
from reconciliation.machine import release_memory
from reconciliation.model.columns import Columns
from reconciliation.model.constraints.assembly import assemble, place_blocks
from reconciliation.model.constraints.kinds import derive, sales_so_far
from reconciliation.model.constraints.scope import Scope
from reconciliation.model.constraints.ties.sets import ties_among
from reconciliation.model.merged.classes import MergedClasses
from reconciliation.model.merged.describing import by_rows
from reconciliation.model.merged.matching import check_classes_match
from reconciliation.model.merged.merging import Merging
from reconciliation.model.model import Model
from reconciliation.model.objective import all_zero
from reconciliation.model.objective.objective import Objective
from reconciliation.model.objective.shares import Shares, with_shares_noted
from reconciliation.model.objective.smoothing import check_smoothing
from reconciliation.model.objective.trees import order_tree
from reconciliation.model.prepared import Prepared
from reconciliation.pipeline.surveying import survey_tables
from reconciliation.plan import Plan
from reconciliation.remarks import Note, Remark, Remarks
from reconciliation.review.evidence import Evidence
from reconciliation.review.problem import ACTUALS_REVIEW, review_problem
from reconciliation.review.untied import note_ties


def prepare(
    plan: Plan,
    snapshot: dt.date | None,
    inputs: Inputs,
    workspace: Workspace,
    sweeping: Sweeping,
    earlier: Sequence[Remark] = (),
) -> tuple[Prepared, Remarks]:
    """Build the model of one snapshot, without what history adds. Each step goes on past a fault as far as it can."""
    try:
        return _prepare(plan, snapshot, inputs, workspace, sweeping, earlier)
    except CannotMerge as unmerged:
        return prepare(plan, snapshot, inputs, workspace, sweeping.without_merging(unmerged.tables), earlier)


def _prepare(
    plan: Plan,
    snapshot: dt.date | None,
    inputs: Inputs,
    workspace: Workspace,
    sweeping: Sweeping,
    earlier: Sequence[Remark],
) -> tuple[Prepared, Remarks]:
    remarks = Remarks(plan.validation.accept)
    remarks.add(earlier)
    remarks.add(Note(note) for table in inputs.by_name().values() for note in table.notes)
    surveyed = survey_tables(plan, snapshot, inputs, workspace, sweeping, remarks)
    tables, surveys, totals, matches = surveyed.tables, surveyed.surveys, surveyed.totals, surveyed.matches
    if sum(len(table.counts) for table in tables.values()) > workspace.limits.unchecked_classes:
        release_memory()

    remarks.add(check_smoothing(plan, tables))
    sold, warnings_on_sales = sales_so_far(plan, snapshot, inputs, surveyed.coverages, ACTUALS_REVIEW, workspace)
    remarks.add(warnings_on_sales)
    scope = Scope(plan, snapshot, surveyed.coverages, totals, sold, workspace.limits)
    derivation = derive(scope)
    ties, blocks = ties_among(derivation.sets), place_blocks(derivation.sets, totals)
    if matches:
        check_classes_match(ties, tables, matches)
        blocks, on_rows = by_rows(derivation.sets, blocks, tables, inputs.tables, matches, workspace)
        remarks.add(on_rows)
    remarks.add([*derivation.remarks, *note_ties(plan, ties, totals)])
    with remarks.catching_refusals():
        blocks = order_tree(plan, ties, blocks, {name: survey.counts for name, survey in surveys.items()})
    blocks = with_shares_noted(plan, blocks)
    no_opinion = all_zero.find_no_opinion(scope, surveys, ties, blocks)
    remarks.add(no_opinion.notes(surveys))
    evidence = Evidence(scope, surveys, ties, blocks, no_opinion.classes, is_refused=bool(remarks.refusals.messages))
    remarks.add(review_problem(evidence))
    remarks.refuse_if_any()
    for name, intake in surveyed.intakes.items():
        raise_if_bounds_are_impossible(intake.faults, name)

    columns = Columns.of(tables)
    constraints = assemble(derivation.sets, blocks, columns)
    merging = Merging(MergedClasses.of(ties, columns), matches.spelling) if matches else None
    totals_by_column, objective = columns.joined(totals), Objective.of(plan)
    model = Model(plan, snapshot, surveyed.lookups, tables, totals_by_column, sold, constraints, objective, merging)
    summaries = {margin.layout.name: margin.summary for survey in surveys.values() for margin in survey.margins}
    prepared = Prepared(model, inputs, summaries, {name: survey.part_ranges for name, survey in surveys.items()})
    merged = [layout.table for layout in model.layouts if layout.merged]
    adjustments = [no_opinion, Shares.in_ties(plan, ties, surveys)]
    return prepared.summed_again(merged, workspace).adjusted(adjustments, workspace), remarks
