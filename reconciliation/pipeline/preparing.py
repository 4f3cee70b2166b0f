"""From pinned inputs to a reviewed model: lay out, take in, derive, review and assemble."""

import datetime as dt
from collections.abc import Iterable, Mapping
from functools import partial

from reconciliation.data.checks.faults import raise_if_bounds_are_impossible
from reconciliation.data.classes import Classes, coverage_of
from reconciliation.data.inputs import Inputs, Workspace
from reconciliation.data.intake import Delivery, Intake, check_lookup_filters, take_in
from reconciliation.data.laying_out import lay_out
from reconciliation.data.layout import Layout
from reconciliation.data.lookups.reading import Lookups, read_lookups, refuse_rival_calendars
from reconciliation.data.margins import Sweeping, with_margins
from reconciliation.data.successors import read_successors
from reconciliation.data.survey import Questions, Survey
from reconciliation.model.columns import Columns
from reconciliation.model.constraints.assembly import assemble, place_blocks
from reconciliation.model.constraints.kinds import derive, needs_of, sales_so_far
from reconciliation.model.constraints.scope import Scope
from reconciliation.model.constraints.ties.meanings import with_common_meanings
from reconciliation.model.constraints.ties.sets import ties_among
from reconciliation.model.model import Model
from reconciliation.model.objective import all_zero
from reconciliation.model.objective.objective import Objective
from reconciliation.model.objective.trees import order_tree
from reconciliation.model.prepared import Prepared
from reconciliation.output.form import OutputForm
from reconciliation.plan import Plan
from reconciliation.remarks import Note, Remark, Remarks
from reconciliation.review.column_names import check_column_names
from reconciliation.review.evidence import Evidence
from reconciliation.review.problem import ACTUALS_REVIEW, GATHERERS, review_problem
from reconciliation.review.samples import Samples
from reconciliation.review.settings import check_settings
from reconciliation.review.sizes import check_sizes
from reconciliation.review.untied import note_ties


def prepare(
    plan: Plan,
    snapshot: dt.date | None,
    inputs: Inputs,
    workspace: Workspace,
    sweeping: Sweeping,
    earlier: Iterable[Remark] = (),
) -> tuple[Prepared, Remarks]:
    """Build the model of one snapshot, without what history adds. Each step goes on past a fault as far as it can."""
    remarks = Remarks(plan.validation.accept)
    remarks.add(earlier)
    remarks.add(Note(note) for table in inputs.by_name().values() for note in table.notes)
    needs = needs_of(plan)
    layouts = lay_out(plan, inputs.tables, inputs.lookups, needs)
    remarks.add(OutputForm.of(plan).check_names_are_free(plan, layouts))
    remarks.refuse_if_any()
    remarks.add(check_sizes(plan, inputs.tables, layouts, workspace.limits))
    remarks.refuse_if_any()
    remarks.add(check_settings(plan, inputs, layouts))
    lookups = read_lookups(plan, list(layouts.values()), inputs.lookups, workspace.workers)
    lookups = read_successors(plan, inputs.successors).in_lookups(plan, lookups)
    refuse_rival_calendars(lookups)
    layouts = with_margins(sweeping, layouts, needs, inputs.tables, lookups, workspace.workers)

    intakes = _take_in_tables(plan, inputs, layouts, lookups, workspace)
    surveys = {name: intake.survey for name, intake in intakes.items() if intake.survey}
    coverages = {name: intake.coverage for name, intake in intakes.items() if intake.coverage}
    remarks.add(remark for intake in intakes.values() for remark in intake.remarks)
    remarks.add(check_lookup_filters(plan, inputs.lookups))
    samples = Samples(inputs.tables, surveys, workspace.workers)
    remarks.add(check_column_names(plan, {name: layouts[name] for name in surveys}, samples))
    if len(coverages) < len(layouts):
        remarks.refuse_if_any()

    totals = {measure: total for survey in surveys.values() for measure, total in survey.totals_by_measure.items()}
    coverages, remarks_on_meanings = with_common_meanings(plan, coverages, totals)
    remarks.add(remarks_on_meanings)
    sold, warnings_on_sales = sales_so_far(plan, snapshot, inputs, coverages, ACTUALS_REVIEW, workspace)
    remarks.add(warnings_on_sales)
    scope = Scope(plan, snapshot, coverages, totals, sold, workspace.limits)
    derivation = derive(scope)
    ties, blocks = ties_among(derivation.sets), place_blocks(derivation.sets, totals)
    remarks.add([*derivation.remarks, *note_ties(ties, list(layouts), totals)])
    with remarks.catching_refusals():
        blocks = order_tree(plan, ties, blocks, {name: survey.counts for name, survey in surveys.items()})
    no_opinion = all_zero.find_no_opinion(scope, surveys, ties, blocks)
    remarks.add(no_opinion.notes(surveys))
    evidence = Evidence(scope, surveys, ties, blocks, no_opinion.classes, is_refused=bool(remarks.refusals.messages))
    remarks.add(review_problem(evidence))
    remarks.refuse_if_any()
    for name, intake in intakes.items():
        raise_if_bounds_are_impossible(intake.faults, name)

    tables = _classes(surveys, scope, lookups)
    columns = Columns.of(tables)
    constraints = assemble(derivation.sets, blocks, columns)
    model = Model(plan, snapshot, lookups, tables, columns.joined(totals), sold, constraints, Objective.of(plan))
    summaries = {margin.layout.name: margin.summary for survey in surveys.values() for margin in survey.margins}
    prepared = Prepared(model, inputs, summaries, {name: survey.part_ranges for name, survey in surveys.items()})
    return prepared.adjusted([no_opinion], workspace), remarks


def _take_in_tables(
    plan: Plan, inputs: Inputs, layouts: Mapping[str, Layout], lookups: Lookups, workspace: Workspace
) -> dict[str, Intake]:
    deliveries = [
        Delivery(inputs.tables[name], file, layouts[name], partial(coverage_of, plan, layouts, lookups.calendars, name))
        for name, file in plan.tables.items()
    ]
    gatherers = [*GATHERERS, *all_zero.gatherers_for(plan)]
    questions = Questions(Objective.of(plan), gatherers, OutputForm.of(plan).bounds_tests())
    return dict(zip(plan.tables, take_in(plan, deliveries, lookups, inputs.lookups, questions, workspace)))


def _classes(surveys: Mapping[str, Survey], scope: Scope, lookups: Lookups) -> dict[str, Classes]:
    keys = {margin.layout.name: margin.keys for survey in surveys.values() for margin in survey.margins}
    return {
        name: Classes.of(scope.coverages[name], keys, survey.counts, lookups.catalogs_for(survey.layout))
        for name, survey in surveys.items()
    }
