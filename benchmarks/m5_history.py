"""Tune on real sales: python -m benchmarks.m5_history SALES.parquet

SALES has M5's columns item_id, dept_id, cat_id, store_id, state_id, date and units. Five simple models forecast the
five tables at 39 weekly snapshots, 13 weeks ahead, from the sales up to each. The state stands for the sort type.
"""

import logging
import sys

import numpy as np
import pandas as pd

from benchmarks.harness import fresh
from reconciliation.history.tune import tune
from reconciliation.plan import load_plan

SNAPSHOTS, AHEAD = 39, 91


def recent_mean(past, days):
    """The mean of the last eight weeks."""
    return np.tile(past[-56:].mean().to_numpy(), (len(days), 1))


def weekday_mean(past, days):
    """The mean of the same weekday over the last four weeks."""
    return past[-28:].groupby(past.index[-28:].day_of_week).mean().loc[days.day_of_week].to_numpy()


def smoothed(past, days):
    """An exponentially smoothed level, times the last year's weekday profile."""
    profile = past[-364:].groupby(past.index[-364:].day_of_week).mean() / past[-364:].mean()
    return past.ewm(alpha=0.03).mean().iloc[-1].to_numpy() * profile.fillna(1).loc[days.day_of_week].to_numpy()


def last_year(past, days):
    """The same days 52 weeks ago, scaled by the growth of the last quarter."""
    growth = (past[-91:].sum() + 1) / (past[-455:-364].sum() + 1)
    return past.loc[days - pd.Timedelta(days=364)].to_numpy() * growth.to_numpy()


def trend(past, days):
    """A straight line through the last year."""
    slope, level = np.polyfit(np.arange(-363, 1), past[-364:].to_numpy(), 1)
    return np.maximum(level + slope * (days - past.index[-1]).days.to_numpy()[:, None], 0)


TEAMS = {
    "weekly_sku": (["family", "group", "sku"], "week", recent_mean, 1),
    "daily_group": (["family", "group"], "date", weekday_mean, 1000),
    "daily_sort": (["family", "sort_type"], "date", smoothed, 1000),
    "monthly_sort": (["family", "sort_type"], "month", last_year, 50_000),
    "monthly_family": (["family"], "month", trend, 50_000),
}


def write_history(sales, folder):
    sales.to_parquet(folder / "actuals.parquet", index=False)
    last = sales["date"].max() - pd.Timedelta(days=AHEAD)
    plan = "name: m5\nactuals: {path: actuals.parquet}\ntables:\n"
    for name, (labels, grain, model, importance) in TEAMS.items():
        daily = sales.pivot_table("units", "date", labels, "sum", fill_value=0)
        for snapshot in pd.date_range(end=last, periods=SNAPSHOTS, freq="W-FRI"):  # Walmart's weeks end on Friday
            ahead = pd.date_range(snapshot + pd.Timedelta(days=1), periods=AHEAD)
            if grain == "month":
                ahead = pd.date_range(ahead[0] + pd.offsets.MonthBegin(0), ahead[-1] + pd.offsets.MonthEnd(0))
            periods = ahead.to_period({"date": "D", "week": "W-FRI", "month": "M"}[grain]).start_time.rename(grain)
            forecast = pd.DataFrame(model(daily[:snapshot], ahead), periods, daily.columns).groupby(grain).sum()
            forecast.stack(labels).rename("units").reset_index().to_parquet(
                folder / f"{name}-{snapshot.date()}.parquet"
            )
        plan += f'  {name}: {{path: "{name}-{{snapshot}}.parquet", importance: {importance}}}\n'
    (folder / "plan.yaml").write_text(plan)


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    names = {"cat_id": "family", "dept_id": "group", "item_id": "sku", "state_id": "sort_type"}
    given = pd.read_parquet(sys.argv[1]).rename(columns=names).astype({"date": "datetime64[s]"})
    work = fresh("m5-history")
    work.mkdir(parents=True)
    write_history(given.groupby([*names.values(), "date"], as_index=False)["units"].sum(), work)
    found = tune(load_plan(work / "plan.yaml"), work / "out", weightings=True)
    print("Overall WAPE:", {name: f"{error:.2%}" for name, error in found.errors.items()})
