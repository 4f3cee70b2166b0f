"""Crossed tables: cells by store, SKU and perhaps week, with the totals that other teams forecast."""

from itertools import combinations

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.inputs import once

_MONDAY = np.datetime64("2027-01-04")


def _write(folder, codes, margins):
    """Each team's forecast is off the same true demand: the cells by 30%, and the totals by 8%."""
    random = np.random.default_rng(0)
    truth = random.lognormal(0, 0.5, len(codes["sku"]))
    for spread, column in zip((0.6, 1.2, 0.15), codes.values()):
        truth *= random.lognormal(0, spread, column.max() + 1)[column]
    folder.mkdir()
    lines = ["tables:"]
    for names in (tuple(codes), *margins):
        shape = [codes[name].max() + 1 for name in names]
        keys, owner = np.unique(np.ravel_multi_index([codes[name] for name in names], shape), return_inverse=True)
        is_cells = len(names) == len(codes)
        units = np.bincount(owner, truth) * random.lognormal(0, 0.3 if is_cells else 0.08, len(keys))
        key_codes = dict(zip(names, np.unravel_index(keys, shape)))
        labels = {name: _MONDAY + 7 * code if name == "week" else code + 1 for name, code in key_codes.items()}
        table = "cells" if is_cells else "_".join(names)
        pq.write_table(pa.table({**labels, "units": units}), folder / f"{table}.parquet")
        lines.append(f"  {table}: {{path: {table}.parquet, importance: {1 if is_cells else 100}}}")
    (folder / "plan.yaml").write_text("\n".join(lines))


def grid(*shape):
    """Stores by SKUs, and by weeks if there is a third size, with every total over one of them."""

    def write(folder):
        codes = dict(zip(("store", "sku", "week"), np.indices(shape).reshape(len(shape), -1)))
        _write(folder, codes, list(combinations(codes, len(shape) - 1)))

    return once(f"grid-{'-'.join(map(str, shape))}", write)


def assortments(stores, carried, skus):
    """Each store carries a few of many SKUs."""

    def write(folder):
        random = np.random.default_rng(1)
        own = np.concatenate([random.choice(skus, carried, replace=False) for _ in range(stores)])
        _write(folder, {"store": np.repeat(np.arange(stores), carried), "sku": own}, [("store",), ("sku",)])

    return once(f"assortments-{stores}", write)
