"""A program for version 1.7.0, from its manual. It prints what it finds. Never change it to suit a later one."""

import json
import sys

import pandas as pd

from reconciliation import load_constraints, reconcile, reconcile_series

sku = pd.DataFrame({"group": "Toys", "sku": ["kite", "yoyo", "ball"], "units": [30.0, 10, 5], "price": [4.0, 2, 9]})
group = pd.DataFrame({"group": ["Toys"], "units": [60.0]})
finance = pd.DataFrame({"group": ["Toys"], "units": [250.0]})
by_revenue = {"agree": [["sku", "group"], {"tables": ["sku", "finance"], "factor": {"sku": "price"}}]}
plain = {"ignore": {"sku": ["price"]}}
found = {}
for name, settings in {
    "factor": by_revenue,
    "own factor": {**plain, "factor": {"group": 0.5}},
    "cap": {**plain, "overrides": [{"table": "sku", "where": {"sku": "kite"}, "at_most": 31}]},
    "whole units": {**plain, "output": {"whole_units": True}},
    "square root": {**plain, "weighting": "square_root"},
}.items():
    tables = {"sku": sku, "group": group} | ({"finance": finance} if name == "factor" else {})
    result = reconcile(tables, importance={"group": 10}, **settings)
    found[name] = [*result.tables["sku"]["units"], result.objective, *result.checks, *map(str, result.ties)]
    found[f"{name} caps"] = [figure for cap in result.caps for figure in cap.values()]
    found[f"{name} warnings"] = [warning["kind"] for warning in result.warnings]

days = pd.DataFrame({"date": pd.date_range("2027-03-16", "2027-03-31"), "units": 10.0})
month = pd.DataFrame({"month": ["2027-03"], "units": [340.0]})
sold = pd.DataFrame({"date": pd.date_range("2027-03-01", "2027-03-15"), "units": 11.0})
result = reconcile({"days": days, "month": month}, actuals=sold)
found["to date"] = [*result.tables["days"]["units"], *result.notes]

new_range = reconcile({"sku": sku.assign(units=0.0), "group": group}, all_zero="spread", **plain)
found["spread"] = [*new_range.tables["sku"]["units"]]
banded = reconcile({"sku": sku.assign(high=sku["units"] + 4), "group": group}, band={"sku": ["high"]}, **plain)
found["band"] = [*banded.tables["sku"]["high"]]

summing = pd.DataFrame({"unique_id": ["all", "a", "b"], "a": [1, 1, 0], "b": [1, 0, 1]})
forecasts = pd.DataFrame({"unique_id": ["all", "a", "b"], "ds": pd.Timestamp("2027-03-01"), "ETS": [10.0, 3, 4]})
found["series"] = [*reconcile_series(forecasts, summing, weighting="proportional")["ETS"]]

stored = load_constraints(sys.argv[1])
matrix = stored.matrix()
found["stored"] = [*matrix.shape, matrix.nnz, abs(matrix).sum(), abs(stored.multipliers).sum(), stored.b.sum()]
found["ends"] = [str(stored.at_least.min()), str(stored.at_most.max())]
print(json.dumps(found))
