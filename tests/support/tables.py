"""Small tables, and their optimum by way of pandas and an independent solver."""

from itertools import combinations

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tests.support import reference

FINE = "group,sku,units\nToys,kite,30\nToys,yoyo,10\nGarden,hose,5\n"
COARSE = "group,units\nToys,60\nGarden,4\n"
PAIR = {"fine": FINE, "coarse": COARSE}


def retail(seed, skus=150):
    """Three tables with redundant ties, zeros, negative forecasts, and enough disagreement for the bound to bind."""
    random = np.random.default_rng(seed)
    sku = pd.merge(pd.DataFrame({"sku": range(skus)}), pd.DataFrame({"store": list("abcd")}), how="cross")
    sku.insert(0, "group", "g" + (sku["sku"] % 3).astype(str))
    sku["units"] = random.lognormal(1, 1.3, len(sku)) * random.choice([1, 0, -0.2], len(sku), p=[0.85, 0.1, 0.05])
    tables = {"sku": sku}
    for name, by in (("group", ["group", "store"]), ("store", ["store"])):
        tables[name] = sku.groupby(by, as_index=False)["units"].sum()
        tables[name]["units"] *= random.lognormal(-0.5, 0.4, len(tables[name]))
    return tables


def stacked(tables, column="units"):
    return np.concatenate([np.asarray(table[column], float) for table in tables.values()])


def all_pairs(tables, dimensions=("group", "sku", "store")):
    """A with every two tables tied, none dropped."""
    rows = pd.concat([table.assign(table=name, all=0) for name, table in tables.items()], ignore_index=True)
    blocks = []
    for first, second in combinations(tables, 2):
        shared = [column for column in dimensions if column in tables[first] and column in tables[second]]
        own = rows[rows["table"].isin([first, second])]
        key = own.groupby(["all", *shared]).ngroup()
        blocks.append(
            sp.csr_array((np.where(own["table"] == first, 1.0, -1), (key, own.index)), (key.max() + 1, len(rows)))
        )
    return sp.vstack(blocks, format="csr")


def optimum(tables, importance, weighting="relative", **bounds):
    base = stacked(tables)
    scale = np.concatenate([np.broadcast_to(importance.get(name, 1), len(table)) for name, table in tables.items()])
    variance = {"relative": (abs(base) + 1) ** 2, "proportional": abs(base) + 0.5, "absolute": 1}[weighting]
    return reference(base, all_pairs(tables), scale / variance, **bounds)
