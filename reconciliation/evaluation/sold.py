"""The actuals that `to_date` needs: those of the days between the tables' first days, and none after the snapshot."""

import datetime as dt
from collections.abc import Mapping, Sequence

import numpy as np

from reconciliation.arrays import Ints
from reconciliation.arrays.keys import Coded, Keys
from reconciliation.compute.workers import Workers
from reconciliation.constraints.coverage import Coverage
from reconciliation.constraints.layout import Layout
from reconciliation.constraints.measures import Factor, tie_factors
from reconciliation.constraints.pairings import asked_pairs
from reconciliation.constraints.to_date import ACTUALS, Sold
from reconciliation.errors import Refused
from reconciliation.evaluation.actuals import ActualsReader
from reconciliation.passes.distinct import distinct_rows
from reconciliation.plan import GRAINS, Plan
from reconciliation.storage import Location
from reconciliation.tables.source import Part, Source, length


def sales_so_far(
    plan: Plan,
    snapshot: dt.date | None,
    source: Source,
    coverages: Mapping[str, Coverage],
    lookups: Sequence[Source],
    scratch: Location,
    workers: Workers,
) -> Sold:
    starts, labels = set[int](), set[str]()
    for pair in asked_pairs(plan, coverages):
        if len(own := {span[0] for one in pair.coverages if (span := one.span())}) > 1:
            starts, labels = starts | own, labels | set(pair.labels)
    in_ties = [factor for table in plan.tables for factor in tie_factors(plan, table)]
    reader = ActualsReader(plan, source, labels, in_ties, lookups, workers)
    periods = _periods(source, reader.layout, workers)
    first, last = _days(reader.coverage(periods))
    is_known = last <= (snapshot or dt.date.max).toordinal()
    span = reader.coverage(periods.take(np.flatnonzero(is_known))).span() if is_known.any() else None
    wanted = np.flatnonzero(is_known & (last >= min(starts, default=0)) & (first < max(starts, default=0)))
    totals = {
        factor.measure(ACTUALS): reader.layout.factor.times(Factor(1.0, factor.columns)) for factor in reader.factors
    }
    if not len(wanted):
        none = Coded(np.zeros(0, np.int32), periods.columns[next(iter(periods.columns))].labels[:0])
        keys = Keys(dict.fromkeys(sorted(labels.intersection(reader.layout.labels)), none), 0)
        return Sold(span, keys, first[:0], last[:0], dict.fromkeys(totals, np.zeros(0)))
    # Rows of other days are not even checked: a fault in them is none of this run's.
    exclude = dict(source.exclude)
    for key, column in periods.columns.items():
        other = set(column.labels.to_pylist()).difference(column.take(wanted).used_labels().to_pylist())
        exclude[key] = sorted(other.union(exclude.get(key, ())))
    found, coverage = reader.survey(source.model_copy(update={"exclude": exclude}), scratch)
    first, last = _days(coverage)
    keys = Keys({key: column for key, column in coverage.labels.items() if key in labels}, coverage.size)
    return Sold(span, keys, first, last, {name: one.applied(ACTUALS, found.measured) for name, one in totals.items()})


def _periods(source: Source, layout: Layout, workers: Workers) -> Keys:
    columns = [key for key in layout.dimensions if key in GRAINS]
    if not columns:
        raise Refused("`to_date` needs actuals with a time column. Name theirs under `time`, or with `rename`.")
    found = [
        keys for part in workers.map("Dating the actuals", _part_periods, columns, source.parts()) for keys in part
    ]
    if not found:
        raise Refused("The actuals have no rows left after `exclude`.")
    return Keys.joined(found).distinct()[1]


def _part_periods(columns: list[str], part: Part) -> list[Keys]:
    return [distinct_rows({key: batch[key] for key in columns}, length(batch))[1] for batch in part.batches(columns)]


def _days(coverage: Coverage) -> tuple[Ints, Ints]:
    """The first and the last of each class."""
    periods = coverage.own_periods()
    if not all(period.days for period in periods):
        raise Refused("`to_date` needs actuals whose periods name days. Date them, or give a calendar under `lookups`.")
    days = np.array([(period.days[0], period.days[-1]) for period in periods])
    return tuple(days[coverage.times[coverage.grain or ""].keys.codes].T)
