"""Fit the weights on earlier snapshots, judge them on later ones, and write a plan with the better set."""

import datetime as dt
import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from reconciliation.compute.progress import progress_display, quietly
from reconciliation.errors import ReconcileError, Refused
from reconciliation.evaluation.search import overall
from reconciliation.history.backtest import comparison, matched_shares, side_by_side
from reconciliation.history.fitting import Fitting
from reconciliation.history.replay import History, as_of, history_of, naming, usable_snapshots
from reconciliation.plan import Plan, revised
from reconciliation.report.tuning import tuning_page
from reconciliation.storage import Location, locate
from reconciliation.storage.documents import FORMAT
from reconciliation.text import aligned, listed, nearest

log = logging.getLogger("reconciliation")
_METRICS = ("wape", "mape", "rmse")
_WEIGHTINGS = ("relative", "proportional", "absolute", "learned")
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
    weightings: bool = True,
    candidates: int = 100,
    judged: int | None = None,
    start: dt.date | None = None,
    end: dt.date | None = None,
) -> Tuning:
    if metric not in _METRICS:
        raise Refused(f"There is no metric `{metric}`. {nearest(metric, _METRICS)}")
    if plan.is_tree_weighting and not weightings:
        raise Refused(f"Importance has no effect under `{plan.weighting}`. Let the other weightings be tried too.")
    folder = locate(out)
    with history_of(plan, folder) as history:
        fit, judges = _split(
            plan, history, [date for date in usable_snapshots(plan, None, start, end)[0] if date], judged
        )
        log.info(
            f"Fitting on {fit[0]} to {fit[-1]}, with actuals up to {judges[0]}. Judging on {judges[0]} to {judges[-1]}."
        )
        fitting = Fitting(history, fit, judges[0], metric, candidates)
        candidate = fitting.best(plan, _WEIGHTINGS if weightings else (plan.weighting,))
        scores = _judged_scores(plan, candidate, history, judges)
    by_table = side_by_side(scores)
    errors = {name: overall(list(rows[metric])) for name, rows in by_table.groupby("name", sort=False)}
    is_better = errors["tuned"] < errors["current"] * _NO_BETTER
    verdict, tried = _verdict(errors, by_table, metric, "tuned" if is_better else "current"), fitting.tried
    chosen = candidate if is_better else plan
    content = yaml.safe_dump(
        {"format": FORMAT} | chosen.model_dump(mode="json", exclude_defaults=True), sort_keys=False, allow_unicode=True
    )
    (folder / "tuned.yaml").write(f"# {verdict}\n{content}".encode())
    weights = [["table", "current", "tuned"], ["(weighting)", plan.weighting, candidate.weighting]]
    weights += [[name, *(_spelt(one.tables[name].importance) for one in (plan, candidate))] for name in plan.tables]
    by_table = by_table.assign(matched=by_table["table"].map(matched_shares(scores)))
    page = tuning_page(plan.name, verdict, metric, weights, fit, judges, by_table, side_by_side(scores, "horizon"))
    (folder / "tuning.html").write(page.encode())
    log.info("\n%s\n\n%s\n", comparison(scores), "\n".join(aligned(weights)))
    log.info(
        "Tried %d candidates. %s\n  Plan  %s\n  Page  %s", tried, verdict, folder / "tuned.yaml", folder / "tuning.html"
    )
    return Tuning(chosen, candidate, errors, scores, tried)


def _spelt(importance: float | str) -> str:
    return importance if isinstance(importance, str) else f"{importance:,g}"


def _verdict(errors: dict[str, float], by_table: Any, metric: str, chosen: str) -> str:
    figures = (
        f"{metric.upper()} on the judged snapshots is {errors['tuned']:.4g} tuned, {errors['current']:.4g} now, "
        f"and {errors['base']:.4g} for the teams' own forecasts"
    )
    choice = f"The current weights are kept, since the tuned ones are no better: {figures}."
    gain = 1 - errors[chosen] / errors["base"]
    if gain < _NO_BETTER - 1:
        choice = f"The tuned weights only lose less than the current ones: {figures}." if chosen == "tuned" else choice
        return f"Reconciling costs accuracy here: the error is {-gain:.1%} above that of not reconciling. {choice}"
    choice = f"The tuned weights are better: {figures}." if chosen == "tuned" else choice
    own = by_table.pivot(index="table", columns="name", values=metric)
    worse = list(own.index[own[chosen] * _NO_BETTER > own["base"]])
    losers = f", but raises it for {listed(worse)}" if worse else ""
    return f"{choice} Reconciling lowers the error by {max(gain, 0):.1%} overall{losers}."


def _split(
    plan: Plan, history: History, dates: list[dt.date], judged: int | None
) -> tuple[list[dt.date], list[dt.date]]:
    """The snapshots to fit on, and the later ones to judge on. The newest may have no actuals yet."""
    while len(dates) > (judged or 1):
        with naming(dates[-1]):
            if history.open(plan, dates[-1]).matchings():
                count = judged or max(len(dates) // 3, 1)
                return dates[:-count], dates[-count:]
        reasons = listed(set(history.unscored.values()), 3, None, "; ")
        log.info("Skipped %s: nothing can be scored (%s).", dates.pop(), reasons)
    raise Refused(
        f"Tuning needs {(judged or 1) + 1} or more dated snapshots with actuals: some to fit on, and later ones "
        "to judge on. Add history, or check the plan's paths and `actuals`."
    )


def _judged_scores(plan: Plan, candidate: Plan, history: History, dates: list[dt.date]) -> Any:
    """Exact solves, with top-down and bottom-up beside them where the tables form a tree."""
    scores: dict[str, list[Any]] = {"current": [], "tuned": []}
    log.info("Judging `%s` against the current weights and the teams' own forecasts.", candidate.weighting)
    with progress_display.get()("Judging", len(dates)) as advance, quietly():
        for date in dates:
            with naming(date):
                replay = history.open(plan, date)
                scores["current"].append(replay.scores(as_of(plan, date)))
                replay = replay if candidate.weighting == plan.weighting else history.open(candidate, date)
                scores["tuned"].append(replay.scores(as_of(candidate, date)))
            advance()
    for weighting in ("top_down", "bottom_up") if replay.derived[0].could_be_a_tree() else ():
        try:
            classic = revised(as_of(plan, dates[-1]), weighting=weighting, method="newton")
            scores[weighting] = [history.open(classic, date).scores(classic) for date in dates]
        except ReconcileError as reason:
            log.info("`%s` does not apply. %s", weighting, str(reason).partition("\n")[0])
    return pd.concat(one.assign(weights=name) for name, frames in scores.items() for one in frames if one is not None)
