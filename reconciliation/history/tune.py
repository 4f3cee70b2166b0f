"""Fit the weights on earlier snapshots, judge them on later ones, and write a plan with the better set."""

import datetime as dt
import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from reconciliation.errors import NoResult, ReconcileError, Refused
from reconciliation.evaluation.search import Case, overall, sample_table, search
from reconciliation.history.backtest import comparison, side_by_side
from reconciliation.history.replay import History, Replay, as_of, history_of, naming, usable_snapshots
from reconciliation.pipeline.solving import binned_problem
from reconciliation.plan import Plan, revised
from reconciliation.report.tuning import tuning_page
from reconciliation.storage import Location, locate
from reconciliation.storage.documents import FORMAT
from reconciliation.text import aligned, listed, nearest

log = logging.getLogger("reconciliation")
_METRICS = ("wape", "mape", "rmse")
_WEIGHTINGS = ("relative", "proportional", "absolute")
_NO_BETTER = 1 - 1e-6


@dataclass(frozen=True)
class Tuning:
    plan: Plan  # what tuned.yaml holds
    candidate: Plan
    errors: dict[str, float]  # overall, on the judged snapshots
    scores: Any
    tried: int


def tune(
    plan: Plan,
    out: str | Path | Location,
    metric: str = "wape",
    weightings: bool = False,
    candidates: int = 100,
    judged: int | None = None,
) -> Tuning:
    if metric not in _METRICS:
        raise Refused(f"There is no metric `{metric}`. {nearest(metric, _METRICS)}")
    if plan.is_tree_weighting and not weightings:
        raise Refused(
            f"Importance has no effect under `{plan.weighting}`. Add --weightings to try the other weightings."
        )
    folder = locate(out)
    with history_of(plan, folder) as history:
        fit, judges, last = _split(plan, history, judged)
        log.info(
            "Fitting on %s to %s, with actuals up to %s. Judging on %s to %s.",
            fit[0],
            fit[-1],
            judges[0],
            judges[0],
            judges[-1],
        )
        found = []
        for weighting in _WEIGHTINGS if weightings else (plan.weighting,):
            try:
                found.append(_fitted(revised(plan, weighting=weighting), history, fit, judges[0], metric, candidates))
            except NoResult:
                if weighting == plan.weighting:
                    raise
                log.info("`%s` has no solution on these snapshots.", weighting)
        if not found:
            raise NoResult("No weighting has a solution on these snapshots. Run `reconcile backtest` to see why.")
        candidate, tried = min(found, key=lambda one: one[1])[0], sum(one[2] for one in found)
        scores = _judged_scores(plan, candidate, history, judges, last)
    errors = {name: overall(list(rows[metric])) for name, rows in side_by_side(scores).groupby("name", sort=False)}
    is_better = errors["tuned"] < errors["current"] * _NO_BETTER
    figures = f"{metric.upper()} on the judged snapshots is {errors['tuned']:.4g} tuned and {errors['current']:.4g} now"
    verdict = (
        f"The tuned weights are better: {figures}."
        if is_better
        else f"The current weights are kept, since the tuned ones are no better: {figures}."
    )
    chosen = candidate if is_better else plan
    content = yaml.safe_dump(
        {"format": FORMAT} | chosen.model_dump(mode="json", exclude_defaults=True), sort_keys=False, allow_unicode=True
    )
    (folder / "tuned.yaml").write(f"# {verdict}\n{content}".encode())
    weights = [["table", "current", "tuned"], ["(weighting)", plan.weighting, candidate.weighting]]
    weights += [[name, *(_spelt(one.tables[name].importance) for one in (plan, candidate))] for name in plan.tables]
    page = tuning_page(
        plan.name, verdict, metric, weights, fit, judges, side_by_side(scores), side_by_side(scores, "horizon")
    )
    (folder / "tuning.html").write(page.encode())
    log.info("\n%s\n\n%s\n", comparison(scores), "\n".join(aligned(weights)))
    log.info(
        "Tried %d candidates. %s\n  Plan  %s\n  Page  %s", tried, verdict, folder / "tuned.yaml", folder / "tuning.html"
    )
    return Tuning(chosen, candidate, errors, scores, tried)


def _spelt(importance: float | str) -> str:
    return importance if isinstance(importance, str) else f"{importance:,g}"


def _split(plan: Plan, history: History, judged: int | None) -> tuple[list[dt.date], list[dt.date], Replay]:
    """The snapshots to fit on, and the later ones to judge on. The newest may have no actuals yet."""
    dates = [date for date in usable_snapshots(plan, None)[0] if date]
    while len(dates) > (judged or 1):
        with naming(dates[-1]):
            if (last := history.open(plan, dates[-1])).matchings():
                count = judged or max(len(dates) // 3, 1)
                return dates[:-count], dates[-count:], last
        log.info(
            "Skipped %s: nothing can be scored (%s).",
            dates.pop(),
            listed(set(history.unscored.values()), 3, None, "; "),
        )
    raise Refused(
        f"Tuning needs {(judged or 1) + 1} or more dated snapshots with actuals: some to fit on, and later ones "
        "to judge on. Add history, or check the plan's paths and `actuals`."
    )


def _fitted(
    plan: Plan, history: History, dates: list[dt.date], until: dt.date, metric: str, candidates: int
) -> tuple[Plan, float, int]:
    cases = []
    for date in dates:
        with naming(date):
            replay = history.open(plan, date)
            (constraints, bins), workers = replay.derived, history.workers
            samples = {
                table: sample_table(constraints, replay.sources[table], match, workers)
                for table, match in replay.matchings(until).items()
            }
        if samples:
            cases.append(Case(constraints, binned_problem(constraints, bins).rough_solver(workers.threads), samples))
    if not cases:
        raise Refused(
            f"No period of the snapshots before {until} has complete actuals by that day. Add earlier history."
        )
    current = {name: layout.scale for name, layout in cases[0].constraints.layouts.items()}
    free = [name for name, table in plan.tables.items() if isinstance(table.importance, float)]
    importance, error, tried = search(cases, current, free, metric, candidates)
    if error == float("inf"):
        raise NoResult(
            f"No candidate could be solved and scored under `{plan.weighting}`. Run `reconcile backtest` to see why."
        )
    return revised(plan, {name: importance[name] for name in free}), error, tried


def _judged_scores(plan: Plan, candidate: Plan, history: History, dates: list[dt.date], last: Replay) -> Any:
    """Exact solves, with top-down and bottom-up beside them where the tables form a tree."""
    scores: dict[str, list[Any]] = {"current": [], "tuned": []}
    for date in dates:
        with naming(date):
            replay = last if date == dates[-1] else history.open(plan, date)
            scores["current"].append(replay.scores(as_of(plan, date)))
            replay = replay if candidate.weighting == plan.weighting else history.open(candidate, date)
            scores["tuned"].append(replay.scores(as_of(candidate, date)))
    for weighting in ("top_down", "bottom_up") if last.derived[0].could_be_a_tree() else ():
        try:
            classic = revised(as_of(plan, dates[-1]), weighting=weighting, method="newton")
            scores[weighting] = [history.open(classic, date).scores(classic) for date in dates]
        except ReconcileError as reason:
            log.info("`%s` does not apply. %s", weighting, str(reason).partition("\n")[0])
    return pd.concat(one.assign(weights=name) for name, frames in scores.items() for one in frames if one is not None)
