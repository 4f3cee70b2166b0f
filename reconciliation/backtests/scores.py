"""The scores that backtests leave under `scores/`, and the comparison of several sets of weights."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from reconciliation.backtests.scoring import METRICS, SUMS, overall, summed
from reconciliation.storage import Location
from reconciliation.storage.documents import RESULT_FORMAT, check_format
from reconciliation.text import aligned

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


class StoredScores(NamedTuple):
    scores: Any  # a DataFrame
    identity: str  # of all that they were made from


def read_scores(file: Location) -> StoredScores | None:
    """Give None if the file is missing or damaged."""
    try:
        table = pq.read_table(pa.BufferReader(file.read()))
        metadata = table.schema.metadata
        version = int(metadata[b"format"])
    except (FileNotFoundError, pa.ArrowException, KeyError, TypeError):
        return None
    check_format(version, file, RESULT_FORMAT)
    return StoredScores(table.to_pandas(), metadata[b"identity"].decode())


def write_scores(file: Location, identity: str, scores: Any) -> Any:
    """Store the scores, and give them back as `read_scores` would."""
    table = pa.Table.from_pandas(scores, _SCHEMA, preserve_index=False)
    table = table.replace_schema_metadata({"format": str(RESULT_FORMAT), "identity": identity})
    with file.writing() as draft:
        pq.write_table(table, draft)
    return table.to_pandas()


def stored_scores(out: Location) -> Any:
    """Read all that backtests have left, or give None. Format 1 does not note how much of the actuals matched."""
    frames = []
    for name in (out / "scores").children():
        stored = read_scores(out / "scores" / name) if name.endswith(".parquet") else None
        if stored:
            frames.append(stored.scores.reindex(columns=_SCHEMA.names))
    return pd.concat(frames, ignore_index=True) if frames else None


def side_by_side(scores: Any, level: str = "table") -> Any:
    """Sum the scores over all snapshots. In the result, `name` is `base` or the name of the weights."""
    chosen = scores[(scores["level"] == level) & ((scores["forecast"] != "base") | (scores["weights"] == "current"))]
    chosen = chosen.assign(name=chosen["weights"].where(chosen["forecast"] != "base", "base"))
    return summed(chosen, ["table", "name", *(["horizon_weeks"] if level == "horizon" else [])])


def matched_shares(scores: Any) -> dict[str, float]:
    """Say for each table how much of the actuals in its scored periods meets one of its rows."""
    whole = scores[scores["level"] == "table"].groupby("table", sort=False)[["matched_actuals", "all_actuals"]].sum()
    return {table: matched / sold if sold else 1.0 for table, matched, sold in whole.itertuples()}


def comparison(scores: Any) -> str:
    """Lay the scores out for a terminal."""
    rows = [["table", "forecast", "MAPE", "WAPE", "RMSE", "bias", "rows", "zero actuals", "matched"]]
    matched = matched_shares(scores)
    for table, lines in side_by_side(scores).groupby("table", sort=False):
        for line in lines.to_dict("records"):
            figures = [format(line[name], form) for name, form in zip(METRICS, (".2%", ".2%", ".4g", "+.2%"))]
            counts = f"{line['rows']:,.0f}", f"{line['zero_actuals']:,.0f}", f"{matched[table]:.1%}"
            rows.append([table, line["name"], *("-" if "nan" in text else text for text in figures), *counts])
    unmatched = [
        f"{1 - share:.1%} of the actuals have no row in {table}, and are not scored. If it should have them, "
        "check that both spell their labels alike."
        for table, share in matched.items()
        if share < _WELL_MATCHED
    ]
    return "\n".join([*aligned(rows, 2), *unmatched])


def verdicts_on_learning(scores: Any, yardsticks: list[Any]) -> Iterator[str]:
    """Say whether `learned` has won or lost. `yardsticks` are the same sets' scores under `square_root`."""
    if not yardsticks:
        return
    rmse = side_by_side(scores).pivot(index="table", columns="name", values="rmse")
    unlearned = side_by_side(pd.concat(yardsticks)).pivot(index="table", columns="name", values="rmse")
    for name in unlearned.columns.drop("base", errors="ignore"):
        error = overall(rmse[name])
        ratios = {"`square_root`": error / overall(unlearned[name]), "not reconciling": error / overall(rmse["base"])}
        figures = " and ".join(f"{ratio:.3f} times that of {rival}" for rival, ratio in ratios.items())
        winners = [rival for rival, ratio in ratios.items() if round(ratio, 3) > 1]
        outcome = f"lost to {' and to '.join(winners)}" if winners else "did no harm"
        yield f"In `{name}`, `learned` {outcome}: its RMSE over all tables is {figures}."
