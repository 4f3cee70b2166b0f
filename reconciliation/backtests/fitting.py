"""Finds the best rule and importances on the earlier snapshots, with the actuals that were known at their end."""

import datetime as dt
import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from reconciliation.backtests.replay import History, naming
from reconciliation.backtests.search import Case, Cases, sample_table, search
from reconciliation.compute.progress import progress_display, quietly
from reconciliation.errors import NoResult, Refused
from reconciliation.plan import Plan, revised
from reconciliation.solvers.passes.solving import binned_problem

log = logging.getLogger("reconciliation")
_MOST_FITTED = 8  # snapshots, evenly spaced. Neighbours forecast mostly the same periods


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
                found.append(self._fitted(revised(plan, weighting=weighting)))
                log.info(
                    "`%s` reaches a %s of %.4g on the fitted snapshots.", weighting, self.metric.upper(), found[-1][0]
                )
            except NoResult:
                if weighting == plan.weighting:
                    raise
                log.info("`%s` has no solution on these snapshots.", weighting)
        if not found:
            raise NoResult("No weighting has a solution on these snapshots. Run `reconcile backtest` to see why.")
        return min(found, key=lambda one: one[0])[1]

    def _fitted(self, plan: Plan) -> tuple[float, Plan]:
        places = np.linspace(0, len(self.dates) - 1, min(len(self.dates), _MOST_FITTED)).round().astype(int)
        free, cases = [name for name, table in plan.tables.items() if isinstance(table.importance, float)], []
        with progress_display.get()(f"Trying {plan.weighting}", len(places) + self.candidates) as tick, quietly():
            for at in places:
                cases += self._case(plan, self.dates[at])
                tick()
            if not cases:
                raise Refused(
                    f"No period of the snapshots before {self.until} has actuals by that day. Add earlier history."
                )
            current = {name: layout.scale for name, layout in cases[0].constraints.layouts.items()}
            together = Cases(cases, self.history.workers.threads)
            importance, error, tried = search(together, current, free, self.metric, self.candidates, tick)
        self.tried += tried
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
