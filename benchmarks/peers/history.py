"""hierarchicalforecast on a daily history whose last table is the finest: history.py FOLDER JUDGED TABLE...

Its residuals are the earlier snapshots' errors that were known by then, over all horizons. Its quantiles come from
200 bootstrapped paths, and are clipped at zero.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from hierarchicalforecast.methods import BottomUp, MinTrace

LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
folder, judged, tables = Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3:]
dates = sorted(file.stem.removeprefix(f"{tables[0]}-") for file in folder.glob(f"{tables[0]}-*"))
snapshots = {date: [pd.read_parquet(folder / f"{table}-{date}.parquet") for table in tables] for date in dates}
labels = [list(rows.columns.drop(["date", "units"])) for rows in snapshots[dates[0]]]


def wide(rows, keys):
    """By series and day."""
    return rows.assign(all="all").pivot_table("units", keys or "all", "date", "sum", fill_value=0)


sales = wide(pd.read_parquet(folder / "actuals.parquet"), labels[-1])
bottom = sales.index.to_frame(index=False).assign(all="all")
summing = np.vstack([pd.get_dummies(bottom.groupby(keys or "all").ngroup()).T.to_numpy(float) for keys in labels])
bases = {date: pd.concat(map(wide, frames, labels), ignore_index=True) for date, frames in snapshots.items()}
keys = pd.concat(
    wide(rows, columns).index.to_frame(index=False).assign(table=table)
    for table, rows, columns in zip(tables, snapshots[dates[0]], labels)
)
methods = {"bottom_up": BottomUp()} | {
    method: MinTrace(method) for method in ("ols", "wls_struct", "wls_var", "mint_shrink")
}
(folder / "peer").mkdir()
for name, method in methods.items():
    found = []
    for date in dates[-judged:]:
        past = pd.concat([base.loc[:, base.columns < date] for base in bases.values()], axis=1)
        history = {"y_insample": summing @ sales[past.columns].to_numpy(float), "y_hat_insample": past.to_numpy(float)}
        base = bases[date].to_numpy(float)
        method.fit(S=summing, y_hat=base, intervals_method="bootstrap", num_samples=200, seed=0, **history)
        columns = {"units_base": base, "units": method.predict(S=summing, y_hat=base)["mean"]}
        paths = np.quantile(method.sample(num_samples=200), LEVELS, axis=2).clip(0)
        columns |= {f"units_p{100 * level:02.0f}": quantile for level, quantile in zip(LEVELS, paths)}
        rows = keys.merge(pd.DataFrame({"date": bases[date].columns}), how="cross")
        found.append(rows.assign(**{column: values.ravel() for column, values in columns.items()}))
    pd.concat(found).to_parquet(folder / "peer" / f"{name}.parquet")
