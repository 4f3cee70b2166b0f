"""The actuals that a run reads: those before its snapshot to learn from, and those of its horizon to draw."""

import datetime as dt

from reconciliation.data.actuals.loading import actuals_between, all_actuals, pull_actuals, reader_for
from reconciliation.data.actuals.sales import Actuals
from reconciliation.data.inputs import Workspace
from reconciliation.model.model import Model
from reconciliation.pipeline.work import Work
from reconciliation.storage.cache import Cache

_MOST_CHARTED_LABELS = 1000  # the charts show no column in more detail than this


def past_actuals(work: Work, model: Model, first_day: int) -> Actuals | None:
    """Load the actuals from a day up to the eve of the snapshot."""
    run, inputs = work.run, work.inputs
    assert inputs.actuals is not None and run.snapshot is not None
    reader = reader_for(run.plan, inputs.actuals, inputs.lookups, model.coverages.values(), work.workspace)
    return actuals_between(reader, (first_day, run.snapshot.toordinal() - 1), run.cache)


def charted_actuals(work: Work, model: Model) -> Actuals | None:
    """Load the actuals from the tables' first day on, whether or not the result depends on them."""
    run, inputs, coverages = work.run, work.inputs, model.coverages.values()
    if run.plan.actuals is None:
        return None
    scratch = run.folder / "actuals"
    actuals = inputs.actuals or pull_actuals(run.plan, scratch, work.workers)
    workspace = Workspace(work.workers, scratch / "spill")
    reader = reader_for(run.plan, actuals, inputs.lookups, coverages, workspace, _MOST_CHARTED_LABELS)
    first_days = [span[0] for span in (coverage.span() for coverage in coverages) if span]
    if not first_days or not reader.layout.has_time:
        return all_actuals(reader)
    return actuals_between(reader, (min(first_days), dt.date.max.toordinal()), run.cache if inputs.actuals else Cache())
