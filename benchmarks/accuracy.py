"""Accuracy on any history: python -m benchmarks.accuracy PLAN JUDGED [PEER]

The last JUDGED snapshots count. The actuals must be Parquet, with `units` and the labels and period of every table.
PEER is the peer's RMSE over that of the teams' own forecasts, for the README's chart.
"""

import sys

import numpy as np
import pandas as pd

from benchmarks.charts import note_accuracy
from benchmarks.harness import fresh
from reconciliation.backtests.backtest import backtest
from reconciliation.backtests.scores import side_by_side
from reconciliation.pipeline.runs import open_run
from reconciliation.pipeline.stages import run_all
from reconciliation.plan import load_plan, revised
from reconciliation.sources.delivery import snapshot_dates

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
QUANTILES = [f"units_p{100 * level:02.0f}" for level in LEVELS]
WEIGHTINGS = ("relative", "proportional", "absolute", "square_root", "learned")


def overall(by_table):
    return float(np.exp(np.log(by_table).mean()))


def weightings(plan, out, judged):
    """RMSE over that of the teams' own forecasts."""
    epsilon = {"proportional": ", epsilon: 0.001"}  # or a forecast of zero could not move
    out.mkdir(parents=True, exist_ok=True)
    (out / "weights.yaml").write_text(
        "\n".join(f"{name}: {{weighting: {name}{epsilon.get(name, '')}}}" for name in WEIGHTINGS)
    )
    rmse = side_by_side(backtest(plan, out, judged, out / "weights.yaml").scores).pivot(
        index="table", columns="name", values="rmse"
    )
    return {name: overall(rmse[name] / rmse["base"]) for name in WEIGHTINGS}


def released(plan, out, judged):
    """All rows under `learned`, with their quantiles."""
    plan = revised(plan, weighting="learned", output={"quantiles": LEVELS.tolist()})
    releases = [run_all(open_run(plan, out, date), trial=True).release.url for date in judged]
    return pd.concat(
        pd.read_parquet(f"{release}/tables/{name}").assign(table=name) for release in releases for name in plan.tables
    )


def scored(rows, sales):
    """RMSE; twice the pinball loss over the mean actual; and the share of actuals within the outer quantiles."""
    by_table = []
    for _, table_rows in rows.groupby("table"):
        keys = [key for key in sales.columns.drop("units") if key in table_rows and table_rows[key].notna().all()]
        table_rows = table_rows.astype(sales.dtypes[keys].to_dict())
        actual = (
            table_rows[keys].merge(sales.groupby(keys, as_index=False)["units"].sum(), how="left")["units"].to_numpy()
        )
        over = actual[:, None] - table_rows[QUANTILES].to_numpy()
        rmse = np.linalg.norm(table_rows["units"] - actual) / np.linalg.norm(table_rows["units_base"] - actual)
        loss = 2 * np.maximum(LEVELS * over, (LEVELS - 1) * over).mean() / actual.mean()
        by_table.append((rmse, loss, np.mean((over[:, 0] >= 0) & (over[:, -1] <= 0))))
    rmse, loss, held = np.transpose(by_table)
    return overall(rmse), overall(loss), held.mean()


def main(path, count, peer=None):
    plan, out = load_plan(path), fresh("accuracy")
    judged = snapshot_dates(plan)[-int(count) :]
    _, loss, held = scored(released(plan, out, judged), pd.read_parquet(plan.actuals.path))
    ratios = weightings(plan, out, judged)
    figures = ", ".join(f"{name} {ratio:.3f}" for name, ratio in ratios.items())
    print(f"RMSE: {figures}. Under learned: CRPS {loss:.4f}, held {held:.1%}.")
    note_accuracy(plan.name, ratios["learned"], peer and float(peer))


if __name__ == "__main__":
    main(*sys.argv[1:])
