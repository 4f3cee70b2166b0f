"""What prices and whole units cost, against the plain run on the same rows."""

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import yaml

from benchmarks.harness import SNAPSHOT, compare_plans, sample, variants

TIES = [
    ["weekly_sku", "daily_group"],
    ["daily_group", "daily_sort"],
    ["daily_sort", "monthly_sort"],
    ["monthly_sort", "monthly_family"],
]


def _write_revenue(folder):
    """A price for each SKU, and finance's revenue by family and month, some percent off that of the SKU forecast."""
    random, prices, weekly = np.random.default_rng(0), [], []
    for file in sorted((folder / "snapshots" / SNAPSHOT / "weekly_sku").glob("*.parquet")):
        rows = pq.read_table(file, read_dictionary=["family", "group"]).to_pandas(date_as_object=False)
        skus, number = np.unique(rows["sku"], return_inverse=True)
        prices.append(pd.DataFrame({"sku": skus, "price": random.lognormal(2.5, 0.9, len(skus)).round(2) + 0.1}))
        revenue = rows["units"] * prices[-1]["price"].to_numpy()[number]
        weekly.append(
            revenue.groupby([rows["family"], rows["week"]], observed=True).sum().rename("revenue").reset_index()
        )
    days = pd.concat(weekly).merge(pd.DataFrame({"day": pd.to_timedelta(range(7), "D")}), how="cross")
    month = (days["week"] + days["day"]).dt.strftime("%Y-%m").rename("month")
    finance = (days["revenue"] / 7).groupby([days["family"].astype(str), month]).sum().reset_index()
    finance["revenue"] *= random.lognormal(-0.05, 0.08, len(finance))
    pd.concat(prices).to_parquet(folder / "prices.parquet", index=False)
    finance.to_parquet(folder / "finance.parquet", index=False)


def plans(rows):
    folder = sample(rows)
    if not (folder / "finance.parquet").exists():
        _write_revenue(folder)
    plain = yaml.safe_load((folder / "plan.yaml").read_text())
    finance = {"path": "finance.parquet", "value": "revenue", "importance": 50_000}
    changes = {
        "plain": {},
        "revenue": {
            "tables": plain["tables"] | {"finance": finance},
            "lookups": [{"path": "prices.parquet", "key": "sku"}],
            "agree": [*TIES, {"tables": ["weekly_sku", "finance"], "factor": {"weekly_sku": "price"}}],
        },
        "whole": {"output": {"whole_units": True}},
    }
    return variants(folder, plain, changes)


def planning():
    compare_plans("100 M rows", plans(100_000_000))
