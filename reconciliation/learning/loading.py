"""Loads past snapshots: from the cache, or else from their files."""

import datetime as dt
import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.data.inputs import Workspace
from reconciliation.data.lookups.versions import lookup_versions
from reconciliation.errors import NoResult, Refused
from reconciliation.learning.archive import Archive, is_dated, stamp_of
from reconciliation.learning.learn import learn
from reconciliation.learning.sampling import SampledRows, Sampling, sample_rows
from reconciliation.learning.snapshots import SnapshotClasses, snapshot_classes
from reconciliation.learning.tied_classes import tables_with_several_series, tied_classes
from reconciliation.model.model import Model
from reconciliation.model.objective.weighting import POWER_AND_EPSILON
from reconciliation.model.prepared import Prepared
from reconciliation.plan import Plan
from reconciliation.plan.inputs import lookup_input
from reconciliation.plan.running import Output
from reconciliation.remarks import ReviewWarning
from reconciliation.solvers.passes.solving import find_answer
from reconciliation.storage import Changed
from reconciliation.storage.cache import Arrays, Cache
from reconciliation.storage.documents import digest
from reconciliation.version import __version__

_DOUBTS = ("aggregate_rows", "alternatives", "gaps", "periods", "totals_apart")  # the kinds of warning that count


class UnusableSnapshot(Exception):
    """Nothing can be learned from a past snapshot. That does not stop today's run."""


@dataclass(frozen=True, eq=False)
class PastSnapshot:
    """An earlier snapshot's classes. What else is worked out from it is cached under its identity."""

    date: dt.date
    classes: SnapshotClasses
    cache: Cache
    identity: str
    read_rows: Callable[[], Arrays]
    warnings: list[ReviewWarning]  # that cast doubt on its numbers
    kept: Ints | None = None  # which of all its classes `classes` are, if it has been thinned

    def thinned(self, most_classes: int) -> "PastSnapshot":
        classes, kept = self.classes.thinned(most_classes)
        return replace(self, classes=classes, kept=kept)

    def rows(self) -> SampledRows:
        arrays = self.cache.recall(f"{self.date}/rows", self.identity, self.read_rows)
        if self.kept is None:
            return SampledRows(**arrays)
        is_kept = np.isin(arrays["owner"], self.kept)
        rows = SampledRows(**{name: column[is_kept] for name, column in arrays.items()})
        return replace(rows, owner=np.searchsorted(self.kept, rows.owner))

    def replayed(self, known_errors: str, replay: Callable[[], Floats]) -> Floats:
        """Give each candidate's totals. `known_errors` is a digest of the errors that were known on its day."""
        identity = self.identity + known_errors
        return self.cache.recall(f"{self.date}/replay", identity, lambda: {"totals": replay()})["totals"]


class PastSnapshotLoader:
    def __init__(self, today: Prepared, archive: Archive, sampling: Sampling, workspace: Workspace) -> None:
        self._today, self._archive, self._sampling = today.model, archive, sampling
        self._workspace = Workspace(workspace.workers, workspace.spill)  # the class cache is today's alone
        plan, lookups = today.model.plan, today.model.lookups
        self._needs_rows = bool(plan.output.quantiles or tables_with_several_series(today))
        self._undated = [number for number, lookup in enumerate(plan.lookups) if not is_dated(lookup)]
        catalogs = {number: catalog for number, catalog in lookups.catalogs.items() if number in self._undated}
        versions = lookup_versions(today.inputs.lookups, catalogs, lookups.calendars, archive.cache)
        self._lookup_versions = {lookup_input(number): versions[number] for number in self._undated}
        self._plans: dict[tuple[str, ...], tuple[Plan, str]] = {}

    def load(self, date: dt.date) -> PastSnapshot:
        """Read an earlier snapshot, or raise `UnusableSnapshot`.

        The cache knows it under two identities. The exact one covers all its files. The lasting one has the lookups'
        versions in place of their files, and so survives a catalog that gains keys.
        """
        cache, listings = self._archive.cache, self._archive.listings[date]
        plan, plan_digest = self._plan_for(tuple(listings))
        dated = {name: listing for name, listing in listings.items() if name not in self._lookup_versions}
        lasting = digest([plan_digest, stamp_of(dated), self._lookup_versions])
        exact = digest([plan_digest, stamp_of(listings)])
        arrays = cache.find(f"{date}/classes", lasting, exact)
        if arrays is None:
            arrays, rows = self._read(plan, date, self._needs_rows)
            identity = lasting if arrays.get("is_lasting") else exact
            cache.keep(f"{date}/classes", identity, arrays)
            if rows:
                cache.keep(f"{date}/rows", identity, rows)
        if "refused" in arrays:
            raise UnusableSnapshot(json.loads(str(arrays["refused"])))
        identity = lasting if arrays["is_lasting"] else exact
        warnings = [ReviewWarning(**warning) for warning in json.loads(str(arrays["warnings"]))]
        if warnings and plan.validation.warnings == "refuse":
            raise UnusableSnapshot(f"It draws a `{warnings[0].kind}` warning: {warnings[0].text}")
        classes = SnapshotClasses.from_arrays(arrays)
        return PastSnapshot(date, classes, cache, identity, lambda: self._read(plan, date, with_rows=True)[1], warnings)

    def _plan_for(self, inputs: tuple[str, ...]) -> tuple[Plan, str]:
        """Give the plan for a snapshot with these inputs, and a digest of all in it that the classes depend on."""
        if inputs not in self._plans:
            plan = _teams_plan(self._today.plan, inputs)
            settings = {key: value for key, value in plan.identity().items() if key not in ("name", "validation")}
            from_today = [list(self._today.tables), self._today.tables_of_cells, self._sampling.digest()]
            self._plans[inputs] = plan, digest([__version__, settings, plan.validation.accept, from_today])
        return self._plans[inputs]

    def _read(self, plan: Plan, date: dt.date, with_rows: bool) -> tuple[Arrays, Arrays]:
        """Give its classes and its sampled rows, for the cache. A refusal is cached too, so as not to read it again."""
        try:
            with self._archive.open(plan, date) as (past, warnings):
                rows = vars(self._sampled(past)) if with_rows else {}
                tables, limits = list(self._today.tables), self._workspace.limits
                classes = snapshot_classes(past.model, tied_classes(past), tables, self._sampling.successors, limits)
                doubts = json.dumps([warning.model_dump() for warning in warnings if warning.kind in _DOUBTS])
                is_lasting = self._looks_up_no_more_than_today(past.model)
                return classes.to_arrays() | {"is_lasting": is_lasting, "warnings": doubts}, rows
        except Changed:
            raise
        except (Refused, NoResult) as reason:
            return {"refused": json.dumps(str(reason).partition("\n")[0])}, {}

    def _looks_up_no_more_than_today(self, past: Model) -> bool:
        """A lookup's version follows only the columns that today's tables look up."""

        def looked_up(model: Model) -> set[tuple[int, str]]:
            catalogs = {
                number: catalog for number, catalog in model.lookups.catalogs.items() if number in self._undated
            }
            return {(number, column) for number, catalog in catalogs.items() for column in catalog.supplied.columns}

        has_same_calendars = past.lookups.calendars.keys() <= self._today.lookups.calendars.keys()
        return has_same_calendars and looked_up(past) <= looked_up(self._today)

    def _sampled(self, past: Prepared) -> SampledRows:
        """Under `learned` the replays stand for the plan of that day. Under any other weighting it is solved."""
        prices = {}
        if self._today.plan.weighting != "learned":
            past = learn(past, self._archive, self._workspace).prepared
            prices = past.model.row_prices(find_answer(past, self._workspace).dual.shadow_price)
        return sample_rows(past, prices, self._sampling, self._workspace.workers)


def _teams_plan(plan: Plan, inputs: tuple[str, ...]) -> Plan:
    """Keep the teams' forecasts and their ties alone. Overrides, rules and sales so far are not the teams' errors."""
    tables = {name: table for name, table in plan.tables.items() if name in inputs}
    changes: dict[str, Any] = {"listed_overrides": [], "rules": [], "actuals": None}
    changes |= {"output": Output(), "method": "newton"}
    for term in (term for rule in plan.rules for term in rule.terms if term.table in tables):
        if isinstance(term.factor, str):  # which is still no label
            tables[term.table] = tables[term.table].model_copy(
                update={"ignore": [*tables[term.table].ignore, term.factor]}
            )
    if plan.weighting == "learned":
        changes |= {"weighting": "proportional", "epsilon": POWER_AND_EPSILON["learned"][1]}
        for name, table in tables.items():
            if isinstance(table.importance, float):  # so that tuning it does not empty the cache
                tables[name] = table.model_copy(update={"importance": 1.0})
    ties = plan.agree and [tie for tie in plan.agree if tables.keys() >= set(tie.tables)]
    return plan.model_copy(update=changes | {"tables": tables, "agree": ties})
