"""Loads the actuals at the grain of a plan's tables: all of them, or those of some days."""

import math
from collections.abc import Collection, Sequence
from functools import partial

from reconciliation.compute.arrays.keys import KeyIndex, Keys
from reconciliation.compute.workers import Workers
from reconciliation.data.actuals.periods import files_identity
from reconciliation.data.actuals.reading import ActualsReader
from reconciliation.data.actuals.sales import Actuals, Extract, cached_actuals
from reconciliation.data.coverage import Coverage
from reconciliation.data.inputs import Workspace
from reconciliation.data.laying_out import widest_layout
from reconciliation.data.periods.spans import Span
from reconciliation.data.scanner import Scanner
from reconciliation.plan import Plan
from reconciliation.plan.inputs import ACTUALS
from reconciliation.sources import delivery
from reconciliation.sources.parts import PinnedTable
from reconciliation.sources.pull import pin
from reconciliation.storage import Location
from reconciliation.storage.cache import Arrays, Cache
from reconciliation.storage.documents import digest


def pull_actuals(plan: Plan, scratch: Location, workers: Workers) -> PinnedTable:
    """Pin the actuals as they are now, for a use on which no release depends."""
    assert plan.actuals is not None
    listing = delivery.listing_of(plan, plan.actuals, None)
    return pin(ACTUALS, plan.actuals, plan, None, listing, scratch / "parsed", workers)


def reader_for(
    plan: Plan,
    actuals: PinnedTable,
    lookup_tables: Sequence[PinnedTable],
    coverages: Collection[Coverage],
    workspace: Workspace,
    most_labels: float = math.inf,
) -> ActualsReader:
    """Class the actuals by the columns of the tables' classes, and by any other that they have to look up."""
    assert plan.actuals is not None
    of_classes, of_rows = set[str](), set[str]()
    for coverage in coverages:
        of_classes.update(key for key in coverage.whole_labels if len(coverage.labels[key].labels) <= most_labels)
        of_rows.update(coverage.layout.dimensions)
    looked_up = of_rows.difference(widest_layout(actuals, plan.actuals, plan, lookup_tables).dimensions)
    return ActualsReader(plan, actuals, lookup_tables, of_classes | looked_up, workspace)


def all_actuals(reader: ActualsReader) -> Actuals:
    return _load(reader, [reader.actuals], Cache(), None)


def actuals_between(reader: ActualsReader, days: Span, cache: Cache) -> Actuals | None:
    """Load the periods that end on one of these days, or give None if there are none."""
    periods = reader.periods(days[1], cache)
    wanted = periods.is_known & (periods.last >= days[0])
    if not wanted.any():
        return None
    return _load(reader, periods.monthly_extracts(reader.actuals, wanted), cache, periods.span)


def _load(reader: ActualsReader, tables: list[PinnedTable], cache: Cache, known: Span | None) -> Actuals:
    def surveyed(table: PinnedTable) -> Arrays:
        survey = reader.survey(table)
        return {"classes": survey.keys.packed(), "totals": reader.layout.measures.counted(survey.totals_by_measure)}

    extracts, settings = [], reader.identity(cache)
    for table in tables:
        identity = digest([settings, files_identity(table)])
        arrays = cached_actuals(cache, identity, partial(surveyed, table))
        keys = Keys.unpacked(arrays["classes"], len(arrays["totals"]))
        extracts.append(Extract(table, identity, keys, arrays["totals"]))
    classes = Keys.joined([extract.classes for extract in extracts])
    scanner = Scanner(reader.layout, reader.lookups.catalogs, KeyIndex(classes))
    return Actuals(extracts, scanner, reader.coverage(classes), cache, known)
