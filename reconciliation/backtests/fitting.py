"""Finds the best weighting and importances on the earlier snapshots, with the actuals that were known at their end."""

import datetime as dt
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reconciliation.backtests.replay import Replayer
from reconciliation.backtests.sampling import sample_table
from reconciliation.backtests.search import Best, Case, Cases, search
from reconciliation.backtests.snapshots import naming
from reconciliation.compute.progress import progress_display, quietly
from reconciliation.errors import NoResult, Refused
from reconciliation.model.objective.importance import Importance
from reconciliation.plan import Plan, revised
from reconciliation.solvers.passes.smoothing import Smoothing
from reconciliation.solvers.passes.solving import binned_problem

log = logging.getLogger("reconciliation")
_MOST_FITTED = 8  # snapshots, evenly spaced. Neighbours forecast mostly the same periods


class Fitted(NamedTuple):
    plan: Plan
    tried: int  # the number of candidates


def tunable_tables(plan: Plan) -> list[str]:
    """List the tables whose importance is one number, and not a column. It does nothing to shares."""
    return [name for name, table in plan.tables.items() if isinstance(table.importance, float) and not table.shares]


@dataclass(frozen=True)
class Fitting:
    replayer: Replayer
    dates: list[dt.date]
    until: dt.date  # the last day whose actuals count
    metric: str
    candidates: int  # for each weighting

    def best(self, plan: Plan, weightings: Sequence[str]) -> Fitted:
        """Fit the importances under each weighting, and give the plan with the least error."""
        fits: list[tuple[float, Plan]] = []
        tried = 0
        for weighting in weightings:
            variant = revised(plan, weighting=weighting)
            try:
                best = self._best_importance(variant)
                tried += best.tried
                if best.error == np.inf:
                    raise NoResult(
                        f"No candidate could be solved under `{weighting}`. Run `reconcile backtest` to see why."
                    )
            except NoResult:
                if weighting == plan.weighting:
                    raise
                log.info("`%s` has no solution on these snapshots.", weighting)
                continue
            log.info("`%s` reaches a %s of %.4g on the fitted snapshots.", weighting, self.metric.upper(), best.error)
            fits.append((best.error, revised(variant, {name: best.importance[name] for name in tunable_tables(plan)})))
        if not fits:
            raise NoResult("No weighting has a solution on these snapshots. Run `reconcile backtest` to see why.")
        _, best_plan = min(fits, key=lambda fit: fit[0])
        return Fitted(best_plan, tried)

    def _best_importance(self, plan: Plan) -> Best:
        places = np.linspace(0, len(self.dates) - 1, min(len(self.dates), _MOST_FITTED)).round().astype(int)
        with progress_display.get()(f"Trying {plan.weighting}", len(places) + self.candidates) as tick, quietly():
            cases = []
            for place in places:
                if case := self._case(plan, self.dates[place]):
                    cases.append(case)
                tick()
            if not cases:
                raise Refused(
                    f"No period of the snapshots before {self.until} has actuals by that day. Add earlier history."
                )
            together, current = Cases(cases, self.replayer.workers), Importance.of(plan).by_table
            return search(together, current, tunable_tables(plan), self.metric, self.candidates, tick)

    def _case(self, plan: Plan, date: dt.date) -> Case | None:
        """Give None if no table of the snapshot can be scored."""
        with naming(date):
            replay = self.replayer.open(plan, date)
            prepared, scored = replay.prepared, replay.scored_tables(self.until)
            samples = {name: sample_table(prepared, name, scored[name], self.replayer.workers) for name in scored}
        return Case(prepared.model, binned_problem(prepared, Smoothing.of(prepared)), samples) if samples else None
