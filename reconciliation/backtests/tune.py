"""Fit the weights on earlier snapshots, judge them on later ones, and write a plan with the better set."""

import datetime as dt
import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from reconciliation.backtests.backtest import comparison, matched_shares, side_by_side
from reconciliation.backtests.fitting import Fitting
from reconciliation.backtests.replay import History, Replay, as_of, history_of, naming, usable_snapshots
from reconciliation.backtests.scoring import with_metrics
from reconciliation.backtests.search import overall
from reconciliation.compute.progress import progress_display, quietly
from reconciliation.errors import ReconcileError, Refused
from reconciliation.plan import Plan, revised
from reconciliation.release.report.tuning import tuning_page
from reconciliation.storage import Location, locate
from reconciliation.storage.documents import FORMAT
from reconciliation.text import aligned, listed, nearest

log = logging.getLogger("reconciliation")
_METRICS = ("wape", "mape", "rmse")
_RULES = ("relative", "proportional", "absolute", "square_root")
_NO_BETTER = 1 - 1e-6


@dataclass(frozen=True)
class Tuning:
    plan: Plan  # what tuned.yaml holds
    candidate: Plan
    errors: dict[str, float]  # overall, on the judged snapshots
    scores: Any
    tried: int
    verdict: str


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
        candidate = fitting.best(plan, _RULES if weightings else (plan.weighting,))
        finalists = {"current": plan, "tuned": candidate}
        if weightings and plan.weighting != "learned":  # it fits itself, and needs no importance of another weighting
            free = (name for name, table in plan.tables.items() if isinstance(table.importance, float))
            finalists["learned"] = revised(plan, dict.fromkeys(free, 1.0), weighting="learned")
        scores = _judged_scores(finalists, history, judges)
    by_table, tried = side_by_side(scores), fitting.tried
    errors = {name: overall(list(rows[metric])) for name, rows in by_table.groupby("name", sort=False)}
    winner = min(errors.keys() & finalists, key=lambda name: errors[name] * (_NO_BETTER if name == "current" else 1))
    verdict, chosen = _verdict(errors, by_table, metric, winner), finalists[winner]
    content = yaml.safe_dump(
        {"format": FORMAT} | chosen.model_dump(mode="json", exclude_defaults=True), sort_keys=False, allow_unicode=True
    )
    (folder / "tuned.yaml").write(f"# {verdict}\n{content}".encode())
    weights = [["table", *finalists], ["(weighting)", *(one.weighting for one in finalists.values())]]
    weights += [[name, *(_spelt(one.tables[name].importance) for one in finalists.values())] for name in plan.tables]
    by_table = by_table.assign(matched=by_table["table"].map(matched_shares(scores)))
    page = tuning_page(plan.name, verdict, metric, weights, fit, judges, by_table, side_by_side(scores, "horizon"))
    (folder / "tuning.html").write(page.encode())
    log.info("\n%s\n\n%s\n", comparison(scores), "\n".join(aligned(weights)))
    log.info(
        "Tried %d candidates. %s\n  Plan  %s\n  Page  %s", tried, verdict, folder / "tuned.yaml", folder / "tuning.html"
    )
    return Tuning(chosen, candidate, errors, scores, tried, verdict)


def _spelt(importance: float | str) -> str:
    return importance if isinstance(importance, str) else f"{importance:,g}"


def _verdict(errors: dict[str, float], by_table: Any, metric: str, chosen: str) -> str:
    names = {"tuned": "tuned", "learned": "learned", "current": "now"}
    figures = ", ".join(f"{errors[name]:.4g} {words}" for name, words in names.items() if name in errors)
    figures = f"{metric.upper()} on the judged snapshots is {figures}, and {errors['base']:.4g} without reconciling"
    gain, kept = 1 - errors[chosen] / errors["base"], "The current weights are kept, since no others are better"
    if gain < _NO_BETTER - 1:
        choice = kept if chosen == "current" else f"The {chosen} weights only lose less than the current ones"
        return f"Reconciling costs accuracy here: it raises the teams' own error by {-gain:.1%}. {choice}: {figures}."
    choice = f"{kept if chosen == 'current' else f'The {chosen} weights are better'}: {figures}."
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


def _judged_scores(finalists: dict[str, Plan], history: History, dates: list[dt.date]) -> Any:
    """Exact solves, with top-down and bottom-up beside them where the tables form a tree."""
    plan, scores = finalists["current"], {name: list[Any]() for name in finalists}
    log.info("Judging the %s weights against the teams' own forecasts.", ", ".join(finalists))
    with progress_display.get()("Judging", len(dates)) as advance, quietly():
        for date in dates:
            replays: dict[str, Replay] = {}
            for name, one in finalists.items():
                with naming(date):
                    replay = replays[one.weighting] = replays.get(one.weighting) or history.open(one, date)
                    scores[name].append(replay.scores(as_of(one, date)))
            advance()
    for weighting in ("top_down", "bottom_up") if replay.derived[0].could_be_a_tree() else ():
        try:
            classic = revised(as_of(plan, dates[-1]), weighting=weighting, method="newton")
            scores[weighting] = [history.open(classic, date).scores(classic) for date in dates]
        except ReconcileError as reason:
            log.info("`%s` does not apply. %s", weighting, str(reason).partition("\n")[0])
    named = (one.assign(weights=name) for name, frames in scores.items() for one in frames if one is not None)
    return with_metrics(pd.concat(named))
