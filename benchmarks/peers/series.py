"""hierarchicalforecast's own frames and results, for a made-up hierarchy: series.py FOLDER"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from hierarchicalforecast.core import HierarchicalReconciliation
from hierarchicalforecast.methods import BottomUp, MinTrace
from hierarchicalforecast.utils import aggregate

folder, random = Path(sys.argv[1]), np.random.default_rng(0)
keys = [["All"], ["North", "South", "West"], [f"item{n}" for n in range(20)], pd.date_range("2027-03-01", periods=6)]
sales = pd.MultiIndex.from_product(keys, names=["country", "region", "item", "ds"]).to_frame(index=False)
sales["y"] = random.lognormal(0, 1.5, len(sales))
levels = [["country"], ["country", "region"], ["country", "item"], ["country", "region", "item"]]
series, summing, tags = aggregate(sales, levels)
forecasts = series.assign(**{model: series["y"] * random.lognormal(0, 0.4, len(series)) for model in ("ETS", "Naive")})
forecasts = forecasts.drop(columns="y")
forecasts.to_parquet(folder / "forecasts.parquet")
summing.to_parquet(folder / "summing.parquet")
for weighting, method in {"absolute": MinTrace("ols", nonnegative=True), "bottom_up": BottomUp()}.items():
    found = HierarchicalReconciliation([method]).reconcile(Y_hat_df=forecasts, S_df=summing, tags=tags)
    found = found.drop(columns=["ETS", "Naive"]).rename(columns=lambda name: name.partition("/")[0])
    found.to_parquet(folder / f"{weighting}.parquet")
