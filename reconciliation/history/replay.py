"""Past snapshots, read once and then solved under any weights. Nothing here touches a release."""

import datetime as dt
import logging
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd

from reconciliation.compute.workers import Workers, workers_for
from reconciliation.constraints.model import Constraints
from reconciliation.errors import ReconcileError, Refused
from reconciliation.evaluation.actuals import Actuals, load_actuals
from reconciliation.evaluation.scoring import Matching, matching, score_table
from reconciliation.passes.survey import Binned
from reconciliation.pipeline import inputs
from reconciliation.pipeline.runs import Run, open_run
from reconciliation.pipeline.solving import find_answer
from reconciliation.plan import Plan
from reconciliation.storage import Location
from reconciliation.tables import delivery
from reconciliation.tables.source import Source
from reconciliation.text import listed

log = logging.getLogger("reconciliation")


def usable_snapshots(plan: Plan, asked: list[dt.date] | None) -> tuple[list[dt.date | None], dict[dt.date | None, str]]:
    """The complete snapshots among those asked for or found, and why each other week is skipped."""
    if not delivery.is_dated(plan):
        return [None], {}
    dates = sorted(set(asked or delivery.snapshot_dates(plan)))
    if not asked:
        gaps = [(first, (second - first).days // 7) for first, second in zip(dates, dates[1:])]
        dates = sorted({*dates, *(first + dt.timedelta(weeks=n) for first, weeks in gaps for n in range(1, weeks))})
    skipped: dict[dt.date | None, str] = {}
    for date in dates:
        if missing := delivery.missing_tables(plan, date):
            skipped[date] = (
                "there is no snapshot" if len(missing) == len(plan.tables) else f"it lacks {listed(missing)}"
            )
            log.info("Skipped %s: %s.", date, skipped[date])
    return [date for date in dates if date not in skipped], skipped


def as_of(plan: Plan, snapshot: dt.date | None) -> Plan:
    """An override without dates speaks of today's plan, and would leak hindsight into the past."""
    dated = [override for override in plan.overrides if override.snapshots and override.applies(snapshot)]
    return plan.model_copy(update={"overrides": dated})


@dataclass
class Replay:
    """One snapshot under one weighting."""

    history: "History"
    run: Run
    sources: dict[str, Source]

    @cached_property
    def derived(self) -> tuple[Constraints, dict[str, Binned]]:
        return inputs.derive(self.run, self.sources, self.history.workers)

    def matchings(self, until: dt.date | None = None) -> dict[str, Matching]:
        actuals, found = self.history.actuals(self), {}
        for table in self.run.plan.tables:
            try:
                found[table] = matching(self.derived[0], table, actuals, until, self.history.workers)
            except Refused as reason:
                self.history.unscored[table] = str(reason)
        return found

    def scores(self, plan: Plan) -> Any:
        """Solve exactly, with the importance and method of `plan`, and score. None if nothing can be scored."""
        if not (matchings := self.matchings()):
            return None
        (constraints, bins), workers = self.derived, self.history.workers
        layouts = {
            name: layout.model_copy(update={"importance": plan.tables[name].importance})
            if isinstance(layout.importance, float)
            else layout
            for name, layout in constraints.layouts.items()
        }
        weighed = replace(
            constraints, plan=plan, description=constraints.description.model_copy(update={"layouts": layouts})
        )
        weighed.coverages, weighed.indexes = constraints.coverages, constraints.indexes
        answer, frames = find_answer(weighed, self.sources, lambda: bins, workers), []
        for table, match in matchings.items():
            parts = answer.with_given(self.sources[table].parts())
            frames.append(
                score_table(weighed, table, match, answer.claim.dual.shadow_price, parts, self.run.snapshot, workers)
            )
        self.run.check_inputs()
        scores = pd.concat(frames, ignore_index=True)
        whole = scores[scores["level"] == "table"]
        for table in whole["table"][whole["actual"] == 0].unique():
            log.warning("No actual matches a row of %s. Check that both spell their labels alike.", table)
        return scores


class History:
    def __init__(self, scratch: Location, workers: Workers) -> None:
        self.workers, self._scratch = workers, scratch
        self.unscored: dict[str, str] = {}
        self._actuals: Actuals | None = None

    def open(self, plan: Plan, snapshot: dt.date | None) -> Replay:
        run = open_run(as_of(plan, snapshot), self._scratch, snapshot)
        return Replay(self, run, inputs.pull_all(run, self.workers))

    def actuals(self, replay: Replay) -> Actuals:
        if self._actuals is None:
            coverages, lookups = replay.derived[0].coverages.values(), inputs.lookups_among(replay.run, replay.sources)
            self._actuals = load_actuals(replay.run.plan, coverages, lookups, self._scratch / "actuals", self.workers)
        return self._actuals


@contextmanager
def history_of(plan: Plan, out: Location) -> Iterator[History]:
    if plan.actuals is None:
        raise Refused("The plan names no actuals to score against. Add `actuals: {path: ...}`.")
    scratch = out / "runs" / f"scoring-{uuid.uuid4().hex}"
    try:
        with workers_for(plan.compute) as workers:
            yield History(scratch, workers)
    finally:
        scratch.delete()


@contextmanager
def naming(snapshot: dt.date | None) -> Iterator[None]:
    """Say in which snapshot a failure lies."""
    try:
        yield
    except ReconcileError as error:
        error.args = (f"Snapshot {snapshot}: {error}" if snapshot else str(error),)
        raise
