"""The one door for rows. Forecasts, past snapshots and actuals all come in through `take_in`, and get its checks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from reconciliation.compute.arrays.keys import Keys
from reconciliation.compute.workers import Workers
from reconciliation.data.checks.duplicates import refuse_duplicates
from reconciliation.data.checks.faults import check_faults
from reconciliation.data.checks.filters import check_filter
from reconciliation.data.checks.screen import Faults
from reconciliation.data.checks.subtotal_search import SubtotalFinder
from reconciliation.data.checks.subtotals import check_subtotals
from reconciliation.data.coverage import Coverage
from reconciliation.data.inputs import Workspace
from reconciliation.data.layout import Layout
from reconciliation.data.lookups.reading import Lookups
from reconciliation.data.partners import Aligned
from reconciliation.data.scanner import Scanner
from reconciliation.data.survey import Questions, Survey, survey
from reconciliation.errors import Refused
from reconciliation.plan import Plan, Quantities
from reconciliation.remarks import Refusal, Remark
from reconciliation.sources.parts import PinnedTable


@dataclass(frozen=True)
class Delivery:
    """A pinned table, and how to read it."""

    table: PinnedTable
    file: Quantities
    layout: Layout
    coverage_of: Callable[[Keys], Coverage]  # reads the periods of its classes
    is_complete: bool = True  # an extract may lack a label that its filter names, so its whole is checked instead
    aligned: Aligned | None = None


@dataclass(frozen=True, eq=False)
class Intake:
    """What came of one delivery. If its remarks hold no refusal, it has both a survey and a coverage."""

    survey: Survey | None
    coverage: Coverage | None
    faults: Faults
    remarks: list[Remark]


def take_in(
    plan: Plan,
    deliveries: Sequence[Delivery],
    lookups: Lookups,
    lookup_tables: Sequence[PinnedTable],
    questions: Questions,
    workspace: Workspace,
) -> list[Intake]:
    """Survey and check each delivery by itself. It goes on past a fault, so that a planner sees all at once."""
    scanners = [
        Scanner(delivery.layout, lookups.catalogs_for(delivery.layout), aligned=delivery.aligned)
        for delivery in deliveries
    ]
    tables = [delivery.table for delivery in deliveries]
    questions = replace(questions, gatherers=[SubtotalFinder, *questions.gatherers])
    intakes = []
    for delivery, (surveyed, faults) in zip(deliveries, survey(list(zip(tables, scanners)), questions, workspace)):
        remarks: list[Remark] = []
        if delivery.is_complete:
            remarks += check_filter(delivery.table, plan.time.for_file(delivery.file), faults.matched)
        remarks += check_faults(faults, delivery.layout, lookup_tables)
        coverage = None
        if surveyed is None:
            or_filter = f", or check its {delivery.table.filter.in_words()}" if delivery.table.filter else ""
            remarks.append(Refusal(f"{delivery.table.name} has no usable rows. Deliver it again{or_filter}."))
        else:
            try:
                coverage = delivery.coverage_of(surveyed.keys).with_further(
                    [margin.keys for margin in surveyed.further]
                )
            except Refused as refusal:
                remarks.append(Refusal(str(refusal)))
            remarks += _check_counted_once(delivery, surveyed, coverage, workspace.workers)
        intakes.append(Intake(surveyed, coverage, faults, remarks))
    return intakes


def check_lookup_filters(plan: Plan, lookup_tables: Sequence[PinnedTable]) -> Iterator[Remark]:
    """Give the lookups the same check of their filters. They are not surveyed, and `read_lookups` checks their keys."""
    for table, lookup in zip(lookup_tables, plan.lookups):
        yield from check_filter(table, plan.time.for_file(lookup), ())


def _check_counted_once(
    delivery: Delivery, surveyed: Survey, coverage: Coverage | None, workers: Workers
) -> Iterator[Remark]:
    """No demand may stand in a table twice, as a subtotal or under a duplicate key."""
    if delivery.file.subtotals == "refuse":
        yield from check_subtotals(surveyed)
    try:
        refuse_duplicates(delivery.table, delivery.file, surveyed, coverage, workers)
    except Refused as refusal:
        yield Refusal(str(refusal))
