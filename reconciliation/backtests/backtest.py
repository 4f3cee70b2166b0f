"""Score named sets of weights over past snapshots."""

import datetime as dt
import logging
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from reconciliation.backtests.replay import Replay, as_of, history_of, naming, usable_snapshots
from reconciliation.backtests.scoring import METRICS, SUMS, summed, with_metrics
from reconciliation.errors import Refused
from reconciliation.pipeline import inputs, stages
from reconciliation.pipeline.runs import open_run
from reconciliation.plan import Plan, read_yaml, revised
from reconciliation.sources import delivery
from reconciliation.storage import Location, locate
from reconciliation.storage.documents import RESULT_FORMAT, check_format, digest
from reconciliation.text import aligned, listed, nearest, shown

log = logging.getLogger("reconciliation")
_SETTINGS = ("importance", "weighting", "epsilon", "method")
_WELL_MATCHED = 0.99
_SCHEMA = pa.schema(
    {
        "snapshot": pa.date32(),
        **dict.fromkeys(("weights", "forecast", "table", "level"), pa.string()),
        "horizon_weeks": pa.int64(),
        "segment": pa.string(),
        **dict.fromkeys(METRICS, pa.float64()),
        **dict.fromkeys(SUMS[:2], pa.int64()),
        **dict.fromkeys([*SUMS[2:], "matched_actuals", "all_actuals"], pa.float64()),
    }
)


@dataclass(frozen=True)
class Backtest:
    scores: Any  # a DataFrame, or None if no snapshot was scored
    skipped: dict[Any, str]


def weight_sets(plan: Plan, path: str | Path | None) -> dict[str, Plan]:
    """The plan's own weights, as `current`, and those in the file."""
    given = read_yaml(locate(path)) if path else {}
    example = "Write each set as `name: {importance: {table: 1000}, weighting: relative}`."
    if not isinstance(given, dict) or not all(isinstance(settings, dict) for settings in given.values()):
        raise Refused(f"{path} is not a file of weights. {example}")
    for name, settings in given.items():
        if not re.fullmatch(r"[a-z0-9][\w-]{0,59}", name, re.IGNORECASE) or name == "base":
            raise Refused(f"{path}: {shown(name)} cannot name a set. Use letters, digits, `_` and `-`, and not `base`.")
        for key in settings.keys() - set(_SETTINGS):
            raise Refused(f"{path}: {name}: unknown key `{key}`. {nearest(key, _SETTINGS)}")
        if not isinstance(settings.get("importance", {}), dict):
            raise Refused(f"{path}: {name}: importance goes by table. {example}")
    return {"current": plan} | {name: revised(plan, **settings) for name, settings in given.items()}


def _shape(plan: Plan) -> str:
    """Plans of one shape share their constraints and bins."""
    columns = {name: table.setting_columns for name, table in plan.tables.items()}
    return digest([plan.weighting, plan.epsilon, columns])


def backtest(
    plan: Plan,
    out: str | Path | Location,
    snapshots: list[dt.date] | None = None,
    weights: str | Path | None = None,
    keep_rows: bool = False,
    start: dt.date | None = None,
    end: dt.date | None = None,
) -> Backtest:
    folder, sets, frames = locate(out), weight_sets(plan, weights), []
    with history_of(plan, folder) as history:
        assert plan.actuals is not None
        entries = delivery.listing_of(plan, plan.actuals, None).entries
        actuals = [plan.actuals.model_dump(), [locate(entry.url).fingerprint(entry) for entry in entries]]
        dates, skipped = usable_snapshots(plan, snapshots, start, end)
        for date in dates:
            replays: dict[str, Replay] = {}
            for name, variant in sets.items():
                with naming(date):
                    replay = history.open(variant, date)
                    inputs.pull_all(replay.run, history.workers)
                    file, identity = (
                        folder / f"scores/{date or 'undated'}_{name}.parquet",
                        digest([replay.run.release_id, actuals]),
                    )
                    if (scores := _stored(file, identity)) is not None:
                        log.info("%s, %s: unchanged", date or "undated", name)
                    elif (
                        scores := replays.setdefault(_shape(variant), replay).scores(as_of(variant, date))
                    ) is not None:
                        scores = _store(file, identity, with_metrics(scores).assign(snapshot=date, weights=name))
                        log.info("%s, %s: scored", date or "undated", name)
                    else:
                        file.delete()
                        skipped[date] = (
                            f"nothing can be scored ({listed(set(history.unscored.values()), 3, None, '; ')})"
                        )
                        log.info("Skipped %s: %s.", date or "the snapshot", skipped[date])
                        break
                    frames.append(scores)
                    if keep_rows:
                        stages.run_all(open_run(as_of(variant, date), folder, date), trial=True)
    if not frames:
        if snapshots is None:
            raise Refused(
                "No snapshot could be scored. Add snapshots and actuals that cover them, or correct the paths."
            )
        return Backtest(None, skipped)
    scores = pd.concat(frames, ignore_index=True)
    for table in (table for table in history.unscored if table not in set(scores["table"])):
        log.info("%s is not scored: %s.", table, history.unscored[table])
    log.info("\n%s\n\nThe scores are in %s", comparison(scores), folder / "scores")
    return Backtest(scores, skipped)


def _read(file: Location) -> tuple[Any, str]:
    """The scores and their identity, or None."""
    try:
        table = pq.read_table(pa.BufferReader(file.read()))
        metadata = table.schema.metadata
        found = int(metadata[b"format"])
    except (FileNotFoundError, pa.ArrowException, KeyError, TypeError):
        return None, ""
    check_format(found, file, RESULT_FORMAT)
    return table.to_pandas(), metadata[b"identity"].decode()


def _stored(file: Location, identity: str) -> Any:
    scores, found = _read(file)
    return scores if found == identity else None


def stored_scores(out: Location) -> Any:
    """All that backtests have left, or None. Format 1 does not note how much of the actuals matched."""
    files = (out / "scores" / name for name in (out / "scores").children() if name.endswith(".parquet"))
    frames = [scores.reindex(columns=_SCHEMA.names) for scores, _ in map(_read, files) if scores is not None]
    return pd.concat(frames, ignore_index=True) if frames else None


def _store(file: Location, identity: str, scores: Any) -> Any:
    table = pa.Table.from_pandas(scores, _SCHEMA, preserve_index=False)
    table = table.replace_schema_metadata({"format": str(RESULT_FORMAT), "identity": identity})
    with file.writing() as draft:
        pq.write_table(table, draft)
    return table.to_pandas()


def side_by_side(scores: Any, level: str = "table") -> Any:
    """Scores over all snapshots. `name` is `base`, or the name of the weights."""
    chosen = scores[(scores["level"] == level) & ((scores["forecast"] != "base") | (scores["weights"] == "current"))]
    chosen = chosen.assign(name=chosen["weights"].where(chosen["forecast"] != "base", "base"))
    return summed(chosen, ["table", "name", *(["horizon_weeks"] if level == "horizon" else [])])


def matched_shares(scores: Any) -> dict[str, float]:
    """Of the actuals in each table's scored periods, how much meets one of its rows."""
    whole = scores[scores["level"] == "table"].groupby("table", sort=False)[["matched_actuals", "all_actuals"]].sum()
    return {table: matched / sold if sold else 1.0 for table, matched, sold in whole.itertuples()}


def comparison(scores: Any) -> str:
    rows = [["table", "forecast", "MAPE", "WAPE", "RMSE", "bias", "rows", "zero actuals", "matched"]]
    matched = matched_shares(scores)
    for _, table in side_by_side(scores).groupby("table", sort=False):
        for one in table.to_dict("records"):
            figures = [format(one[name], form) for name, form in zip(METRICS, (".2%", ".2%", ".4g", "+.2%"))]
            counts = f"{one['rows']:,.0f}", f"{one['zero_actuals']:,.0f}", f"{matched[one['table']]:.1%}"
            rows.append([one["table"], one["name"], *("-" if "nan" in text else text for text in figures), *counts])
    unmatched = [
        f"{1 - share:.1%} of the actuals have no row in {table}, and are not scored. If it should have them, "
        "check that both spell their labels alike."
        for table, share in matched.items()
        if share < _WELL_MATCHED
    ]
    return "\n".join([*aligned(rows, 2), *unmatched])
