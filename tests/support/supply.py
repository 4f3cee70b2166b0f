"""Adds rules, a stock, shares and `smooth` to the seeded plans of `planning`. A is built here, with pandas."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from tests.support import planning
from tests.support.smoothing import smooth_some


def _add_table(world, name, rows, truth, settings, random):
    """Its forecast is some 20% off the truth, unless it is held."""
    base, size = truth * (1 if settings.get("fixed") else random.lognormal(0, 0.2, len(rows))), len(rows)
    variance = (base + 1) ** {"relative": 2, "proportional": 1, "absolute": 0}[world.plan["weighting"]]
    world.tables[name], world.settings[name] = rows.reset_index(drop=True).assign(units=np.array(base)), settings
    world.ties, caps = (np.pad(matrix, ((0, 0), (0, size))) for matrix in (world.ties, world.caps[0]))
    world.caps, world.truth = (caps, world.caps[1]), np.append(world.truth, truth)
    world.weights = np.append(world.weights, (np.inf if settings.get("fixed") else 1) / variance)
    world.lower, world.upper = np.pad(world.lower, (0, size)), np.append(world.upper, np.full(size, np.inf))


def _row(world, name, entries):
    pieces = [entries if table == name else np.zeros(len(rows)) for table, rows in world.tables.items()]
    return np.concatenate(pieces).astype(float)


def _add_equality(world, row):
    world.ties, world.b = np.vstack([world.ties, row]), np.append(world.b, 0)


def _monday(dates):
    return dates - pd.to_timedelta(dates.dt.day_of_week, "D")


def _factor(world, column):
    """Give a factor of each SKU's row, from its own column or from the catalog."""
    rows = world.tables["sku"]
    if column not in rows and column in (catalog := world.files.get("catalog.parquet", ())):
        rows = rows.merge(catalog, on="sku", how="left")
    return rows[column].to_numpy() if column in rows else None


def _units(world):
    return np.ones(len(world.tables["sku"])) if (pack := _factor(world, "pack")) is None else pack


def add_share_rule(world, random):
    """Two SKUs have a largest share of each week, or a largest revenue, with the sales so far."""
    sku, sold, price = world.tables["sku"], world.sold, _factor(world, "price") if random.random() < 0.5 else None
    chosen = list(map(str, random.choice(sku["sku"].unique(), 2, replace=False)))
    counts, value = _units(world) * (1 if price is None else price), "units" if price is None else "revenue"
    weeks = []
    for week in _monday(sku["date"]).unique():
        row, gone = counts * (_monday(sku["date"]) == week), sold[sold["week"] == week]
        of_chosen = _row(world, "sku", row * sku["sku"].isin(chosen)), gone.loc[gone["sku"].isin(chosen), value].sum()
        weeks.append((*of_chosen, _row(world, "sku", row), gone[value].sum()))
    term = {"table": "sku", "where": {"sku": chosen}}
    if price is None:
        share = 1e-3 + max(
            (part @ world.truth + gone) / (all @ world.truth + of_all) for part, gone, all, of_all in weeks
        )
        caps = [(part - share * whole, share * of_all - gone) for part, gone, whole, of_all in weeks]
        sides = {"sum": [term], "at_most": [{"table": "sku", "factor": float(share)}]}
    else:
        most = 1.001 * max(part @ world.truth + gone for part, gone, _, _ in weeks)
        caps = [(part, most - gone) for part, gone, _, _ in weeks]
        sides = {"sum": [term | {"factor": "price"}], "at_most": float(most)}
    rows, ends = zip(*caps)
    world.caps = np.vstack([world.caps[0], *rows]), np.append(world.caps[1], ends)
    world.plan.setdefault("rules", []).append({"name": "share", "by": ["week"], **sides})


def add_stock(world, random):
    """Each group's stock by day follows from supply and the SKUs' demand, and is tied to a target by week."""
    sku, over_time = world.tables["sku"], str(random.choice(["last", "first", "mean"]))
    demand = sku[["group", "date"]].assign(units=_units(world) * world.truth[: len(sku)])
    demand = demand.groupby(["group", "date"], as_index=False)["units"].sum()
    days, supply = demand[["group", "date"]], demand["units"] * random.uniform(0.5, 1.5, len(demand))
    change = (supply - demand["units"]).groupby(demand["group"]).cumsum()
    stock = change - change.groupby(demand["group"]).transform("min") + random.choice([0, 50])
    by_week = stock.groupby([days["group"], _monday(days["date"]).rename("week")]).agg(over_time).reset_index()
    _add_table(world, "supply", days, supply, {"fixed": True} if random.random() < 0.3 else {}, random)
    _add_table(world, "stock", days, stock, {"over_time": over_time}, random)
    _add_table(world, "target", by_week[["group", "week"]], by_week["units"], {}, random)

    for group, date in days[days["date"] > days["date"].min()].itertuples(index=False):
        today, before = (
            (days["group"] == group) & (days["date"] == day) for day in (date, date - pd.Timedelta(days=1))
        )
        sold = _units(world) * ((sku["group"] == group) & (sku["date"] == date))
        row = _row(world, "stock", 1.0 * today - before) - _row(world, "supply", today) + _row(world, "sku", sold)
        _add_equality(world, row)
    for place, (group, week, _) in by_week.iterrows():
        day = (days["date"] - week).dt.days.where(days["group"] == group)
        shares = {"last": day == 6, "first": day == 0, "mean": day.between(0, 6) / 7}[over_time]
        if np.isclose(shares.sum(), 1):
            _add_equality(world, _row(world, "stock", shares) - _row(world, "target", by_week.index == place))
    balance = [{"table": "stock", "lag": 1}, "supply", {"table": "sku", "factor": -1}]
    rule = {"name": "balance", "by": ["group", "date"], "sum": ["stock"], "equals": balance}
    world.plan.setdefault("rules", []).append(rule)
    world.plan["agree"].append(["stock", "target"])


def add_shares(world, random):
    """Two channels divide each group's week. They take the group's result in proportion."""
    groups = world.tables["group"]
    rows = groups[["group", "week"]].merge(pd.DataFrame({"channel": ["shop", "web"]}), how="cross")
    _add_table(world, "mix", rows, random.uniform(0.1, 1, len(rows)), {"shares": True}, random)
    shares = world.tables["mix"]["units"].to_numpy().reshape(-1, 2)
    shares = (shares / shares.sum(axis=1, keepdims=True)).ravel() * world.settings["group"]["factor"]
    world.splits = np.array([_row(world, "group", share * (groups.index == n // 2)) for n, share in enumerate(shares)])
    world.plan["agree"].append(["group", "mix"])


def extend(world, seed):
    random = np.random.default_rng([seed, 4])
    if random.random() < 0.6 and world.truth[: len(world.tables["sku"])].any():
        add_share_rule(world, random)
    if random.random() < 0.6 and world.tables["sku"]["date"].nunique() > 1:
        add_stock(world, random)
    if random.random() < 0.3:
        add_shares(world, random)
    if "actuals" in world.plan:
        world.plan["actuals"]["of"] = "sku"
    return smooth_some(world, seed) if random.random() < 0.5 else world


def fault_of(seed):
    with tempfile.TemporaryDirectory() as folder:
        return planning.fault(extend(planning.draw(seed), seed), Path(folder), planning.limits_of(seed))


def verdict(seed):
    if found := fault_of(seed):
        print(seed, found[-400:], flush=True)
    return "WRONG" if found else "right" if planning.draw(seed).is_feasible else "proven infeasible"
