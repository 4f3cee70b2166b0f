"""Finds what the rows of a period that has begun have sold so far, for their quantiles."""

from reconciliation.compute.arrays.keys import Keys
from reconciliation.compute.workers import Workers
from reconciliation.data.actuals.row_keys import RowHasher
from reconciliation.data.measures import tables_like_actuals
from reconciliation.data.successors import Successors
from reconciliation.errors import Refused
from reconciliation.learning.archive import Archive
from reconciliation.model.model import Model
from reconciliation.output.sales_floor import SalesFloor
from reconciliation.plan.quantities import over_time_of_actuals


def sales_floors(model: Model, archive: Archive, workers: Workers) -> dict[str, SalesFloor]:
    """Only under `to_date` is such a row known to include the days gone."""
    if model.sold is None or model.sold.span is None or over_time_of_actuals(model.plan) != "sum":
        return {}
    last_day, floors = model.sold.span[1], {}
    for table in tables_like_actuals(model.plan):
        coverage = model.tables[table].coverage
        first, _ = coverage.days()
        has_begun = (first > 0) & (first <= last_day)
        actuals = archive.actuals((int(first[has_begun].min()), last_day)) if has_begun.any() else None
        if actuals is None:
            continue
        labels = coverage.layout.series_columns
        try:
            sold = actuals.sales(actuals.hasher(coverage, labels), workers)
        except Refused:  # the actuals cannot tell what each row has sold
            continue
        by_class = RowHasher.of_forecasts(coverage, labels, Successors()).by_class
        floors[table] = SalesFloor(has_begun, Keys(dict(by_class), coverage.size), sold)
    return floors
