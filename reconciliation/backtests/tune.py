"""Fits the weights on earlier snapshots, judges them on later ones, and writes a plan with the better set."""

import datetime as dt
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from reconciliation.backtests.fitting import Fitting, tunable_tables
from reconciliation.backtests.replay import Replay, Replayer, replayer_of
from reconciliation.backtests.scores import comparison, matched_shares, side_by_side
from reconciliation.backtests.scoring import overall, with_metrics
from reconciliation.backtests.snapshots import as_of, naming, usable_snapshots
from reconciliation.compute.progress import progress_display, quietly
from reconciliation.errors import ReconcileError, Refused
from reconciliation.limits import DEFAULT_LIMITS, Limits
from reconciliation.model.objective.trees import could_be_a_tree
from reconciliation.plan import Plan, revised
from reconciliation.release.report.tuning import tuning_page
from reconciliation.storage import Location, locate
from reconciliation.storage.documents import FORMAT
from reconciliation.text import aligned, listed, nearest

log = logging.getLogger("reconciliation")
_METRICS = ("wape", "mape", "rmse")
_FITTED_WEIGHTINGS = ("relative", "proportional", "absolute", "square_root")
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
    limits: Limits = DEFAULT_LIMITS,
) -> Tuning:
    if metric not in _METRICS:
        raise Refused(f"There is no metric `{metric}`. {nearest(metric, _METRICS)}")
    if plan.is_tree_weighting and not weightings:
        raise Refused(f"Importance has no effect under `{plan.weighting}`. Let the other weightings be tried too.")
    folder = locate(out)
    with replayer_of(plan, folder, limits, may_sweep=False) as replayer:  # the search needs bins
        dates, _ = usable_snapshots(plan, None, start, end)
        earlier, later = _split(plan, replayer, [date for date in dates if date], judged)
        log.info(
            f"Fitting on {earlier[0]} to {earlier[-1]}, with actuals up to {later[0]}. "
            f"Judging on {later[0]} to {later[-1]}."
        )
        fitting = Fitting(replayer, earlier, later[0], metric, candidates)
        candidate, tried = fitting.best(plan, _FITTED_WEIGHTINGS if weightings else [plan.weighting])
        finalists = {"current": plan, "tuned": candidate}
        # `learned` fits itself, and needs no importance of another weighting.
        if weightings and plan.weighting != "learned" and not plan.tables_of_shares:
            finalists["learned"] = revised(plan, dict.fromkeys(tunable_tables(plan), 1.0), weighting="learned")
        scores = _judged_scores(finalists, replayer, later)

    by_table = side_by_side(scores)
    errors = {name: overall(list(lines[metric])) for name, lines in by_table.groupby("name", sort=False)}
    judged_names = [name for name in finalists if name in errors]
    winner = min(judged_names, key=lambda name: errors[name] * (_NO_BETTER if name == "current" else 1))
    verdict, weights = _verdict(errors, by_table, metric, winner), _weights_side_by_side(finalists)
    _write_plan(folder / "tuned.yaml", finalists[winner], verdict)
    by_table = by_table.assign(matched=by_table["table"].map(matched_shares(scores)))
    page = tuning_page(plan.name, verdict, metric, weights, earlier, later, by_table, side_by_side(scores, "horizon"))
    (folder / "tuning.html").write(page.encode())
    log.info("\n%s\n\n%s\n", comparison(scores), "\n".join(aligned(weights)))
    log.info(
        "Tried %d candidates. %s\n  Plan  %s\n  Page  %s", tried, verdict, folder / "tuned.yaml", folder / "tuning.html"
    )
    return Tuning(finalists[winner], candidate, errors, scores, tried, verdict)


def _split(
    plan: Plan, replayer: Replayer, dates: list[dt.date], judged: int | None
) -> tuple[list[dt.date], list[dt.date]]:
    """Give the snapshots to fit on, and the later ones to judge on. The newest may have no actuals yet."""
    while len(dates) > (judged or 1):
        with naming(dates[-1]):
            if replayer.open(plan, dates[-1]).scored_tables():
                count = judged or max(len(dates) // 3, 1)
                return dates[:-count], dates[-count:]
        log.info("Skipped %s: %s.", dates[-1], replayer.why_nothing_is_scored())
        dates = dates[:-1]
    raise Refused(
        f"Tuning needs {(judged or 1) + 1} or more dated snapshots with actuals: some to fit on, and later ones "
        "to judge on. Add history, or check the plan's paths and `actuals`."
    )


def _judged_scores(finalists: Mapping[str, Plan], replayer: Replayer, dates: list[dt.date]) -> Any:
    """Solve and score exactly, with top-down and bottom-up beside the finalists where the tables form a tree."""
    scores: dict[str, list[Any]] = {name: [] for name in finalists}
    log.info("Judging the %s weights against the teams' own forecasts.", ", ".join(finalists))
    with progress_display.get()("Judging", len(dates)) as advance, quietly():
        for date in dates:
            by_weighting: dict[str, Replay] = {}
            for name, plan in finalists.items():
                with naming(date):
                    if plan.weighting not in by_weighting:
                        by_weighting[plan.weighting] = replayer.open(plan, date)
                    scores[name].append(by_weighting[plan.weighting].scores(as_of(plan, date)))
            advance()
    newest = by_weighting[finalists["current"].weighting].prepared.model
    if could_be_a_tree(newest.constraints, newest.counts):
        scores |= _tree_scores(finalists["current"], replayer, dates)
    named = [frame.assign(weights=name) for name, frames in scores.items() for frame in frames if frame is not None]
    return with_metrics(pd.concat(named))


def _tree_scores(plan: Plan, replayer: Replayer, dates: list[dt.date]) -> dict[str, list[Any]]:
    scores = {}
    for weighting in ("top_down", "bottom_up"):
        try:
            classic = revised(as_of(plan, dates[-1]), weighting=weighting, method="newton")
            scores[weighting] = [replayer.open(classic, date).scores(classic) for date in dates]
        except ReconcileError as reason:
            log.info("`%s` does not apply. %s", weighting, str(reason).partition("\n")[0])
    return scores


def _verdict(errors: Mapping[str, float], by_table: Any, metric: str, winner: str) -> str:
    """Say in a sentence or two which weights won, and whether reconciling helps at all."""
    words = {"tuned": "tuned", "learned": "learned", "current": "now"}
    figures = ", ".join(f"{errors[name]:.4g} {word}" for name, word in words.items() if name in errors)
    figures = f"{metric.upper()} on the judged snapshots is {figures}, and {errors['base']:.4g} without reconciling"
    gain = 1 - errors[winner] / errors["base"]
    does_harm = gain < _NO_BETTER - 1
    if winner == "current":
        choice = "The current weights are kept, since no others are better"
    else:
        choice = f"The {winner} weights {'only lose less than the current ones' if does_harm else 'are better'}"
    if does_harm:
        return f"Reconciling costs accuracy here: it raises the teams' own error by {-gain:.1%}. {choice}: {figures}."
    table_errors = by_table.pivot(index="table", columns="name", values=metric)
    worse = list(table_errors.index[table_errors[winner] * _NO_BETTER > table_errors["base"]])
    losers = f", but raises it for {listed(worse)}" if worse else ""
    return f"{choice}: {figures}. Reconciling lowers the error by {max(gain, 0):.1%} overall{losers}."


def _weights_side_by_side(finalists: Mapping[str, Plan]) -> list[list[str]]:
    rows = [["table", *finalists], ["(weighting)", *(plan.weighting for plan in finalists.values())]]
    for table in finalists["current"].tables:
        importances = [plan.tables[table].importance for plan in finalists.values()]
        rows.append([table, *(value if isinstance(value, str) else f"{value:,g}" for value in importances)])
    return rows


def _write_plan(file: Location, plan: Plan, comment: str) -> None:
    settings = {"format": FORMAT} | plan.model_dump(mode="json", exclude_defaults=True)
    file.write(f"# {comment}\n{yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)}".encode())
