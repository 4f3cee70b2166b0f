"""What rules and `smooth` cost, and whether `smooth` ends at Denton's method."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import yaml

from benchmarks.harness import (
    SNAPSHOT,
    cached,
    compare_plans,
    fresh,
    median_of,
    peer,
    run_plan,
    sample,
    show,
    variants,
)
from benchmarks.inputs import once
from benchmarks.solvers import SOLVE_COMMAND, fastest, in_both_forms, save_problem, solved_by
from reconciliation import reconcile

WEEKS = 52
BALANCE = {
    "name": "balance",
    "by": ["sku", "week"],
    "sum": ["stock"],
    "equals": [{"table": "stock", "lag": 1}, "supply", {"table": "demand", "factor": -1}],
}


def _write_catalog(folder):
    """Give each SKU a brand and a volume, and note the litres that the SKU team forecasts for a usual week."""
    random, catalog, weekly = np.random.default_rng(0), [], []
    for file in sorted((folder / "snapshots" / SNAPSHOT / "weekly_sku").glob("*.parquet")):
        rows = pq.read_table(file, columns=["sku", "week", "units"]).to_pandas(date_as_object=False)
        skus, number = np.unique(rows["sku"], return_inverse=True)
        brands, litres = random.choice(["own", "other"], len(skus), p=[0.3, 0.7]), random.lognormal(0, 0.9, len(skus))
        catalog.append(pd.DataFrame({"sku": skus, "brand": brands, "litres": litres.round(2) + 0.1}))
        weekly.append((rows["units"] * catalog[-1]["litres"].to_numpy()[number]).groupby(rows["week"]).sum())
    (folder / "litres.txt").write_text(str(pd.concat(weekly).groupby(level=0).sum().median()))
    pd.concat(catalog).to_parquet(folder / "catalog.parquet", index=False)


def plans(rows):
    """Both rules are on the SKUs, and bind for about half of their keys."""
    folder = sample(rows)
    if not (folder / "catalog.parquet").exists():
        _write_catalog(folder)
    plain, lookups = yaml.safe_load((folder / "plan.yaml").read_text()), [{"path": "catalog.parquet", "key": "sku"}]
    share = {"name": "own brand", "by": ["family", "month"], "at_most": [{"table": "weekly_sku", "factor": 0.3}]}
    share["sum"] = [{"table": "weekly_sku", "where": {"brand": "own"}}]
    capacity = {"name": "warehouse", "by": ["week"], "sum": [{"table": "weekly_sku", "factor": "litres"}]}
    capacity["at_most"] = 0.92 * float((folder / "litres.txt").read_text())
    smoothed = {name: plain["tables"][name] | {"smooth": 0.9} for name in ("daily_group", "daily_sort")}
    changes = {
        "plain": {},
        "share": {"lookups": lookups, "rules": [share]},
        "capacity": {"lookups": lookups, "rules": [capacity]},
        "both": {"lookups": lookups, "rules": [share, capacity]},
        "smooth": {"tables": plain["tables"] | smoothed},
    }
    return variants(folder, plain, changes)


def rules():
    compare_plans("Rules and `smooth`, on 100 M rows", plans(100_000_000))


def stock_plan(skus):
    """Orders come every few weeks. Three teams forecast stock, supply and demand, each some 20% off."""

    def write(folder):
        random, shape = np.random.default_rng(0), (skus, WEEKS)
        rate, cycle = random.lognormal(2, 1.2, (skus, 1)), random.integers(1, 7, (skus, 1))
        demand = rate * random.lognormal(-0.05, 0.3, shape)
        supply = rate * cycle * ((np.arange(WEEKS) + random.integers(6, size=(skus, 1))) % cycle == 0)
        stock = np.maximum(rate * cycle + np.cumsum(supply - demand, axis=1), 0)
        keys = {"sku": np.repeat(1_000_000 + np.arange(skus), WEEKS)}
        keys["week"] = np.tile(pd.date_range("2027-01-04", periods=WEEKS, freq="7D").date, skus)
        folder.mkdir()
        tables = {}
        for name, units in {"stock": stock, "supply": supply, "demand": demand}.items():
            units = (units * random.lognormal(0, 0.2, shape)).ravel().astype(np.float32)
            pd.DataFrame(keys | {"units": units}).to_parquet(folder / f"{name}.parquet", index=False)
            tables[name] = {"path": f"{name}.parquet"} | ({"over_time": "last"} if name == "stock" else {})
        plan = {"tables": tables, "agree": [], "rules": [BALANCE]}
        (folder / "plan.yaml").write_text(yaml.safe_dump(plan, sort_keys=False))

    return cached(once(f"stock-{skus}", write)) / "plan.yaml"


def balance():
    """Run a stock balance from files to files, and time `solve()` against Clarabel on a tenth of it."""
    whole_run = median_of(3, lambda: run_plan(stock_plan(100_000)))
    _, size = save_problem(stock_plan(10_000))
    newton, peers = median_of(5, lambda: solved_by(SOLVE_COMMAND, "newton")), in_both_forms("clarabel")
    show(
        f"A stock balance, whose tenth has {size}",
        {"all five stages, 100,000 SKUs": whole_run, "newton, a tenth": newton, **peers},
        f"{fastest(peers).seconds / newton.seconds:.0f}× faster than Clarabel's best.",
    )


def denton():
    """Check, without timing, that `smooth` tends to statsmodels' proportional Denton method, on months and quarters."""
    folder, random, months = fresh("denton"), np.random.default_rng(0), pd.period_range("2027-01", periods=60, freq="M")
    forecast = 100 * (1 + 0.3 * np.sin(np.arange(60) * np.pi / 6)) * random.lognormal(0, 0.1, 60)
    totals = forecast.reshape(-1, 3).sum(axis=1) * random.lognormal(0.1, 0.15, 20)
    folder.mkdir()
    np.savez(folder / "given.npz", forecast=forecast, totals=totals)
    subprocess.run([*peer("denton.py"), folder], check=True)
    by_peer = np.load(folder / "found.npy")
    tables = {
        "month": pd.DataFrame({"month": months.astype(str), "units": forecast}),
        "quarter": pd.DataFrame({"quarter": months[::3].strftime("%Y-Q%q"), "units": totals}),
    }
    print("\n## Denton's method: 60 months under 20 held quarters\n")
    for smooth in (0, 0.9, 0.999, 0.999999):
        result = reconcile(tables, smooth={"month": smooth}, fixed={"quarter": True}, epsilon=0)
        apart = abs(result.tables["month"]["units"] / by_peer - 1).max()
        print(f"`smooth: {smooth}`: at most {apart:.1e} of a value apart.")
    if apart > 1e-6:
        sys.exit("They differ.")
