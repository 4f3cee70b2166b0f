"""Seeded plans with rules, judged by Clarabel on an A that is built here, row by row."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from reconciliation.limits import DEFAULT_LIMITS
from tests.support import planning
from tests.support.planning import World
from tests.support.stores import SWEPT

MONTHS = [f"2027-{month:02}" for month in range(1, 13)]


def _true_tables(random):
    """Sales by store, channel, SKU and month, their totals, and a stock that follows from supply and demand."""
    months, skus = MONTHS[: random.integers(2, 6)], [f"s{n}" for n in range(random.integers(2, 6))]
    axes = {"store": ["north", "south", "west"], "channel": ["shop", "online"], "sku": skus, "month": months}
    sales = pd.MultiIndex.from_product(axes.values(), names=axes).to_frame(index=False)
    sales = sales[(sales["store"] != "west") | (sales["channel"] == "shop")].reset_index(drop=True)
    sales["litres"] = np.append(1, random.choice([0, 0.5, 2, 6], len(skus) - 1))[sales["sku"].map(skus.index)]
    sales["units"] = random.lognormal(2, 0.7, len(sales))
    demand, stores = (sales.groupby([key, "month"], as_index=False)["units"].sum() for key in ("sku", "store"))
    supply = demand.assign(units=demand["units"] * random.uniform(0.9, 1.3, len(demand)))
    stock = demand.assign(units=60 + (supply["units"] - demand["units"]).groupby(demand["sku"]).cumsum())
    litres = (sales["units"] * sales["litres"]).groupby(sales["month"]).sum()
    room = litres.reset_index(name="units").assign(units=lambda table: 1.01 * table["units"])
    return {"sales": sales, "demand": demand, "stores": stores, "supply": supply, "stock": stock, "room": room}


def _rules(random, tables):
    """All hold for the true numbers, and most only just."""
    sales, by = tables["sales"], [["month"], ["store", "month"], ["sku"], []][random.integers(4)]
    online = {"table": "sales", "where": {"channel": "online"}}
    groups = [sales[key] for key in by] or np.zeros(len(sales))
    shares = (sales["units"] * (sales["channel"] == "online")).groupby(groups).sum() / sales["units"].groupby(
        groups
    ).sum()
    litres = {"table": "sales", "factor": "litres"}
    balance = [{"table": "stock", "lag": 1}, "supply", {"table": "demand", "factor": -1}]
    growth = tables["supply"].groupby("month")["units"].sum().pct_change().dropna() + 1
    last = {"table": "supply", "lag": 1}
    return [
        {"by": ["sku", "month"], "sum": ["stock"], "equals": balance},
        {"by": by, "sum": [online], "at_most": [{"table": "sales", "factor": float(shares.max()) * 1.001}]},
        {
            "by": ["month"],
            "sum": [litres],
            "at_most": ["room"] if random.random() < 0.5 else float(tables["room"]["units"].max()),
        },
        {
            "by": ["month"],
            "sum": ["supply"],
            "at_least": [last | {"factor": float(growth.min()) * 0.999}],
            "at_most": [last | {"factor": float(growth.max()) * 1.001}],
        },
        {
            "by": ["sku", "month"],
            "sum": ["stock"],
            "at_least": float(tables["stock"]["units"].min()),
            "at_most": float(tables["stock"]["units"].max()),
        },
    ]


def _row(tables, terms, key):
    """Give a sum's entries for all tables' rows, or None if a lag leads out of the months."""
    pieces = {name: np.zeros(len(table)) for name, table in tables.items()}
    for term in ({"table": term} if isinstance(term, str) else term for term in terms):
        table, wanted = tables[term["table"]], key | term.get("where", {})
        if "lag" in term:
            if key["month"] == MONTHS[0]:
                return None
            wanted["month"] = MONTHS[MONTHS.index(key["month"]) - term["lag"]]
        factor = term.get("factor", 1)
        is_wanted = (table[list(wanted)] == pd.Series(wanted, dtype=object)).all(axis=1).to_numpy()
        pieces[term["table"]] += is_wanted * (table[factor].to_numpy() if isinstance(factor, str) else factor)
    return np.concatenate(list(pieces.values()))


def _constraints(tables, rule):
    """Give each as its end's name, its row and its number."""
    first = rule["sum"][0]
    table = tables[first if isinstance(first, str) else first["table"]]
    for key in table[rule["by"]].drop_duplicates().to_dict("records") if rule["by"] else [{}]:
        for end in rule.keys() & {"equals", "at_least", "at_most"}:
            is_number = isinstance(rule[end], float)
            right = 0 if is_number else _row(tables, rule[end], key)
            if right is not None:
                yield end, _row(tables, rule["sum"], key) - right, rule[end] if is_number else 0.0


def draw(seed):
    random = np.random.default_rng(seed)
    tables = _true_tables(random)
    every_rule = _rules(random, tables)
    rules = [every_rule[n] | {"name": f"r{n}"} for n in random.permutation(5)[: random.integers(1, 5)]]
    if not any("litres" in str(rule) for rule in rules):
        del tables["sales"]["litres"]
    totals = [name for name in ("demand", "stores") if random.random() < 0.7]
    ties = [{"by": list(tables[name])[:2], "sum": ["sales"], "equals": [name]} for name in totals]
    found = [constraint for rule in (*ties, *rules) for constraint in _constraints(tables, rule)]
    truth = np.concatenate([table["units"] for table in tables.values()])
    signs = {"equals": 0, "at_least": -1, "at_most": 1}
    equal = [(row, number) for end, row, number in found if not signs[end]] or [(np.zeros(len(truth)), 0.0)]
    caps = [(np.zeros(len(truth)), 1.0), *((signs[end] * row, signs[end] * n) for end, row, n in found if signs[end])]

    weighting, settings, weights = str(random.choice(["relative", "proportional", "absolute"])), {}, []
    for name, table in tables.items():
        is_held = name == "room" or (name in ("stores", "supply") and random.random() < 0.3)
        table["units"] *= 1 if is_held else random.lognormal(0.1, 0.3, len(table))
        settings[name] = {"fixed": True} if is_held else {"importance": float(10.0 ** random.integers(3))}
        variance = (table["units"] + 1) ** {"relative": 2, "proportional": 1, "absolute": 0}[weighting]
        weights.append(settings[name].get("importance", np.inf) / variance)
    plan = {"weighting": weighting, "agree": [["sales", name] for name in totals], "rules": rules}
    plan |= {"output": {"whole_units": seed % 4 == 3}} | ({"epsilon": 1} if weighting != "absolute" else {})
    (matrix, b), caps = (tuple(map(np.array, zip(*rows))) for rows in (equal, caps))
    bounds = np.zeros(len(truth)), np.full(len(truth), np.inf)
    is_tie = matrix.any(axis=1)
    return World(tables, settings, plan, {}, matrix[is_tie], b[is_tie], caps, np.concatenate(weights), *bounds, True)


def fault_of(seed):
    limits = [DEFAULT_LIMITS, planning.AS_IF_HUGE, SWEPT][seed % 3]
    with tempfile.TemporaryDirectory() as folder:
        return planning.fault(draw(seed), Path(folder), limits)


def verdict(seed):
    return "WRONG" if fault_of(seed) else "right"
