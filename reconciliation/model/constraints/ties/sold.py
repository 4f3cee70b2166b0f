"""Reads the actuals that `to_date` needs: those of the days between the tables' first days, up to the snapshot."""

import datetime as dt
from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays.keys import Coded, Keys
from reconciliation.data.actuals.reading import ActualsReader
from reconciliation.data.coverage import Coverage
from reconciliation.data.inputs import Inputs, Workspace
from reconciliation.data.measures import Factor, tie_factors
from reconciliation.errors import Refused
from reconciliation.model.constraints.ties.pairings import asked_pairs, pairing_of
from reconciliation.model.constraints.ties.to_date import Sold
from reconciliation.model.stored import Stored, StoredFiles
from reconciliation.plan import Plan
from reconciliation.plan.inputs import ACTUALS
from reconciliation.storage.cache import Cache

_LONGEST_PERIOD = 371  # days


def sales_so_far(
    plan: Plan, snapshot: dt.date | None, inputs: Inputs, coverages: Mapping[str, Coverage], workspace: Workspace
) -> Sold | None:
    """Sum the actuals by the labels of the ties that can have a begun period. Without `to_date`, give None."""
    if not (plan.is_to_date and inputs.actuals):
        return None
    starts, labels = _first_days_and_labels(plan, coverages)
    factors = [factor for table in plan.tables for factor in tie_factors(plan, table)]
    reader = ActualsReader(plan, inputs.actuals, inputs.lookups, labels, workspace, factors)
    periods = reader.periods((snapshot or dt.date.max).toordinal(), Cache())
    wanted = periods.is_known & (periods.last >= min(starts, default=0)) & (periods.first < max(starts, default=0))
    own_factor = reader.layout.measures.own_factor
    measures = {factor.measure(ACTUALS): own_factor.times(Factor(1.0, factor.columns)) for factor in reader.factors}
    if not wanted.any():
        no_labels = Coded(np.zeros(0, np.int32), pa.array([], pa.string()))
        keys = Keys(dict.fromkeys(sorted(labels.intersection(reader.layout.labels)), no_labels), 0)
        return Sold(periods.span, keys, periods.first[:0], periods.last[:0], dict.fromkeys(measures, np.zeros(0)))
    survey = reader.survey(periods.extract(inputs.actuals, wanted))
    coverage = reader.coverage(survey.keys)
    keys = Keys({key: column for key, column in coverage.labels.items() if key in labels}, coverage.size)
    totals = {measure: factor.applied(ACTUALS, survey.totals_by_measure) for measure, factor in measures.items()}
    return Sold(periods.span, keys, *coverage.days(), totals)


def _first_days_and_labels(plan: Plan, coverages: Mapping[str, Coverage]) -> tuple[set[int], set[str]]:
    """Of the pairs whose tables begin on different days, collect those days and the labels that they are tied on."""
    starts, labels = set[int](), set[str]()
    for pair in asked_pairs(plan, coverages):
        with suppress(Refused):  # deriving the ties says why
            divisions = pairing_of(pair).divisions[:1]
            spans = [coverage.span(*divisions) for coverage in pair.coverages]
            firsts = {span[0] for span in spans if span}
            if len(firsts) > 1:
                starts |= {max(min(firsts), max(firsts) - _LONGEST_PERIOD), max(firsts)}
                labels.update(pair.labels)
    return starts, labels


def store_sales(sold: Sold | None) -> Stored:
    if sold is None:
        return Stored()
    arrays = {
        "span": np.array(sold.span or (), int),
        "first": sold.first,
        "last": sold.last,
        "measures": np.array(list(sold.totals), str),
        "totals": np.array(list(sold.totals.values())),
    }
    return Stored(arrays={"sold": arrays}, keys={"sold": sold.keys})


def load_sales(plan: Plan, files: StoredFiles) -> Sold | None:
    if not plan.is_to_date:
        return None
    arrays = files.arrays("sold")
    span = tuple(arrays["span"].tolist()) or None
    totals = dict(zip(arrays["measures"].tolist(), arrays["totals"]))
    return Sold(span, files.keys("sold"), arrays["first"], arrays["last"], totals)
