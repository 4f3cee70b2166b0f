"""Past snapshots, read once and then solved under any weights. Nothing here touches a release."""

import datetime as dt
import logging
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from reconciliation.backtests.scoring import ScoredTable, score_tables, scored_table
from reconciliation.backtests.snapshots import as_of
from reconciliation.compute.cluster import workers_for
from reconciliation.compute.workers import Workers
from reconciliation.data.actuals.demand import Demand
from reconciliation.data.actuals.labels import refuse_misspelt
from reconciliation.data.actuals.loading import all_actuals, columns_for, pull_actuals
from reconciliation.data.actuals.periods import check_actuals_filter
from reconciliation.data.actuals.reading import ActualsReader, Request
from reconciliation.data.inputs import Inputs, Workspace
from reconciliation.data.margins import Sweeping
from reconciliation.errors import Refused
from reconciliation.learning.archive import Archive, Listings, OpenedSnapshot
from reconciliation.learning.learn import learn
from reconciliation.limits import Limits
from reconciliation.model.objective.importance import Importance
from reconciliation.model.objective.objective import Objective
from reconciliation.model.prepared import Prepared
from reconciliation.pipeline.preparing import prepare
from reconciliation.pipeline.pulling import pull_unnoted
from reconciliation.pipeline.runs import Run, open_run
from reconciliation.plan import File, Plan
from reconciliation.plan.inputs import input_files, lookup_input
from reconciliation.plan.running import Output
from reconciliation.remarks import Remarks
from reconciliation.review.problem import ACTUALS_REVIEW
from reconciliation.solvers.passes.solving import find_answer
from reconciliation.sources import delivery
from reconciliation.sources.folders.listing import Listing
from reconciliation.sources.parts import PinnedTable
from reconciliation.storage import Location
from reconciliation.storage.cache import Cache
from reconciliation.storage.copies import local_copies
from reconciliation.storage.documents import digest
from reconciliation.text import listed

log = logging.getLogger("reconciliation")
_MOST_KEPT_CLASSES = 500_000
_TINY_BYTES = 2**18


@dataclass
class Replay:
    """One snapshot under one weighting."""

    replayer: "Replayer"
    run: Run

    @cached_property
    def prepared(self) -> Prepared:
        replayer = self.replayer
        sweeping = Sweeping.of(self.run.plan, self.run.limits) if replayer.may_sweep else Sweeping()
        today = replayer.prepare(self.run, sweeping).prepared
        today = replace(today, inputs=replace(today.inputs, actuals=replayer.pinned_actuals(self.run.plan)))

        def open_past(plan: Plan, date: dt.date) -> AbstractContextManager[OpenedSnapshot]:
            past = Run(self.run.folder, plan, date, {}, self.run.history[date], limits=self.run.limits)
            return nullcontext(replayer.prepare(past, sweeping.as_in(today.model.layouts)))

        archive = Archive(self.run.history, replayer.cache, open_past, lambda _: replayer.demand(today).actuals)
        return learn(today, archive, replayer.workspace).prepared

    def scored_tables(self, until: dt.date | None = None) -> dict[str, ScoredTable]:
        """Put each table beside its actuals. The replayer notes why any cannot be."""
        model, demand, workers = self.prepared.model, self.replayer.demand(self.prepared), self.replayer.workers
        scored = {}
        for name, table in model.tables.items():
            try:
                scored[name] = scored_table(model, name, demand, until)
            except Refused as reason:
                self.replayer.unscored[name] = str(reason)
                continue
            pinned = self.prepared.inputs.tables[name]
            refuse_misspelt(table.coverage, pinned, table.layout.series_columns, demand.actuals, workers)
        return scored

    def scores(self, plan: Plan) -> Any:
        """Solve with the importances and the method of `plan`, and score. Give None if nothing can be scored."""
        scored = self.scored_tables()
        if not scored:
            return None
        workspace = self.replayer.workspace
        prepared = _under(plan, self.prepared).adjusted([Importance.of(plan)], workspace)
        scores = score_tables(prepared, scored, find_answer(prepared, workspace), workspace.workers)
        self.run.check_inputs()
        return scores


class Replayer:
    """Opens past snapshots, and keeps what they have in common: the actuals, the listings, and some models."""

    def __init__(self, scratch: Location, workers: Workers, may_sweep: bool) -> None:
        self.may_sweep = may_sweep
        self.workers, self.workspace, self.cache = workers, Workspace(workers, scratch / "spill"), Cache()
        self.unscored: dict[str, str] = {}  # by table, the reason
        self._scratch = scratch
        self._pinned_actuals: PinnedTable | None = None
        self._demand: Demand | None = None
        self._prepared: dict[str, OpenedSnapshot] = {}
        self._sweepings: dict[str, Sweeping] = {}  # under which those were prepared
        self._listings: dict[tuple[str, dt.date | None], Listing] = {}

    def open(self, plan: Plan, snapshot: dt.date | None) -> Replay:
        plan = as_of(plan, snapshot).model_copy(update={"output": Output()})
        return Replay(
            self,
            open_run(
                plan,
                self._scratch,
                snapshot,
                is_recorded=False,
                listing_of=self._listing_of,
                limits=self.workers.limits,
            ),
        )

    def why_nothing_is_scored(self) -> str:
        return f"nothing can be scored ({listed(set(self.unscored.values()), 3, None, '; ')})"

    def _listing_of(self, plan: Plan, file: File, date: dt.date | None) -> Listing:
        if (file.path, date) not in self._listings:
            self._listings[file.path, date] = delivery.listing_of(plan, file, date)
        return self._listings[file.path, date]

    def prepare(self, run: Run, sweeping: Sweeping) -> OpenedSnapshot:
        """Build a snapshot's constraints once. For another weighting, its rows are only summed up again."""
        key = digest([str(run.snapshot), run.plan.identity_apart_from_weights()])
        if key in self._prepared and self._sweepings[key] != sweeping:
            tables = self._prepared[key].prepared.inputs.tables.values()
            if any(table.rows > run.limits.unswept_classes for table in tables):
                del self._prepared[key]
        if key not in self._prepared:
            self._prepared[key] = self._read(run, sweeping, self._scratch / "runs" / key)
            self._sweepings[key] = sweeping
            self._forget_oldest()
        prepared, warnings = self._prepared[key]
        adjustments = Objective.of(run.plan).adjustments
        return OpenedSnapshot(_under(run.plan, prepared).adjusted(adjustments, self.workspace), warnings)

    def _read(self, run: Run, sweeping: Sweeping, folder: Location) -> OpenedSnapshot:
        plan, pinned = run.plan, dict(run.handover.pinned)
        # Learning takes the replayer's own actuals, so only constraints can need them pinned.
        unlearned = plan.model_copy(update={"weighting": "relative"})
        for name in input_files(unlearned):
            if name not in pinned:
                pinned[name] = pull_unnoted(replace(run, folder=folder), name, self.workers)
        inputs = Inputs.of(plan, pinned)
        prepared, remarks = prepare(plan, run.snapshot, inputs, self.workspace, sweeping)
        run.check_inputs()
        tables = {name: table.loaded_if_tiny() for name, table in inputs.tables.items()}
        return OpenedSnapshot(replace(prepared, inputs=replace(inputs, tables=tables)), remarks.warnings)

    def _forget_oldest(self) -> None:
        """The newest stays, whatever its size."""
        while (
            sum(kept.prepared.model.columns.width for kept in list(self._prepared.values())[:-1]) > _MOST_KEPT_CLASSES
        ):
            del self._prepared[next(iter(self._prepared))]

    def pinned_actuals(self, plan: Plan) -> PinnedTable:
        if self._pinned_actuals is None:
            self._pinned_actuals = pull_actuals(plan, self._scratch / "actuals", self.workers)
        return self._pinned_actuals

    def demand(self, prepared: Prepared) -> Demand:
        """Load all actuals once, at the grain of the first snapshot that asks."""
        if self._demand is None:
            plan, inputs = prepared.model.plan, prepared.inputs
            remarks = Remarks(plan.validation.accept)
            remarks.add(check_actuals_filter(plan, inputs.actuals, self.cache, self.workers))
            remarks.refuse_if_any()
            columns = columns_for(plan, inputs, prepared.model.coverages.values())
            request = Request(columns, snapshots=self._lookups_by_snapshot(plan), review=ACTUALS_REVIEW)
            actuals = all_actuals(ActualsReader(plan, inputs, request, self.cache, self.workspace))
            remarks.add(actuals.warnings)
            for warning in remarks.warnings:
                log.warning("%s", warning.text)
            self._demand = Demand(plan, actuals, self.workers)
        return self._demand

    def _lookups_by_snapshot(self, plan: Plan) -> dict[dt.date, Listings]:
        by_snapshot: dict[dt.date, Listings] = {}
        for date in delivery.snapshot_dates(plan):
            with suppress(Refused):
                listings = [self._listing_of(plan, lookup, date) for lookup in plan.lookups]
                by_snapshot[date] = {lookup_input(number): listing for number, listing in enumerate(listings)}
        return by_snapshot


def _under(plan: Plan, prepared: Prepared) -> Prepared:
    return replace(prepared, model=replace(prepared.model, plan=plan))


@contextmanager
def replayer_of(plan: Plan, out: Location, limits: Limits, may_sweep: bool) -> Iterator[Replayer]:
    """Make a replayer, with a scratch folder that is removed afterwards."""
    if plan.actuals is None:
        raise Refused("The plan names no actuals to score against. Add `actuals: {path: ...}`.")
    scratch = out / "runs" / f"scoring-{uuid.uuid4().hex}"
    try:
        with workers_for(plan.compute, limits) as workers, local_copies():
            yield Replayer(scratch, Workers(1, limits) if _is_tiny(plan) else workers, may_sweep)
    finally:
        scratch.delete()


def _is_tiny(plan: Plan) -> bool:
    """Then threads would spend longer waiting for each other than working."""
    date = max(delivery.snapshot_dates(plan), default=None)
    files = [entry for table in plan.tables.values() for entry in delivery.listing_of(plan, table, date).entries]
    return not delivery.missing_tables(plan, date) and sum(entry.size for entry in files) < _TINY_BYTES
