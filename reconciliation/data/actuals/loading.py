"""Loads the actuals at the grain of a plan's tables: all of them, or those of some days."""

import json
from collections.abc import Collection
from functools import partial

from reconciliation.compute.arrays.keys import KeyIndex, Keys
from reconciliation.compute.workers import Workers
from reconciliation.data.actuals.periods import files_identity
from reconciliation.data.actuals.reading import ActualsReader
from reconciliation.data.actuals.sales import Actuals, Extract, cached_actuals
from reconciliation.data.coverage import Coverage
from reconciliation.data.inputs import Inputs
from reconciliation.data.laying_out import widest_layout
from reconciliation.data.periods.spans import Span
from reconciliation.data.scanner import Scanner
from reconciliation.plan import Plan
from reconciliation.plan.inputs import ACTUALS
from reconciliation.remarks import ReviewWarning
from reconciliation.sources import delivery
from reconciliation.sources.parts import PinnedTable
from reconciliation.sources.pull import pin
from reconciliation.storage import Location
from reconciliation.storage.cache import Arrays
from reconciliation.storage.documents import digest


def pull_actuals(plan: Plan, scratch: Location, workers: Workers) -> PinnedTable:
    """Pin the actuals as they are now, for a use on which no release depends."""
    assert plan.actuals is not None
    listing = delivery.listing_of(plan, plan.actuals, None)
    return pin(ACTUALS, plan.actuals, plan, None, listing, scratch / "parsed", workers)


def columns_for(plan: Plan, inputs: Inputs, coverages: Collection[Coverage]) -> set[str]:
    """Name the columns of the tables' classes, and any other of theirs that the actuals have to look up.

    A swept table's own columns would make a class of each row, so the actuals are summed by those from their rows.
    """
    of_classes = {key for coverage in coverages for key in coverage.whole_labels}
    crossed = {key for coverage in coverages if coverage.further for key in coverage.layout.series_columns}
    return (of_classes - crossed) | _looked_up(plan, inputs, coverages)


def charted_columns(plan: Plan, inputs: Inputs, coverages: Collection[Coverage], most_labels: int) -> set[str]:
    """Do the same for the columns with few labels. Those of a swept table's first margin stay."""
    sizes = [(key, len(coverage.labels[key].labels)) for coverage in coverages for key in coverage.whole_labels]
    crossed = {key for coverage in coverages if coverage.further for key in coverage.layout.within_class}
    return ({key for key, size in sizes if size <= most_labels} - crossed) | _looked_up(plan, inputs, coverages)


def _looked_up(plan: Plan, inputs: Inputs, coverages: Collection[Coverage]) -> set[str]:
    assert plan.actuals is not None and inputs.actuals is not None
    own_columns = widest_layout(inputs.actuals, plan.actuals, plan, inputs.lookups).dimensions
    return {key for coverage in coverages for key in coverage.layout.dimensions}.difference(own_columns)


def all_actuals(reader: ActualsReader) -> Actuals:
    return _load(reader, [reader.actuals], None)


def actuals_between(reader: ActualsReader, days: Span) -> Actuals | None:
    """Load the periods that end on one of these days, or give None if there are none."""
    periods = reader.periods(days[1])
    wanted = periods.is_known & (periods.last >= days[0])
    if not wanted.any():
        return None
    return _load(reader, periods.monthly_extracts(reader.actuals, wanted), periods.span)


def _load(reader: ActualsReader, tables: list[PinnedTable], known: Span | None) -> Actuals:
    def surveyed(table: PinnedTable) -> Arrays:
        survey, warnings = reader.survey(table)
        return {
            "classes": survey.keys.packed(),
            "totals": reader.layout.measures.counted(survey.totals_by_measure),
            "warnings": json.dumps([warning.model_dump() for warning in warnings]),
        }

    extracts, settings = [], reader.identity()
    newest_warnings = {}  # by kind, since each month would say the same
    for table in tables:
        identity = digest([settings, files_identity(table)])
        arrays = cached_actuals(reader.cache, identity, partial(surveyed, table))
        keys = Keys.unpacked(arrays["classes"], len(arrays["totals"]))
        extracts.append(Extract(table, identity, keys, arrays["totals"]))
        for warning in json.loads(str(arrays["warnings"])):
            newest_warnings[warning["kind"]] = ReviewWarning(**warning)
    classes = Keys.joined([extract.classes for extract in extracts])
    return Actuals(
        extracts=extracts,
        scanner=Scanner(reader.layout, reader.lookups.catalogs, KeyIndex(classes)),
        coverage=reader.successors.in_coverage(reader.coverage(classes)),
        cache=reader.cache,
        known=known,
        successors=reader.successors,
        catalogs=reader.catalogs,
        warnings=list(newest_warnings.values()),
    )


def labels_of_actuals(plan: Plan, inputs: Inputs) -> list[str]:
    """Name the label columns that the actuals have or can look up."""
    if plan.actuals is None or inputs.actuals is None:
        return []
    return widest_layout(inputs.actuals, plan.actuals, plan, inputs.lookups).labels
