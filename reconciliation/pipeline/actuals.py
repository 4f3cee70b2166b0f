"""The actuals that a run reads: those before its snapshot to learn from, and those of its horizon to draw."""

import datetime as dt
from collections.abc import Mapping

from reconciliation.compute.workers import Workers
from reconciliation.data.actuals.sales import Actuals, actuals_between, all_actuals, pull_actuals, reader_for
from reconciliation.model.model import Constraints
from reconciliation.pipeline.runs import PINNED_ACTUALS, Run, lookups_among
from reconciliation.plan import GRAINS
from reconciliation.sources.parts import PinnedTable
from reconciliation.storage.memory import Memory

_MOST_CHARTED_LABELS = 1000  # the charts show no column in more detail than this


def past_actuals(
    run: Run, constraints: Constraints, sources: Mapping[str, PinnedTable], workers: Workers, first: int
) -> Actuals | None:
    source, days = sources[PINNED_ACTUALS], (first, (run.snapshot or dt.date.min).toordinal() - 1)
    reader = reader_for(run.plan, source, constraints.coverages.values(), lookups_among(sources), workers)
    return actuals_between(reader, source, days, run.folder / "spill", run.memory)


def charted_actuals(
    run: Run, constraints: Constraints, sources: Mapping[str, PinnedTable], workers: Workers
) -> Actuals | None:
    scratch, coverages = run.folder / "actuals", constraints.coverages.values()
    source = sources.get(PINNED_ACTUALS) or pull_actuals(run.plan, scratch, workers)
    reader = reader_for(run.plan, source, coverages, lookups_among(sources), workers, _MOST_CHARTED_LABELS)
    spans = [span for coverage in coverages if (span := coverage.span())]
    if not spans or not set(GRAINS).intersection(reader.layout.dimensions):
        return all_actuals(reader, source, scratch / "spill")
    days = min(first for first, _ in spans), dt.date.max.toordinal()
    memory = run.memory if PINNED_ACTUALS in sources else Memory()
    return actuals_between(reader, source, days, scratch / "spill", memory)
