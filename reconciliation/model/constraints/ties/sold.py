"""Reads and stores the actuals that `to_date` needs: those between the tables' first days, up to the snapshot."""

import datetime as dt
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays.keys import Coded, Keys
from reconciliation.data.actuals.reading import ActualsReader
from reconciliation.data.coverage import Coverage
from reconciliation.data.inputs import Inputs, Workspace
from reconciliation.data.measures import Factor, tie_factors
from reconciliation.errors import Refused
from reconciliation.model.constraints.ties.pairings import pairing_of
from reconciliation.model.constraints.ties.pairs import Pair, asked_pairs
from reconciliation.model.constraints.ties.to_date import Sold
from reconciliation.model.stored import Stored, StoredFiles
from reconciliation.plan import Plan
from reconciliation.plan.inputs import ACTUALS
from reconciliation.storage.cache import Cache

_LONGEST_PERIOD_DAYS = 371  # a year of 53 weeks


class _Wanted(NamedTuple):
    """The actuals that some tie may count."""

    first_day: int
    stop_day: int  # the first that is not wanted
    labels: set[str]


def sales_so_far(
    plan: Plan, snapshot: dt.date | None, inputs: Inputs, coverages: Mapping[str, Coverage], workspace: Workspace
) -> Sold | None:
    """Sum the actuals by the labels of the ties that can have a begun period. Without `to_date`, give None."""
    if not (plan.is_to_date and inputs.actuals):
        return None
    wanted = _wanted_actuals(plan, coverages)
    factors = [factor for table in plan.tables for factor in tie_factors(plan, table)]
    reader = ActualsReader(plan, inputs.actuals, inputs.lookups, wanted.labels, workspace, factors)
    periods = reader.periods((snapshot or dt.date.max).toordinal(), Cache())
    is_wanted = periods.is_known & (periods.last >= wanted.first_day) & (periods.first < wanted.stop_day)
    own_factor = reader.layout.measures.own_factor
    measures = {factor.measure(ACTUALS): own_factor.times(Factor(1.0, factor.columns)) for factor in reader.factors}
    if not is_wanted.any():
        # The columns are kept, since a tie must tell "nothing was sold" from "the actuals lack this column".
        no_labels = Coded(np.zeros(0, np.int32), pa.array([], pa.string()))
        keys = Keys(dict.fromkeys(sorted(wanted.labels.intersection(reader.layout.labels)), no_labels), 0)
        return Sold(periods.span, keys, periods.first[:0], periods.last[:0], dict.fromkeys(measures, np.zeros(0)))
    survey = reader.survey(periods.extract(inputs.actuals, is_wanted))
    coverage = reader.coverage(survey.keys)
    keys = Keys({key: column for key, column in coverage.labels.items() if key in wanted.labels}, coverage.size)
    first_days, last_days = coverage.days()
    totals = {measure: factor.applied(ACTUALS, survey.totals_by_measure) for measure, factor in measures.items()}
    return Sold(periods.span, keys, first_days, last_days, totals)


def _wanted_actuals(plan: Plan, coverages: Mapping[str, Coverage]) -> _Wanted:
    """Collect the days and the labels of all pairs whose tables begin on different days.

    If months begin on 1 March and days on 11 March, their tie may count the sales from 1 to 10 March.
    """
    days: list[int] = []
    labels: set[str] = set()
    for pair in asked_pairs(plan, coverages):
        first_days = _first_days(pair)
        if len(first_days) < 2:
            continue
        earlier, later = sorted(first_days)
        days += [max(earlier, later - _LONGEST_PERIOD_DAYS), later]
        labels.update(pair.labels)
    return _Wanted(min(days, default=0), max(days, default=0), labels)


def _first_days(pair: Pair) -> set[int]:
    try:
        divisions = pairing_of(pair).divisions
    except Refused:  # building the ties says why
        return set()
    spans = [coverage.span(divisions[0] if divisions else None) for coverage in pair.coverages]
    return {span[0] for span in spans if span}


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
