"""The paper's pipeline, from files to files: pandas_dykstra.py SNAPSHOT OUT CAP

pandas groups the rows, scipy.sparse holds A, and Dykstra's algorithm runs until ‖y₋‖ ≤ 1e-9 ‖ŷ‖ or CAP steps.
To its advantage, labels are categoricals and the correction that the projection cancels is left out.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import splu

snapshot, out, cap = Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3])
IMPORTANCE = {"weekly_sku": 1, "daily_group": 1e3, "daily_sort": 1e3, "monthly_sort": 5e4, "monthly_family": 5e4}
TIES = [
    ("weekly_sku", "daily_group", ["family", "group", "week"]),
    ("daily_group", "daily_sort", ["family", "date"]),
    ("daily_sort", "monthly_sort", ["family", "sort_type", "month"]),
    ("monthly_sort", "monthly_family", ["family", "month"]),
]
LABELS = ["family", "group", "sort_type"]
tables = {
    name: pd.read_parquet(snapshot / name, read_dictionary=LABELS, to_pandas_kwargs={"date_as_object": False})
    for name in IMPORTANCE
}
starts = dict(zip(tables, np.cumsum([0, *map(len, tables.values())])))
base = np.concatenate([table["units"] for table in tables.values()], dtype=float)
give = (abs(base) + 1) ** 2 / np.repeat(list(IMPORTANCE.values()), list(map(len, tables.values())))


def keys(name, by):
    table = tables[name]
    if by[-1] not in table:
        table = table.assign(**{by[-1]: table["date"].dt.to_period(by[-1][0].upper()).dt.start_time})
    return table[by].set_axis(starts[name] + np.arange(len(table)))


blocks = []
for first, second, by in TIES:
    left, right = keys(first, by), keys(second, by)
    for label in by[:-1]:
        right[label] = right[label].cat.set_categories(left[label].cat.categories)
    rows = pd.concat([left, right])
    if by[-1] != "date" and "date" in (*tables[first], *tables[second]):  # the first and last period are partial
        rows = rows[(rows[by[-1]] > rows[by[-1]].min()) & (rows[by[-1]] < rows[by[-1]].max())]
    key = rows.groupby(by, observed=True).ngroup().to_numpy()
    signs = np.where(rows.index < starts[second], 1.0, -1.0)
    blocks.append(sp.csr_matrix((signs, (key, rows.index)), (key.max() + 1, len(base))))
del left, right, rows, key, signs
matrix = sp.vstack(blocks, format="csr")
del blocks
spread = (sp.diags(give) @ matrix.T).tocsr()
factors = splu((matrix @ spread).tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
y, correction, goal, steps = base.copy(), np.zeros(len(base)), 1e-9 * np.linalg.norm(base), 0
while True:
    correction += y
    np.maximum(correction, 0, out=y)
    correction -= y
    y -= spread @ factors.solve(matrix @ y)
    negative, steps = np.linalg.norm(y[y < 0]), steps + 1
    if negative <= goal or steps == cap:
        break
out.mkdir(parents=True)
for name, table in tables.items():
    table.assign(units=y[starts[name] :][: len(table)], units_base=table["units"]).to_parquet(out / f"{name}.parquet")
figures = {
    "objective": ((y - base) ** 2 / give).sum() / 2,
    "residual_norm": np.linalg.norm(matrix @ y),
    "negative_norm": negative,
}
status = f"{'stopped by its rule' if negative <= goal else 'unconverged'} after {steps} steps"
(out / "figures.json").write_text(json.dumps({**figures, "status": status}))
