"""Crossed tables: cells by store, SKU and perhaps week, with the totals that other teams forecast."""

from itertools import combinations

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import yaml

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


def _write_retail(folder, stores, skus, weeks, shuffled):
    """Cells by store, SKU and week, a few stores at a time, so that a billion need no more memory than a million."""
    random = np.random.default_rng(2)
    store_size, sku_rate = random.lognormal(0, 0.6, stores), random.lognormal(0, 1.2, skus)
    season, price = random.lognormal(0, 0.15, weeks), random.lognormal(2, 0.8, skus).round(2)
    group = np.sort(random.integers(0, max(skus // 100, 2), skus))
    # Large stores carry more, and fast sellers are in more stores. Half of all pairs are carried.
    store_reach, sku_reach = (0.8 * np.log(sizes) / np.log(sizes).std() for sizes in (store_size, sku_rate))
    by_sku, by_store = np.zeros((skus, weeks)), np.zeros((stores, weeks))
    (folder / "cells").mkdir(parents=True)
    pieces = []
    for number, chosen in enumerate(np.array_split(np.arange(stores), max(stores * skus * weeks // 8_000_000, 1))):
        is_carried = random.normal(size=(len(chosen), skus)) < store_reach[chosen, None] + sku_reach
        is_carried[np.arange(skus) % len(chosen), np.arange(skus)] |= number == 0  # each SKU somewhere
        store, sku = np.nonzero(is_carried)
        store = chosen[store]
        truth = (store_size[store] * sku_rate[sku] * random.lognormal(0, 0.5, len(sku)))[:, None] * season
        units = truth * random.lognormal(0, 0.3, truth.shape) * (random.random(truth.shape) > 0.1)
        np.add.at(by_sku, sku, truth)
        np.add.at(by_store, store, truth)
        labels = {"store": np.repeat(store + 1, weeks), "sku": np.repeat(sku + 1_000_001, weeks)}
        cells = {name: column.astype(np.int32) for name, column in labels.items()}
        cells |= {"week": np.tile(_MONDAY + 7 * np.arange(weeks), len(sku)), "units": units.ravel().astype(np.float32)}
        if shuffled:
            pieces.append(pa.table(cells))
        else:
            pq.write_table(pa.table(cells), folder / f"cells/{number:05}.parquet")
    if shuffled:
        cells = pa.concat_tables(pieces).combine_chunks()
        for number, rows in enumerate(np.array_split(random.permutation(len(cells)), len(pieces))):
            pq.write_table(cells.take(rows), folder / f"cells/{number:05}.parquet")

    def write(name, totals, bias, **axes):
        labels = {key: axis[places.ravel()] for (key, axis), places in zip(axes.items(), np.indices(totals.shape))}
        units = totals.ravel() * bias * random.lognormal(0, 0.08, totals.size)
        pq.write_table(pa.table({**labels, "units": units}), folder / f"{name}.parquet")

    days, sku_labels, groups = _MONDAY + np.arange(7 * weeks), np.arange(skus) + 1_000_001, np.arange(group.max() + 1)
    months, month_of_day = np.unique(days.astype("datetime64[M]"), return_inverse=True)
    in_month = (month_of_day[:, None] == np.arange(len(months))).reshape(weeks, 7, -1).mean(axis=1)
    of_group = group == groups[:, None]
    revenue = of_group @ (by_sku * price[:, None])
    write("sku", by_sku, 1.0, sku=sku_labels, week=days[::7])
    write("store", np.repeat(by_store, 7, axis=1) / 7, 1.05, store=np.arange(stores) + 1, date=days)
    write("group", of_group @ by_sku @ in_month, 0.95, group=groups, month=months.astype("datetime64[D]"))
    write("finance", revenue, 1.0, group=groups, week=days[::7])
    pq.write_table(pa.table({"sku": sku_labels, "group": group}), folder / "catalog.parquet")
    pq.write_table(pa.table({"sku": sku_labels, "price": price}), folder / "prices.parquet")
    for name, plan in _retail_plans().items():
        (folder / f"{name}.yaml").write_text(yaml.safe_dump(plan, sort_keys=False))


def _retail_plans():
    tables = {"cells": {"path": "cells"}}
    tables |= {name: {"path": f"{name}.parquet", "importance": 100} for name in ("sku", "store", "group")}
    plain = {"tables": tables, "lookups": [{"path": "catalog.parquet", "key": "sku"}]}
    by_revenue = {"tables": ["cells", "finance"], "factor": {"cells": "price"}}
    revenue = {
        "tables": tables | {"finance": {"path": "finance.parquet", "importance": 100}},
        "lookups": [*plain["lookups"], {"path": "prices.parquet", "key": "sku"}],
        "agree": [["cells", "sku"], ["cells", "store"], ["sku", "group"], ["store", "group"], by_revenue],
    }
    held = {name: {"path": f"{name}.parquet", "fixed": True} for name in ("sku", "store")}
    return {
        "plan": plain,
        "revenue": revenue,
        "whole": plain | {"output": {"whole_units": True}},
        "conflict": plain | {"tables": tables | held},
    }


def retail(stores, skus, weeks, shuffled=False):
    """Cells with an uneven assortment and a tenth of zeros, against SKUs by week, stores by day and groups by month."""
    name = f"retail-{stores}-{skus}-{weeks}{'-shuffled' * shuffled}"
    return once(name, lambda folder: _write_retail(folder, stores, skus, weeks, shuffled))


def two_teams(stores, skus, weeks):
    """A second team for the retailer's cells: in the same order, shuffled, and without a twentieth of the series."""
    first = retail(stores, skus, weeks)

    def write(folder):
        random = np.random.default_rng(3)
        for form in ("same", "shuffled", "fewer"):
            (folder / form).mkdir(parents=True)
            for file in sorted((retail(stores, skus, weeks, form == "shuffled") / "cells").iterdir()):
                cells = pq.read_table(file)
                units = cells["units"].to_numpy() * random.lognormal(0.05, 0.15, len(cells)).astype(np.float32)
                cells = cells.set_column(cells.column_names.index("units"), "units", pa.array(units))
                if form == "fewer":
                    cells = cells.filter(np.repeat(random.random(len(cells) // weeks) > 0.05, weeks))
                pq.write_table(cells, folder / form / file.name)
            teams = {"sales": {"path": f"../{first.name}/cells"}, "finance": {"path": form, "importance": 2}}
            plan = {"tables": teams, "unmatched": "skip" if form == "fewer" else "refuse"}
            (folder / f"{form}.yaml").write_text(yaml.safe_dump(plan, sort_keys=False))
        plan = _retail_plans()["plan"]
        for file in (*plan["tables"].values(), *plan["lookups"]):
            file["path"] = f"../{first.name}/{file['path']}"
        plan["tables"]["finance"] = {"path": "same", "importance": 2}
        (folder / "totals.yaml").write_text(yaml.safe_dump(plan, sort_keys=False))

    return once(f"two-teams-{stores}-{skus}-{weeks}", write)
