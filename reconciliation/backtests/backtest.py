"""Scores named sets of weights over past snapshots."""

import datetime as dt
import logging
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from reconciliation.backtests.replay import Replay, Replayer, replayer_of
from reconciliation.backtests.scores import comparison, read_scores, verdicts_on_learning, write_scores
from reconciliation.backtests.scoring import with_metrics
from reconciliation.backtests.snapshots import as_of, naming, usable_snapshots
from reconciliation.errors import Refused
from reconciliation.limits import DEFAULT_LIMITS, Limits
from reconciliation.pipeline import stages
from reconciliation.pipeline.pulling import pull_all
from reconciliation.pipeline.runs import open_run
from reconciliation.plan import Plan, read_yaml, revised
from reconciliation.sources import delivery
from reconciliation.storage import Location, locate
from reconciliation.storage.documents import digest
from reconciliation.text import nearest, shown

log = logging.getLogger("reconciliation")
_SETTINGS = ("importance", "weighting", "epsilon", "method")
_YARDSTICKS = "runs/yardsticks"  # the scores of `square_root`, by which `learned` is judged


@dataclass(frozen=True)
class Backtest:
    scores: Any  # a DataFrame, or None if no snapshot was scored
    skipped: dict[Any, str]


def weight_sets(plan: Plan, path: str | Path | None) -> dict[str, Plan]:
    """Give the plan under its own weights, as `current`, and under each set in the file."""
    sets = read_yaml(locate(path)) if path else {}
    example = "Write each set as `name: {importance: {table: 1000}, weighting: relative}`."
    if not isinstance(sets, dict) or not all(isinstance(settings, dict) for settings in sets.values()):
        raise Refused(f"{path} is not a file of weights. {example}")
    for name, settings in sets.items():
        if not re.fullmatch(r"[a-z0-9][\w-]{0,59}", name, re.IGNORECASE) or name == "base":
            raise Refused(f"{path}: {shown(name)} cannot name a set. Use letters, digits, `_` and `-`, and not `base`.")
        for key in settings:
            if key not in _SETTINGS:
                raise Refused(f"{path}: {name}: unknown key `{key}`. {nearest(key, _SETTINGS)}")
        if not isinstance(settings.get("importance", {}), dict):
            raise Refused(f"{path}: {name}: importance goes by table. {example}")
    return {"current": plan} | {name: revised(plan, **settings) for name, settings in sets.items()}


def backtest(
    plan: Plan,
    out: str | Path | Location,
    snapshots: list[dt.date] | None = None,
    weights: str | Path | None = None,
    keep_rows: bool = False,
    start: dt.date | None = None,
    end: dt.date | None = None,
    limits: Limits = DEFAULT_LIMITS,
) -> Backtest:
    folder, sets, frames = locate(out), weight_sets(plan, weights), []
    unlearned = {
        name: revised(sets[name], weighting="square_root") for name in sets if sets[name].weighting == "learned"
    }
    yardsticks = []
    with replayer_of(plan, folder, limits, may_sweep=True) as replayer:
        actuals = _identity_of_actuals(plan)
        dates, skipped = usable_snapshots(plan, snapshots, start, end)
        for date in dates:
            with naming(date):
                for name, scores in _scores_by_set(replayer, sets, date, actuals, folder / "scores", log.info):
                    if scores is None:
                        skipped[date] = replayer.why_nothing_is_scored()
                        log.info("Skipped %s: %s.", date or "the snapshot", skipped[date])
                        break
                    frames.append(scores)
                    if keep_rows:
                        stages.run_all(open_run(as_of(sets[name], date), folder, date, limits=limits), trial=True)
                if date not in skipped:
                    by_set = _scores_by_set(replayer, unlearned, date, actuals, folder / _YARDSTICKS, log.debug)
                    yardsticks += [scores for _, scores in by_set if scores is not None]
    if not frames:
        if snapshots is None:
            raise Refused(
                "No snapshot could be scored. Add snapshots and actuals that cover them, or correct the paths."
            )
        return Backtest(None, skipped)
    scores = pd.concat(frames, ignore_index=True)
    for table, reason in replayer.unscored.items():
        if table not in set(scores["table"]):
            log.info("%s is not scored: %s.", table, reason)
    lines = [comparison(scores), *verdicts_on_learning(scores, yardsticks)]
    log.info("\n%s\n\nThe scores are in %s", "\n\n".join(lines), folder / "scores")
    return Backtest(scores, skipped)


def _identity_of_actuals(plan: Plan) -> list[Any]:
    assert plan.actuals is not None
    entries = delivery.listing_of(plan, plan.actuals, None).entries
    return [plan.actuals.model_dump(), [locate(entry.url).fingerprint(entry) for entry in entries]]


def _scores_by_set(
    replayer: Replayer,
    sets: Mapping[str, Plan],
    date: dt.date | None,
    actuals: list[Any],
    folder: Location,
    say: Callable[..., None],
) -> Iterator[tuple[str, Any]]:
    """Score one snapshot under each set, unless its stored scores still hold. None means that nothing can be scored."""
    replays: dict[str, Replay] = {}
    for name, plan in sets.items():
        replay = replayer.open(plan, date)
        pull_all(replay.run, replayer.workers)
        file, identity = folder / f"{date or 'undated'}_{name}.parquet", digest([replay.run.release_id, actuals])
        stored = read_scores(file)
        if stored and stored.identity == identity:
            say("%s, %s: unchanged", date or "undated", name)
            yield name, stored.scores
            continue
        scores = replays.setdefault(_what_summaries_depend_on(plan), replay).scores(as_of(plan, date))
        if scores is None:
            file.delete()
        else:
            scores = write_scores(file, identity, with_metrics(scores).assign(snapshot=date, weights=name))
            say("%s, %s: scored", date or "undated", name)
        yield name, scores


def _what_summaries_depend_on(plan: Plan) -> str:
    columns = {name: table.setting_columns for name, table in plan.tables.items()}
    return digest([plan.weighting, plan.epsilon, columns])
