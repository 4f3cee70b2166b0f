"""Seeded plans in a retailer's shape, whose cells are swept, judged by Clarabel on an A that is built here.

Cells by store, SKU and week are tied to SKUs by week and to stores by week, and at times to a third margin.
"""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from tests.support import planning
from tests.support.planning import MONDAY, World

SWEPT = replace(planning.AS_IF_HUGE, unswept_classes=0, shallow_classes=0, replayed_classes=0, block_rows=16)
LARGE = replace(SWEPT, batch_rows=3000, part_rows=12_000, block_rows=2000)


def shops(stores=40, skus=90, weeks=13, level=-1.0, carried=0.5, seed=0):
    random = np.random.default_rng(seed)
    store, sku = np.nonzero((random.random((stores, skus)) < carried) | np.eye(stores, skus, dtype=bool))
    rate = random.lognormal(0, 0.6, stores)[store] * random.lognormal(level, 1.2, skus)[sku]
    cells = pd.DataFrame({"store": store, "sku": sku, "units": rate})
    cells = cells.merge(pd.DataFrame({"week": pd.date_range("2027-01-04", periods=weeks, freq="7D")}), how="cross")
    cells["units"] *= random.lognormal(0, 0.25, len(cells))
    tables = {"cells": cells}
    for name in ("sku", "store"):
        total = cells.groupby([name, "week"], as_index=False)["units"].sum()
        tables[name] = total.assign(units=total["units"] * random.lognormal(0, 0.1, len(total)))
    return tables


def _cells(random, stores, skus, weeks):
    pairs = pd.MultiIndex.from_product([range(stores), range(skus)], names=["store", "sku"]).to_frame(index=False)
    is_everywhere = (pairs["store"] == 0) | (pairs["sku"] == 0)
    pairs = pairs[is_everywhere | (random.random(len(pairs)) < random.choice([0.3, 0.7, 1]))]
    cells = pairs.merge(pd.DataFrame({"week": pd.date_range(MONDAY, periods=weeks, freq="7D")}), how="cross")
    rate = random.lognormal(0, 0.6, stores)[cells["store"]] * random.lognormal(1, 1.2, skus)[cells["sku"]]
    cells["units"] = rate * random.lognormal(0, 0.5, len(cells))
    cells["channel"] = random.choice(["shop", "web", "phone"], len(cells))
    cells["price"] = random.lognormal(2, 0.8, skus).round(2)[cells["sku"]] * random.choice([1, 0.8], len(cells))
    cells["revenue"] = cells["units"] * cells["price"]
    return cells.assign(store="st" + cells["store"].astype(str), sku="s" + cells["sku"].astype(str))


def _ties(cells, totals, size):
    """Give a row of A for each row of each table of totals. They follow the cells, end to end."""
    rows, place = [], len(cells)
    for table in totals.values():
        *keys, value = table.columns
        for _, key in table.iterrows():
            rows.append(np.zeros(size))
            rows[-1][: len(cells)] = (cells[keys] == key[keys]).all(axis=1) * (cells[value] / cells["units"])
            rows[-1][place] = -1
            place += 1
    return rows


def draw(seed, size=None):
    random = np.random.default_rng(seed)

    def maybe(chance=0.5):
        return bool(random.random() < chance)

    cells = _cells(random, *(size or (random.integers(3, 9), random.integers(4, 14), random.integers(1, 4))))
    cells = (cells.sample(frac=1, random_state=seed) if maybe() else cells).reset_index(drop=True)
    margins = {"sku": ["sku", "week", "units"], "store": ["store", "week", "units"]}
    margins |= {"channel": ["channel", "units"]} if maybe(0.3) else {}
    margins |= (
        {"finance": [*random.permutation(["week", "store"])[: random.integers(1, 3)], "revenue"]} if maybe() else {}
    )
    margins |= {"season": ["store", "sku", "units"]} if seed % 5 == 4 and len(margins) == 2 else {}
    totals = {name: cells.groupby(keys, as_index=False)[value].sum() for name, (*keys, value) in margins.items()}
    sizes = [len(cells), *map(len, totals.values())]
    truth = np.concatenate([cells["units"], *(table.iloc[:, -1] for table in totals.values())])
    table = np.repeat(np.arange(len(sizes)), sizes)
    ties = _ties(cells, totals, len(truth))
    b = [0.0] * len(ties)

    bias = random.lognormal(0, 0.3, len(sizes))[table]
    base = truth * random.lognormal(0, random.choice([0.05, 0.6]), len(truth)) * bias
    base[(table == 0) & (random.random(len(truth)) < 0.1)] = 0
    held_tables = [[], [], [], [1], [2], [1, 2]][random.integers(6)]
    is_held = np.isin(table, held_tables) | ((table == 0) & (random.random(len(truth)) < 0.15 * maybe(0.3)))
    base = np.where(is_held, truth, base)
    is_feasible = not (len(held_tables) == 2 and maybe(0.3))
    base[np.flatnonzero(table == 2)[0]] += 0 if is_feasible else 5
    lower, upper = np.zeros(len(truth)), np.full(len(truth), np.inf)
    if has_bounds := maybe(0.4):
        some = (table == 0) & (random.random(len(truth)) < random.choice([0.2, 1]))
        lower[some], upper[some] = 0.8 * truth[some], 1.1 * truth[some]
    weighting = str(random.choice(["relative", "proportional", "absolute"]))
    variance = {"relative": (base + 1) ** 2, "proportional": base + 1, "absolute": 1}[weighting]
    importance = 10.0 ** random.integers(0, 3, len(sizes))

    overrides, caps, most = [], [np.zeros(len(truth))], [1.0]
    for column in random.permutation(["store", "sku"])[: random.integers(3)]:
        chosen = list(map(str, random.choice(cells[column].unique(), 2, replace=False)))
        own = np.pad(cells[column].isin(chosen).to_numpy(float), (0, len(truth) - len(cells)))
        kind, total = str(random.choice(["total", "at_most", "at_least"])), float(own @ truth)
        total *= {"total": 1, "at_most": 1.01, "at_least": 0.99}[kind]
        overrides.append({"table": "cells", "where": {str(column): chosen}, kind: total})
        if kind == "total":
            ties, b = [*ties, own], [*b, total]
        else:
            sign = 1 if kind == "at_most" else -1
            caps, most = [*caps, sign * own], [*most, sign * total]

    labels = ["store", "sku", "week", *["channel"] * ("channel" in totals), *["price"] * ("finance" in totals)]
    tables = {"cells": cells[labels].assign(held=is_held[table == 0], units=base[table == 0])}
    settings = {"cells": {"fixed": "held", "importance": float(importance[0])}}
    if has_bounds:
        tables["cells"]["least"] = lower[table == 0]
        tables["cells"]["most"] = np.where(np.isinf(upper), np.nan, upper)[table == 0]
        settings["cells"] |= {"lower": "least", "upper": "most"}
    for number, (name, (*_, value)) in enumerate(margins.items(), 1):
        tables[name] = totals[name].assign(**{value: base[table == number]})
        weight = {"fixed": True} if number in held_tables else {"importance": float(importance[number])}
        settings[name] = {"value": value, **weight}
    agree = [
        {"tables": ["cells", name]} | ({"factor": {"cells": "price"}} if name == "finance" else {}) for name in totals
    ]
    plan = {"weighting": weighting, "agree": agree, "overrides": overrides, "output": {"whole_units": False}}
    plan |= {"epsilon": 1} if weighting != "absolute" else {}
    plan["output"]["whole_units"] = maybe(0.4) and (np.ceil(lower) <= upper).all().item()
    weights, caps = np.where(is_held, np.inf, importance[table] / variance), (np.array(caps), np.array(most))
    return World(tables, settings, plan, {}, np.array(ties), np.array(b), caps, weights, lower, upper, is_feasible)


def fault_of(seed):
    with tempfile.TemporaryDirectory() as folder:
        return planning.fault(draw(seed), Path(folder), SWEPT)


def verdict(seed):
    return "WRONG" if fault_of(seed) else "right" if draw(seed).is_feasible else "proven infeasible"
