"""A program for version 1.0.0, from its manual. It prints what it finds. Never change it to suit a later one."""

import json
import sys

import pandas as pd
import pyarrow as pa
import scipy.sparse as sp

from reconciliation import NoResult, ReconcileError, Refused, load_constraints, reconcile, solve

sku = pd.DataFrame({"sku": ["kite", "yoyo", "ball"], "units": [30.0, 10, 5], "most": [33, 99, 99], "note": "x"})
group = pd.DataFrame({"group": ["Toys", "Pool"], "units": [60.0, 2]})
catalog = pd.DataFrame({"sku": ["kite", "yoyo", "ball"], "group": ["Toys", "Toys", "Pool"]})
settings = {"value": "units", "upper": {"sku": "most"}, "ignore": {"sku": ["note"]}, "lookups": {"sku": catalog}}
found = {}
for weighting in ("relative", "proportional", "absolute"):
    tables = {"sku": sku, "group": pa.Table.from_pandas(group)}
    result = reconcile(tables, importance={"group": 1000}, weighting=weighting, **settings)
    found[weighting] = [*result.tables["sku"]["units"], *result.tables["group"]["units"].to_pylist(), result.objective]
    found[f"{weighting} columns"] = [*result.tables["sku"].columns, type(result.tables["group"]).__name__]
found["kinds"] = [type(getattr(result, name)).__name__ for name in ("checks", "ties", "notes")]

for method in ("newton", "lsqr", "projections", "dykstra", "admm"):
    solution = solve([30, 10, 60], sp.csr_array([[1, 1, -1]]), [1, 1, 1000], method=method)
    found[method] = [*solution.y, solution.objective, str(solution.status)]
conflict = solve([1, 1], sp.csr_array([[1, 1]]), [1, 1], b=[5], upper=2, threads=1)
found["conflict"] = [str(conflict.status), *map(int, conflict.conflict)]

for name, more in {"refused": {"weigting": "absolute"}, "no result": {"fixed": {"sku": True, "group": True}}}.items():
    try:
        reconcile({"sku": sku, "group": group}, **settings, **more)
    except ReconcileError as error:
        found[name] = [isinstance(error, Refused), isinstance(error, NoResult)]

stored = load_constraints(sys.argv[1])
matrix = stored.matrix()
found["stored"] = [*matrix.shape, matrix.nnz, abs(stored.multipliers).sum(), stored.b.sum(), *stored.tables]
found["keys"] = [*stored.keys.columns, *map(str, stored.keys.iloc[0].dropna())]
print(json.dumps(found))
