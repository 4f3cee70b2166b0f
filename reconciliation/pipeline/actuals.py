"""The actuals that a run reads: those before its snapshot to learn from, and those of its horizon to draw."""

import datetime as dt
from dataclasses import replace

from reconciliation.data.actuals.loading import actuals_between, all_actuals, charted_columns, columns_for, pull_actuals
from reconciliation.data.actuals.reading import ActualsReader, Request
from reconciliation.data.actuals.sales import Actuals
from reconciliation.data.inputs import Workspace
from reconciliation.data.periods.spans import Span
from reconciliation.model.model import Model
from reconciliation.pipeline.work import Work
from reconciliation.review.problem import ACTUALS_REVIEW
from reconciliation.storage.cache import Cache

_MOST_CHARTED_LABELS = 1000  # the charts show no column in more detail than this


def past_actuals(work: Work, model: Model, days: Span) -> Actuals | None:
    """Load the actuals of some days, with the catalogs that past snapshots had."""
    run, inputs = work.run, work.inputs
    columns = columns_for(run.plan, inputs, model.coverages.values())
    request = Request(columns, snapshots=run.history, review=ACTUALS_REVIEW)
    reader = ActualsReader(run.plan, inputs, request, run.cache, work.workspace)
    return actuals_between(reader, days)


def charted_actuals(work: Work, model: Model) -> Actuals | None:
    """Load the actuals from the tables' first day on, whether or not the result depends on them."""
    run, inputs, coverages = work.run, work.inputs, model.coverages.values()
    if run.plan.actuals is None:
        return None
    scratch = run.folder / "actuals"
    cache = run.cache if inputs.actuals else Cache()
    inputs = replace(inputs, actuals=inputs.actuals or pull_actuals(run.plan, scratch, work.workers))
    request = Request(charted_columns(run.plan, inputs, coverages, _MOST_CHARTED_LABELS))
    reader = ActualsReader(run.plan, inputs, request, cache, Workspace(work.workers, scratch / "spill"))
    first_days = [span[0] for span in (coverage.span() for coverage in coverages) if span]
    if not first_days or not reader.layout.has_time:
        return all_actuals(reader)
    return actuals_between(reader, (min(first_days), dt.date.max.toordinal()))
