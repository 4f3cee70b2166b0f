"""From pinned inputs to surveyed tables: lay them out, take them in, and match the rows of those that are merged."""

import datetime as dt
import uuid
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial

from reconciliation.compute.arrays import Floats
from reconciliation.data.classes import Classes, coverage_of
from reconciliation.data.coverage import Coverage
from reconciliation.data.inputs import Inputs, Workspace
from reconciliation.data.intake import Delivery, Intake, check_lookup_filters, take_in
from reconciliation.data.laying_out import lay_out
from reconciliation.data.layout import Layout
from reconciliation.data.lookups.reading import Lookups, read_lookups, refuse_rival_calendars
from reconciliation.data.margins import Sweeping, with_margins
from reconciliation.data.merging import (
    as_merged,
    check_worth_merging,
    merged_groups,
    shared_needs,
    with_all_spellings,
    with_presence,
)
from reconciliation.data.partners import Aligned
from reconciliation.data.successors import read_successors
from reconciliation.data.survey import Questions, Survey
from reconciliation.model.constraints.kinds import needs_of
from reconciliation.model.constraints.scope import Scope
from reconciliation.model.constraints.ties.building import list_pairings
from reconciliation.model.constraints.ties.meanings import with_common_meanings
from reconciliation.model.merged.matching import Matches, match_rows
from reconciliation.model.objective import all_zero
from reconciliation.model.objective.objective import Objective
from reconciliation.model.objective.smoothing import smoothing_needs
from reconciliation.output.form import OutputForm
from reconciliation.plan import Plan
from reconciliation.remarks import Refusal, Remarks
from reconciliation.review.column_names import check_column_names
from reconciliation.review.problem import GATHERERS
from reconciliation.review.samples import Samples
from reconciliation.review.settings import check_settings
from reconciliation.review.sizes import check_sizes


@dataclass(frozen=True, eq=False)
class Surveyed:
    lookups: Lookups
    intakes: Mapping[str, Intake]
    surveys: Mapping[str, Survey]
    tables: Mapping[str, Classes]  # which mean the same by a label
    totals: Mapping[str, Floats]  # by measure
    matches: Matches | None  # if any tables are merged, and nothing is refused so far

    @property
    def coverages(self) -> dict[str, Coverage]:
        return {name: table.coverage for name, table in self.tables.items()}


def survey_tables(
    plan: Plan, snapshot: dt.date | None, inputs: Inputs, workspace: Workspace, sweeping: Sweeping, remarks: Remarks
) -> Surveyed:
    """Go on past a fault as long as every table has its classes. This can raise CannotMerge."""
    layouts, lookups = _lay_out(plan, inputs, workspace, sweeping, remarks)
    intakes = _take_in(plan, inputs, layouts, layouts, lookups, None, workspace)
    remarks.add(remark for intake in intakes.values() for remark in intake.remarks)
    remarks.add(check_lookup_filters(plan, inputs.lookups))
    surveys = {name: intake.survey for name, intake in intakes.items() if intake.survey}
    samples = Samples(inputs.tables, surveys, workspace.workers)
    remarks.add(check_column_names(plan, {name: layouts[name] for name in surveys}, samples))
    if not all(intake.coverage for intake in intakes.values()):
        remarks.refuse_if_any()
    aligned = Aligned.within(workspace.aligned or workspace.spill / f"aligned-{uuid.uuid4().hex}", layouts)
    surveyed = _settled(plan, intakes, lookups, aligned, None, remarks)
    if remarks.refusals.messages or not any(layout.merged for layout in layouts.values()):
        return surveyed

    pairings, on_pairings = list_pairings(
        Scope(plan, snapshot, surveyed.coverages, surveyed.totals, None, workspace.limits)
    )
    if any(isinstance(remark, Refusal) for remark in on_pairings):
        return surveyed  # building the ties says why
    matches = match_rows(surveyed.tables, inputs.tables, pairings, Objective.of(plan), aligned, workspace)
    remarks.add(matches.notes)
    # The rows of a class must all have the same partners, so tables whose keys differ are classed once more.
    finer = {
        name: with_all_spellings(layout, matches.usual_spellings(layout.merged))
        for name, layout in layouts.items()
        if layout.merged
    }
    finer |= {name: with_presence(finer[name]) for name in matches.ragged}
    changed = [name for name in finer if finer[name].all_margins != layouts[name].all_margins]
    intakes |= _take_in(plan, inputs, changed, layouts | finer, lookups, aligned, workspace)
    return _settled(plan, intakes, lookups, aligned, matches, Remarks())


def _lay_out(
    plan: Plan, inputs: Inputs, workspace: Workspace, sweeping: Sweeping, remarks: Remarks
) -> tuple[dict[str, Layout], Lookups]:
    needs = [*needs_of(plan), *smoothing_needs(plan)]
    layouts = lay_out(plan, inputs.tables, inputs.lookups, needs)
    remarks.add(OutputForm.of(plan).check_names_are_free(plan, layouts))
    remarks.refuse_if_any()
    if groups := merged_groups(plan, layouts, inputs.tables, sweeping.mergeable, sweeping.unswept_classes):
        needs = shared_needs(needs, groups, layouts)
        layouts = as_merged(lay_out(plan, inputs.tables, inputs.lookups, needs), groups)
    remarks.add(check_sizes(plan, inputs.tables, layouts, workspace.limits))
    remarks.refuse_if_any()
    remarks.add(check_settings(plan, inputs, layouts))
    lookups = read_lookups(plan, list(layouts.values()), inputs.lookups, workspace.workers)
    lookups = read_successors(plan, inputs.successors).in_lookups(plan, lookups)
    refuse_rival_calendars(lookups)
    layouts = with_margins(sweeping, layouts, needs, inputs.tables, lookups, workspace.workers)
    for group in groups:
        check_worth_merging(layouts[group[0]])
    return layouts, lookups


def _take_in(
    plan: Plan,
    inputs: Inputs,
    names: Collection[str],
    layouts: Mapping[str, Layout],
    lookups: Lookups,
    aligned: Aligned | None,
    workspace: Workspace,
) -> dict[str, Intake]:
    deliveries = []
    for name in names:
        coverage = partial(coverage_of, plan, layouts, lookups.calendars, name)
        deliveries.append(Delivery(inputs.tables[name], plan.tables[name], layouts[name], coverage, aligned=aligned))
    gatherers = [*GATHERERS, *all_zero.gatherers_for(plan)]
    questions = Questions(Objective.of(plan), gatherers, OutputForm.of(plan).bounds_tests(), plan.untied_tables)
    return dict(zip(names, take_in(plan, deliveries, lookups, inputs.lookups, questions, workspace)))


def _settled(
    plan: Plan,
    intakes: Mapping[str, Intake],
    lookups: Lookups,
    aligned: Aligned,
    matches: Matches | None,
    remarks: Remarks,
) -> Surveyed:
    surveys = {name: intake.survey for name, intake in intakes.items() if intake.survey}
    coverages = {name: intake.coverage for name, intake in intakes.items() if intake.coverage}
    totals = {measure: total for survey in surveys.values() for measure, total in survey.totals_by_measure.items()}
    coverages, on_meanings = with_common_meanings(plan, coverages, totals)
    remarks.add(on_meanings)
    keys = {margin.layout.name: margin.keys for survey in surveys.values() for margin in survey.margins}
    tables = {
        name: Classes.of(coverages[name], keys, survey.counts, lookups.catalogs_for(survey.layout), aligned)
        for name, survey in surveys.items()
    }
    return Surveyed(lookups, intakes, surveys, tables, totals, matches)
