"""Accuracy on real sales, beside hierarchicalforecast: python -m benchmarks.m5_history SALES.parquet

SALES has M5's columns item_id, dept_id, cat_id, store_id, state_id, date and units. Simple models forecast each table
at 39 weekly snapshots, from the sales up to each. The last 13 are judged, with the actuals that were known by then.
"""

import subprocess
import sys

import pandas as pd

from benchmarks.accuracy import WEIGHTINGS, released, scored, weightings
from benchmarks.charts import note_accuracy
from benchmarks.harness import fresh, peer
from benchmarks.m5_models import holt_winters, last_year, recent_mean, smoothed, trend, weekday_mean
from reconciliation.plan import load_plan

SNAPSHOTS, JUDGED = 39, 13
STORE, ITEM = ["state_id", "store_id"], ["cat_id", "dept_id", "item_id"]
DAILY = {
    "total": [],
    "state": STORE[:1],
    "store": STORE,
    "dept": ITEM[:2],
    "store_cat": [*STORE, "cat_id"],
    "item": ITEM,
    "cell": STORE + ITEM,
}
FIVE = {  # the state stands for the sort type
    "weekly_sku": (ITEM, "week", recent_mean),
    "daily_group": (ITEM[:2], "date", weekday_mean),
    "daily_sort": (["cat_id", "state_id"], "date", smoothed),
    "monthly_sort": (["cat_id", "state_id"], "month", last_year),
    "monthly_family": (["cat_id"], "month", trend),
}


def daily(*models):
    return {name: (labels, "date", model) for (name, labels), model in zip(DAILY.items(), models)}


ONE_MODEL = daily(*[holt_winters] * 7)
TEAMS = daily(holt_winters, trend, last_year, smoothed, recent_mean, holt_winters, smoothed)
HISTORIES = {  # the tables, the days ahead, and how many days before the data's end it lies
    "one model": (ONE_MODEL, 28, 0),
    "one model, earlier": (ONE_MODEL, 28, 500),
    "teams": (TEAMS, 28, 0),
    "teams, earlier": (TEAMS, 28, 500),
    "five tables": (FIVE, 91, 0),
    "five tables, earlier": (FIVE, 91, 500),
}


def write_history(sales, folder, tables, days_ahead, days_back):
    """Returns the snapshots' dates."""
    folder.mkdir(parents=True)
    end = sales["date"].max() - pd.Timedelta(days=days_back + days_ahead)
    snapshots = pd.date_range(end=end, periods=SNAPSHOTS, freq="W-SAT")  # on which Walmart's weeks begin
    sales[sales["date"] >= snapshots[0]].to_parquet(folder / "actuals.parquet", index=False)
    plan = "name: m5\nactuals: {path: actuals.parquet}\ntables:\n"
    for name, (labels, grain, model) in tables.items():
        by_day = sales.assign(all="all").pivot_table("units", "date", labels or "all", "sum", fill_value=0)
        for snapshot in snapshots:
            ahead = pd.date_range(snapshot, periods=days_ahead)
            if grain == "month":
                ahead = pd.date_range(ahead[0] + pd.offsets.MonthBegin(0), ahead[-1] + pd.offsets.MonthEnd(0))
            periods = ahead.to_period({"date": "D", "week": "W-FRI", "month": "M"}[grain]).start_time.rename(grain)
            forecast = pd.DataFrame(model(by_day[by_day.index < snapshot], ahead), periods, by_day.columns)
            rows = forecast.groupby(grain).sum().stack(by_day.columns.names).rename("units").reset_index()
            rows[[*labels, grain, "units"]].to_parquet(folder / f"{name}-{snapshot.date()}.parquet")
        plan += f'  {name}: {{path: "{name}-{{snapshot}}.parquet"}}\n'
    (folder / "plan.yaml").write_text(plan)
    return [snapshot.date() for snapshot in snapshots]


def main(path):
    sales = pd.read_parquet(path).astype({"date": "datetime64[s]"} | dict.fromkeys(STORE + ITEM, str))
    print("| History |", " | ".join(WEIGHTINGS), "| The peer's best | CRPS | The peer's best | Held |")
    for name, (tables, *days) in HISTORIES.items():
        judged = write_history(sales, folder := fresh("m5-history"), tables, *days)[-JUDGED:]
        plan = load_plan(folder / "plan.yaml")
        ratios, peers_ratio = weightings(plan, folder / "out", judged), None
        cells = [f"{ratios[weighting]:.3f}" for weighting in WEIGHTINGS]
        if tables is not FIVE:  # the peer needs one period for all, and a forecast of every bottom series
            subprocess.run([*peer("history.py"), folder, str(JUDGED), *tables], check=True)
            theirs = {file.stem: scored(pd.read_parquet(file), sales) for file in (folder / "peer").iterdir()}
            points, spreads = (min(theirs, key=lambda method, at=at: theirs[method][at]) for at in (0, 1))
            _, loss, held = scored(released(plan, folder / "out", judged), sales)
            peers_ratio = theirs[points][0]
            cells += [
                f"{theirs[points][0]:.3f} {points}",
                f"{loss:.4f}",
                f"{theirs[spreads][1]:.4f} {spreads}",
                f"{held:.1%}",
            ]
        print("|", " | ".join([name, *cells]), "|", flush=True)
        note_accuracy(f"M5, {name}", ratios["learned"], peers_ratio)


if __name__ == "__main__":
    main(sys.argv[1])
