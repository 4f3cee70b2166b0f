"""Seeded plans in which several teams forecast at one grain. Merged, they must give what a class for each row does."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from reconciliation import load_constraints
from reconciliation.limits import DEFAULT_LIMITS
from tests.support import manifest, released, run, stores

MERGED = replace(stores.SWEPT, held_hashes=400)
TEAMS = ["sales", "finance", "supply"]


def teams(count=2, seed=0, **shape):
    """Cells by store, SKU and week from each team, and their totals by SKU and by store."""
    random, tables = (
        np.random.default_rng(seed),
        stores.shops(**{"stores": 5, "skus": 12, "weeks": 4} | shape, seed=seed),
    )
    cells = tables.pop("cells")
    noisy = (cells.assign(units=cells["units"] * random.lognormal(0, 0.3, len(cells))) for _ in range(count))
    return dict(zip(TEAMS, noisy)) | tables


def draw(seed):
    """Give the tables, their settings and the rest of the plan."""
    random = np.random.default_rng(seed)

    def maybe(chance=0.5):
        return bool(random.random() < chance)

    names = TEAMS[: 2 + maybe(0.3)]
    tables = teams(len(names), seed, level=1.0)
    for total in ("sku", "store"):
        if maybe():
            del tables[total]
    settings = {name: {"importance": float(random.choice([1, 0.3, 20]))} for name in tables}
    plan = {"weighting": str(random.choice(["relative", "proportional", "absolute", "square_root"]))}
    plan["unmatched"] = str(random.choice(["refuse", "skip", "zero"]))
    for name in names:
        table = tables[name]
        table["units"] *= random.random(len(table)) > 0.05 * maybe()
        if plan["unmatched"] != "refuse" and maybe():
            pair_is_kept = (random.random((5, 12)) > 0.2) | np.eye(5, 12, dtype=bool)
            table = table[pair_is_kept[table["store"], table["sku"]]]
        if maybe(0.2):
            table = table[table["week"] < table["week"].max()]
        if maybe(0.3):
            table = table.assign(trust=random.lognormal(0, 1, len(table)))
            settings[name]["importance"] = "trust"
        if maybe(0.3) and name == names[seed % 2]:
            table = table.assign(held=random.choice(["yes", "no"], len(table), p=[0.03, 0.97]))
            settings[name]["fixed"] = "held"
        if maybe(0.3):
            table = table.assign(most=np.where(random.random(len(table)) < 0.3, np.ceil(table["units"]), np.nan))
            settings[name]["upper"] = "most"
        settings[name] |= {"lower": None} if maybe(0.2) else {}
        table = table.sample(frac=1, random_state=seed) if maybe() else table
        table = table.astype({"sku": str} if maybe(0.3) else {})
        table = table.astype(dict.fromkeys(table.select_dtypes(float), "float32") if maybe(0.3) else {})
        tables[name] = table.assign(week=table["week"].dt.strftime("%G-W%V")) if maybe(0.2) else table
    if maybe(0.4):
        name, column = str(random.choice(names)), str(random.choice(["sku", "store"]))
        plan["overrides"] = [{"table": name, "where": {column: [1, 2]}, "scale": 0.9}]
    if maybe(0.3):
        plan["output"] = {"whole_units": True}
    return tables, settings, plan | {"validation": {"warnings": "publish"}}


def both_ways(folder, tables, settings=None, **plan):
    """Run merged and with classes, and give the exit status and the words of each."""
    results = []
    for name, limits in (("merged", MERGED), ("classes", DEFAULT_LIMITS)):
        status, said = run(folder / name, tables, settings, limits, **plan)
        results.append((status, said.replace(str(folder / name), "")))
    return results


def is_merged(out):
    return any(block["is_merged"] for block in manifest(out)["blocks"])


def values(out, tables):
    return pd.concat([released(out, name)["units"] for name in tables]).to_numpy()


def fault_of(seed):
    tables, settings, plan = draw(seed)
    with tempfile.TemporaryDirectory() as scratch:
        merged, classes = Path(scratch, "merged/out"), Path(scratch, "classes/out")
        (status, said), (expected_status, expected) = both_ways(Path(scratch), tables, settings, **plan)
        if status or expected_status:
            return None if status == expected_status and "cannot all be met" in said else f"{said}\n---\n{expected}"
        y, optimum = values(merged, tables), values(classes, tables)
        if not is_merged(merged):
            return "not merged"
        kinds, expected_kinds = ({found["kind"] for found in manifest(out)["warnings"]} for out in (merged, classes))
        if kinds - expected_kinds - {"rounding"} and "supply" not in tables:  # of three, classes review only two ties
            return f"warned of {kinds - expected_kinds}"
        if "output" not in plan:
            return None if np.allclose(y, optimum, 1e-6, 1e-6) else f"off by {abs(y - optimum).max()}"
        ties = load_constraints(classes)
        misses, expected_misses = (abs(ties.matrix() @ whole - ties.b) >= 1 for whole in (y, optimum))
        return None if abs(y - optimum).max() <= 1 and misses.any() <= expected_misses.any() else "not as rounded"


def verdict(seed):
    return "WRONG" if fault_of(seed) else "right"
