"""The actuals that `to_date` needs: those of the days between the tables' first days, and none after the snapshot."""

import datetime as dt
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays.keys import Coded, Keys
from reconciliation.compute.workers import Workers
from reconciliation.data.actuals.reading import ActualsReader
from reconciliation.data.coverage import Coverage
from reconciliation.data.measures import Factor, tie_factors
from reconciliation.errors import Refused
from reconciliation.model.constraints.ties.pairings import asked_pairs, pairing_of
from reconciliation.model.constraints.ties.to_date import ACTUALS, Sold
from reconciliation.plan import Plan
from reconciliation.sources.parts import PinnedTable
from reconciliation.storage import Location

_LONGEST_PERIOD = 371  # days


def sales_so_far(
    plan: Plan,
    snapshot: dt.date | None,
    source: PinnedTable,
    coverages: Mapping[str, Coverage],
    lookups: Sequence[PinnedTable],
    scratch: Location,
    workers: Workers,
) -> Sold:
    starts, labels = set[int](), set[str]()
    for pair in asked_pairs(plan, coverages):
        with suppress(Refused):  # deriving the ties says why
            divisions = pairing_of(pair).divisions[:1]
            if len(own := {span[0] for one in pair.coverages if (span := one.span(*divisions))}) > 1:
                starts |= {max(min(own), max(own) - _LONGEST_PERIOD), max(own)}
                labels.update(pair.labels)
    in_ties = [factor for table in plan.tables for factor in tie_factors(plan, table)]
    reader = ActualsReader(plan, source, labels, in_ties, lookups, workers)
    periods = reader.periods(source, (snapshot or dt.date.max).toordinal())
    wanted = periods.is_known & (periods.last >= min(starts, default=0)) & (periods.first < max(starts, default=0))
    totals = {
        factor.measure(ACTUALS): reader.layout.factor.times(Factor(1.0, factor.columns)) for factor in reader.factors
    }
    if not wanted.any():
        none = Coded(np.zeros(0, np.int32), pa.array([], pa.string()))
        keys = Keys(dict.fromkeys(sorted(labels.intersection(reader.layout.labels)), none), 0)
        return Sold(periods.span, keys, periods.first[:0], periods.last[:0], dict.fromkeys(totals, np.zeros(0)))
    found = reader.survey(periods.only(source, wanted), scratch)
    coverage = reader.coverage(found.keys)
    keys = Keys({key: column for key, column in coverage.labels.items() if key in labels}, coverage.size)
    measured = {name: one.applied(ACTUALS, found.measured) for name, one in totals.items()}
    return Sold(periods.span, keys, *coverage.days(), measured)
