"""Finds the best weighting and importances on the earlier snapshots, with the actuals that were known at their end."""

import datetime as dt
import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from reconciliation.compute.progress import progress_display, quietly
from reconciliation.errors import NoResult, Refused
from reconciliation.evaluation.search import Case, Cases, sample_table, search
from reconciliation.history.replay import History, naming
from reconciliation.pipeline.solving import binned_problem
from reconciliation.plan import Plan, revised

log = logging.getLogger("reconciliation")
_MOST_FITTED = 12  # snapshots, evenly spaced. Neighbours forecast mostly the same periods


@dataclass
class Fitting:
    history: History
    dates: list[dt.date]
    until: dt.date
    metric: str
    candidates: int
    tried: int = 0

    def best(self, plan: Plan, weightings: Sequence[str]) -> Plan:
        found = []
        for weighting in weightings:
            try:
                found.append(self._fitted(revised(plan, weighting=weighting), plan.weighting == weighting))
                log.info("`%s`: %s %.4g on the later fitted snapshots.", weighting, self.metric.upper(), found[-1][0])
            except NoResult:
                if weighting == plan.weighting:
                    raise
                log.info("`%s` has no solution on these snapshots.", weighting)
        if not found:
            raise NoResult("No weighting has a solution on these snapshots. Run `reconcile backtest` to see why.")
        return min(found, key=lambda one: one[0])[1]

    def _fitted(self, plan: Plan, is_current: bool) -> tuple[float, Plan]:
        """Weightings are compared on the later half, where `learned` has some history."""
        places = np.linspace(len(self.dates) - 1, 0, min(len(self.dates), _MOST_FITTED)).round().astype(int)
        dates, threads = [self.dates[at] for at in places], self.history.workers.threads
        free = [name for name, table in plan.tables.items() if isinstance(table.importance, float)]
        is_learned = plan.weighting == "learned"
        if is_learned and not is_current:  # importances were chosen for the other weighting
            plan = revised(plan, dict.fromkeys(free, 1.0))
        with progress_display.get()(f"Trying {plan.weighting}", len(dates) + self.candidates) as tick, quietly():
            cases: list[Case] = []
            later = -(-len(dates) // 2)
            for date in dates:
                if not (is_learned and len(cases) == later):
                    cases += self._case(plan, date)
                tick()
            if not cases:
                raise Refused(
                    f"No period of the snapshots before {self.until} has actuals by that day. Add earlier history."
                )
            importance = {name: layout.scale for name, layout in cases[0].constraints.layouts.items()}
            if not is_learned:
                importance, tried = search(Cases(cases, threads), importance, free, self.metric, self.candidates, tick)
            self.tried += 1 if is_learned else tried
            error = Cases(cases[:later], threads).error(importance, self.metric)
        if error == np.inf:
            raise NoResult(
                f"No candidate could be solved under `{plan.weighting}`. Run `reconcile backtest` to see why."
            )
        return error, revised(plan, {name: importance[name] for name in free})

    def _case(self, plan: Plan, date: dt.date) -> list[Case]:
        with naming(date):
            replay = self.history.open(plan, date)
            constraints, bins, sources = replay.derived
            samples = {
                table: sample_table(constraints, sources[table], match, self.history.workers)
                for table, match in replay.matchings(self.until).items()
            }
        return [Case(constraints, binned_problem(constraints, bins), samples)] if samples else []
