"""Past snapshots, read once and then solved under any weights. Nothing here touches a release."""

import datetime as dt
import logging
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

from reconciliation.backtests.scoring import Matching, matching, score_tables
from reconciliation.compute.cluster import workers_for
from reconciliation.compute.workers import Workers
from reconciliation.data.actuals.labels import refuse_misspelt
from reconciliation.data.actuals.sales import Actuals, all_actuals, pull_actuals, reader_for
from reconciliation.data.laying_out import set_weights
from reconciliation.data.scanner import Scanner
from reconciliation.data.survey import bin_again
from reconciliation.errors import ReconcileError, Refused
from reconciliation.pipeline import inputs
from reconciliation.pipeline.past_snapshots import Derived, School, learn
from reconciliation.pipeline.runs import PINNED_ACTUALS, Run, lookups_among, open_run
from reconciliation.plan import File, Plan
from reconciliation.plan.model import Output
from reconciliation.solvers.passes.solving import find_answer
from reconciliation.sources import delivery
from reconciliation.sources.folders.listing import Listing
from reconciliation.storage import Location
from reconciliation.storage.copies import local_copies
from reconciliation.storage.documents import digest
from reconciliation.storage.memory import Memory
from reconciliation.text import listed

log = logging.getLogger("reconciliation")
_MOST_KEPT_CLASSES = 500_000
_TINY_BYTES = 2**18


def usable_snapshots(
    plan: Plan, asked: list[dt.date] | None, start: dt.date | None = None, end: dt.date | None = None
) -> tuple[list[dt.date | None], dict[dt.date | None, str]]:
    """The complete snapshots among those asked for or found, and why each other one is skipped."""
    if not delivery.is_dated(plan):
        if start or end:
            raise Refused("The plan's paths have no {snapshot}, so there are no dates to choose from.")
        return [None], {}
    found = sorted(set(asked)) if asked else _with_gaps(delivery.snapshot_dates(plan))
    dates = [date for date in found if (start or date) <= date <= (end or date)]
    if found and not dates:
        raise Refused(f"No snapshot lies between those dates. They run from {found[0]} to {found[-1]}.")
    skipped: dict[dt.date | None, str] = {}
    for date in dates:
        if missing := delivery.missing_tables(plan, date):
            skipped[date] = (
                "there is no snapshot" if len(missing) == len(plan.tables) else f"it lacks {listed(missing)}"
            )
            log.info("Skipped %s: %s.", date, skipped[date])
    return [date for date in dates if date not in skipped], skipped


def _with_gaps(dates: list[dt.date]) -> list[dt.date]:
    """With the dates that are missing, if snapshots come every day or every so many weeks."""
    gaps = [(second - first).days for first, second in pairwise(dates)]
    step = min(gaps, default=0)
    if not gaps or step not in (1, 7, 14) or any(gap % step for gap in gaps):
        return dates
    every = (dates[0] + dt.timedelta(days) for days in range(0, sum(gaps) + 1, step))
    weekdays = {date.weekday() for date in dates}
    return [date for date in every if date.weekday() in weekdays]


def as_of(plan: Plan, snapshot: dt.date | None) -> Plan:
    """An override without dates speaks of today's plan, and would leak hindsight into the past."""
    dated = [override for override in plan.overrides if override.snapshots and override.applies(snapshot)]
    return plan.model_copy(update={"overrides": dated})


@dataclass
class Replay:
    """One snapshot under one weighting."""

    history: "History"
    run: Run

    @cached_property
    def derived(self) -> Derived:
        derived, history = self.history.derive(self.run), self.history
        school = School(history.memory, history.derive, lambda _: history.actuals(derived), history.workers)
        learn(self.run, derived, school, None)
        return derived

    def matchings(self, until: dt.date | None = None) -> dict[str, Matching]:
        constraints, _, sources = self.derived
        actuals, workers, found = self.history.actuals(self.derived), self.history.workers, {}
        for table, coverage in constraints.coverages.items():
            try:
                found[table] = matching(constraints, table, actuals, until, workers)
            except Refused as reason:
                self.history.unscored[table] = str(reason)
                continue
            refuse_misspelt(coverage, sources[table], coverage.layout.series_columns, actuals, workers)
        return found

    def scores(self, plan: Plan) -> Any:
        """Solve exactly, with the importance and method of `plan`, and score. None if nothing can be scored."""
        if not (matchings := self.matchings()):
            return None
        (constraints, bins, sources), workers = self.derived, self.history.workers
        layouts = {
            name: layout.model_copy(update={"importance": plan.tables[name].importance})
            if isinstance(layout.importance, float)
            else layout
            for name, layout in constraints.layouts.items()
        }
        weighed = constraints.under(plan, layouts)
        answer = find_answer(weighed, sources, lambda: bins, workers)
        parts = {table: answer.with_given(sources[table].parts()) for table in matchings}
        scores = score_tables(weighed, matchings, answer.claim.dual.shadow_price, parts, self.run.snapshot, workers)
        self.run.check_inputs()
        return scores


class History:
    def __init__(self, scratch: Location, workers: Workers) -> None:
        self.workers, self.memory, self._scratch = workers, Memory(), scratch
        self.unscored: dict[str, str] = {}
        self._actuals: Actuals | None = None
        self._derived: dict[str, Derived] = {}
        self._listings: dict[tuple[str, dt.date | None], Listing] = {}

    def open(self, plan: Plan, snapshot: dt.date | None) -> Replay:
        plan = as_of(plan, snapshot).model_copy(update={"output": Output()})
        return Replay(self, open_run(plan, self._scratch, snapshot, is_recorded=False, listing_of=self._listing_of))

    def _listing_of(self, plan: Plan, file: File, date: dt.date | None) -> Listing:
        if (file.path, date) not in self._listings:
            self._listings[file.path, date] = delivery.listing_of(plan, file, date)
        return self._listings[file.path, date]

    def derive(self, run: Run) -> Derived:
        """A snapshot's ties are derived once, and its rows are only binned again for another weighting."""
        plan = run.plan
        if (key := digest([str(run.snapshot), _ties_shape(plan)])) not in self._derived:
            own = run if run.handover.sources else replace(run, folder=self._scratch / "runs" / key)
            wanted = (name for name in run.inputs if name != PINNED_ACTUALS or plan.is_to_date)
            pulled = {name: run.handover.sources.get(name) or inputs.pulled(own, name, self.workers) for name in wanted}
            derived = inputs.derive_ties(own, pulled, self.workers)
            self._derived[key] = *derived, pulled | {name: pulled[name].held_if_tiny() for name in plan.tables}
            while sum(len(one.totals) for one, _, _ in list(self._derived.values())[:-1]) > _MOST_KEPT_CLASSES:
                del self._derived[next(iter(self._derived))]
        first, bins, sources = self._derived[key]
        layouts = {name: layout.model_copy() for name, layout in first.layouts.items()}
        constraints, bins = first.under(plan, layouts), dict(bins)
        for name, layout in layouts.items():
            set_weights(layout, plan.tables[name], plan)
            if (layout.power, layout.epsilon) != (first.layouts[name].power, first.layouts[name].epsilon):
                bins[name] = bin_again(sources[name], Scanner.of(constraints, name), bins[name], self.workers, None)
        return constraints, bins, sources

    def actuals(self, derived: Derived) -> Actuals:
        if self._actuals is None:
            constraints, _, sources = derived
            plan, scratch = constraints.plan, self._scratch / "actuals"
            source = pull_actuals(plan, scratch, self.workers)
            reader = reader_for(plan, source, constraints.coverages.values(), lookups_among(sources), self.workers)
            self._actuals = all_actuals(reader, source, scratch / "spill")
        return self._actuals


def _ties_shape(plan: Plan) -> dict[str, Any]:
    """What a plan's ties depend on."""
    if plan.all_zero == "spread":  # whose variance follows the weights
        return plan.identity()
    columns = {name: table.setting_columns for name, table in plan.tables.items()}
    weights = {"weighting": plan.is_tree_weighting and plan.weighting, "epsilon": None, "method": None}
    return plan.identity() | weights | {"tables": columns, "actuals": plan.is_to_date}


def _is_tiny(plan: Plan) -> bool:
    """Then threads would spend longer waiting for each other than working."""
    date = max(delivery.snapshot_dates(plan), default=None)
    files = [entry for table in plan.tables.values() for entry in delivery.listing_of(plan, table, date).entries]
    return not delivery.missing_tables(plan, date) and sum(entry.size for entry in files) < _TINY_BYTES


@contextmanager
def history_of(plan: Plan, out: Location) -> Iterator[History]:
    if plan.actuals is None:
        raise Refused("The plan names no actuals to score against. Add `actuals: {path: ...}`.")
    scratch = out / "runs" / f"scoring-{uuid.uuid4().hex}"
    try:
        with workers_for(plan.compute) as workers, local_copies():
            yield History(scratch, Workers(1) if _is_tiny(plan) else workers)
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
