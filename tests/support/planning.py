"""Seeded plans that mix factors, caps, `to_date` and whole units with holds and bounds, judged by Clarabel.

SKUs by day are tied to groups by week in units, and to finance by week in revenue. A is built here, with pandas.
"""

import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp

from reconciliation import load_constraints
from reconciliation.limits import DEFAULT_LIMITS, Limits
from tests.support import manifest, reference, released, run
from tests.support.smoothing import smoothed_optimum

MONDAY = pd.Timestamp("2027-03-01")
AS_IF_HUGE = Limits(
    batch_rows=64, part_rows=100, uncached_rows=50, fine_bins=10, kept_rows=8, kept_rows_per_class=0.1, charted_rows=50
)


@dataclass
class World:
    tables: dict
    settings: dict
    plan: dict
    files: dict
    ties: np.ndarray
    b: np.ndarray
    caps: tuple
    weights: np.ndarray  # infinite for a held row
    lower: np.ndarray
    upper: np.ndarray
    is_feasible: bool
    order: object = field(default_factory=lambda: slice(None))  # of its rows among the release's
    correction: object = 0.0  # of the base, by what was learned
    is_gap: object = False  # a row that `smooth` passes over
    truth: object = None  # values that meet all constraints, if there are any
    sold: object = None  # the SKUs' days that are gone
    splits: object = None  # gives the last rows, which are shares, from all

    @property
    def base(self):
        return np.concatenate([table.filter(["units", "revenue"]).to_numpy().ravel() for table in self.tables.values()])

    def optimum(self, by_nnls=False):
        is_smoothed = any(settings.get("smooth") for settings in self.settings.values())
        values = smoothed_optimum(self, by_nnls) if is_smoothed else self._plain_optimum(by_nnls)
        if self.splits is not None:
            values[-len(self.splits) :] = self.splits @ values
        return values

    def _plain_optimum(self, by_nnls):
        base, free = self.base + self.correction, np.isfinite(self.weights)
        held, (caps, most) = np.where(free, 0, base), self.caps
        moves = self.ties[:, free].any(axis=1)  # among held rows alone, a constraint holds only to rounding
        ties, b = sp.csr_array(self.ties[moves][:, free]), (self.b - self.ties @ held)[moves]
        caps = caps[:, free], most - caps @ held
        bounds = self.lower[free], self.upper[free]
        held[free] = reference(base[free], ties, self.weights[free], b, *bounds, caps, by_nnls)
        return held


def draw(seed):
    random = np.random.default_rng(seed)

    def maybe(chance=0.5):
        return bool(random.random() < chance)

    count, gone = random.integers(3, 25), random.integers(1, 7) * maybe()
    skus = pd.DataFrame({"sku": [f"s{n}" for n in range(count)], "group": [f"g{n % 3}" for n in range(count)]})
    has_pack, has_price, is_looked_up, scale = maybe(0.3), maybe(0.7), maybe(), random.choice([1, 1, 1000])
    skus["pack"] = random.choice([1, 6, 12], count) if has_pack else 1
    skus["price"] = random.lognormal(2, 0.8, count).round(2) if has_price else 1.0
    skus["rate"] = random.lognormal(random.choice([-1, 1, 3]), 1, count)
    days = skus.merge(pd.DataFrame({"date": pd.date_range(MONDAY, periods=7 * random.integers(1, 4))}), how="cross")
    days["week"] = days["date"] - pd.to_timedelta(days["date"].dt.day_of_week, "D")
    is_gone = days["date"] < MONDAY + pd.Timedelta(days=gone)
    days["true"] = days["rate"] * random.lognormal(0, 0.4, len(days)) * (random.random(len(days)) > 0.1)
    days["true"] = days["true"].where(~is_gone, days["true"].round())
    days["units"] = days["true"] * days["pack"]
    days["revenue"] = days["units"] * days["price"]
    rows = days[~is_gone].sample(frac=1, random_state=seed) if maybe() else days[~is_gone]
    rows, by = rows.reset_index(drop=True), ["group", "week"] if maybe() else ["week"]
    groups = days.groupby(["group", "week"], as_index=False)["units"].sum()
    finance = days.groupby(by, as_index=False)["revenue"].sum()
    truth = np.concatenate([rows["true"], groups["units"] / scale, finance["revenue"]])
    table = np.repeat([0, 1, 2], [len(rows), len(groups), len(finance)])

    blocks, b = [], []
    for number, coarse, keys, factor in ((1, groups, ["group", "week"], scale), (2, finance, by, 1)):
        counts = rows["pack"] * (rows["price"] if number == 2 else 1)
        for place, key in coarse.iterrows():
            blocks.append(np.zeros(len(truth)))
            blocks[-1][table == 0] = counts * (rows[keys] == key[keys]).all(axis=1)
            blocks[-1][np.flatnonzero(table == number)[place]] = -factor
            b.append(-days.loc[is_gone & (days[keys] == key[keys]).all(axis=1), coarse.columns[-1]].sum())

    base = truth * random.lognormal(0, random.choice([0.05, 0.6]), len(truth)) * random.lognormal(0, 0.3, 3)[table]
    weighting, importance = random.choice(["relative", "proportional", "absolute"]), 10.0 ** random.integers(0, 3, 3)
    is_held = ((table == 0) & (random.random(len(truth)) < 0.15 * maybe(0.3))) | (
        table == random.choice([1, 2, 9, 9, 9])
    )
    base = np.where(is_held, truth, base)
    lower, upper = np.zeros(len(truth)), np.full(len(truth), np.inf)
    if has_bounds := maybe(0.4):
        some = (table == 0) & (random.random(len(truth)) < random.choice([0.2, 1]))
        lower[some], upper[some] = np.floor(0.8 * truth[some]), np.ceil(1.1 * truth[some]) + random.choice([0, 0.5])
    variance = {"relative": (base + 1) ** 2, "proportional": base + 1, "absolute": 1}[weighting]

    overrides, caps, most, is_feasible = [], [np.zeros(len(truth))], [1.0], True
    for _ in range(random.integers(0, 4)):
        chosen = list(map(str, random.choice(skus["sku"], random.integers(1, count), replace=False)))
        own = np.zeros(len(truth))
        own[table == 0] = rows["sku"].isin(chosen)
        override, kind, total = {"table": "sku", "where": {"sku": chosen}}, random.integers(5), float(own @ truth)
        if kind == 0 and own @ base > 0:
            override["scale"] = float(total / (own @ base))
            blocks, b = [*blocks, own], [*b, total]
        if "scale" not in override and kind != 1:
            override["at_most"] = float(np.ceil(total * random.choice([1, 1.02, 3])))
            caps, most = [*caps, own], [*most, override["at_most"]]
        if kind in (1, 2):
            override["at_least"] = float(np.floor(total * random.choice([1, 0.98, 0.3])))
            caps, most = [*caps, -own], [*most, -override["at_least"]]
        overrides.append(override)
    if maybe(0.08):  # more revenue than the dearest SKU could bring in
        dearest, units = float(skus["price"].max()), float(groups["units"].sum())
        overrides.append({"table": "group", "at_most": float(units / scale)})
        overrides.append({"table": "finance", "at_least": 1.05 * dearest * units + 1})
        is_feasible = False

    factors = ["pack"] * has_pack + ["price"] * has_price
    sku = rows[["group", "sku", "date", *([] if is_looked_up else factors)]].assign(units=base[table == 0])
    settings = {"sku": {"fixed": "held"}, "group": {"factor": int(scale)}, "finance": {"value": "revenue"}}
    sku["held"] = is_held[table == 0]
    for number, keys in enumerate(settings.values()):
        keys |= (
            {"fixed": True} if number and is_held[table == number].all() else {"importance": float(importance[number])}
        )
    if has_bounds:
        sku["least"], sku["most"] = lower[table == 0], np.where(np.isinf(upper), np.nan, upper)[table == 0]
        settings["sku"] |= {"lower": "least", "upper": "most"}
    settings["sku"] |= {"factor": "pack"} if has_pack else {}
    tie = {"tables": ["sku", "finance"]} | ({"factor": {"sku": "price"}} if has_price else {})
    plan = {"weighting": str(weighting), "agree": [["sku", "group"], tie], "overrides": overrides}
    plan |= {"output": {"whole_units": maybe(0.4)}} | ({"epsilon": 1} if weighting != "absolute" else {})
    files = {}
    if is_looked_up and factors:
        files["catalog.parquet"], plan["lookups"] = skus[["sku", *factors]], [{"path": "catalog.parquet", "key": "sku"}]
    if gone:  # with later sales too, which must not count
        files["sales.parquet"] = days[["group", "sku", "date", "units", *["price"] * (has_price and not is_looked_up)]]
        plan["actuals"] = {"path": "sales.parquet", "to_date": True}
    tables = {
        "sku": sku,
        "group": groups.assign(units=base[table == 1]),
        "finance": finance.assign(revenue=base[table == 2]),
    }
    weights, caps = np.where(is_held, np.inf, importance[table] / variance), (np.array(caps), np.array(most))
    world = World(
        tables, settings, plan, files, np.array(blocks), np.array(b), caps, weights, lower, upper, is_feasible
    )
    world.truth, world.sold = truth, days[is_gone]
    return world


def solved(world, folder, limits=DEFAULT_LIMITS, **plan):
    """The exit status, what was printed, and the values end to end."""
    folder.mkdir(exist_ok=True)
    for name, table in world.files.items():
        table.to_parquet(folder / name, index=False)
    status, said = run(folder, world.tables, world.settings, limits, **world.plan | plan)
    tables = (released(folder / "out", name).filter(["units", "revenue"]) for name in world.tables)
    return status, said, None if status else np.concatenate([table.to_numpy().ravel() for table in tables])


def fault(world, folder, limits):
    return fault_in(world, folder, *solved(world, folder, limits))


def fault_in(world, folder, status, said, y):
    if not world.is_feasible or status:
        return None if not world.is_feasible and "These conflict by" in said else f"status {status}: {said[-600:]}"
    optimum, stored = world.optimum(), load_constraints(folder / "out")
    slack = 1e-6 * (abs(optimum) + abs(world.base)) + 1e-7
    equalities = stored.matrix().toarray()[stored.at_least == stored.at_most][:, world.order]
    if not all(np.isclose(equalities, row, rtol=1e-12).all(axis=1).any() for row in world.ties):
        return "the stored A differs"
    if not world.plan["output"]["whole_units"]:
        is_near = (abs(y - optimum) <= slack).all() or (abs(y - world.optimum(by_nnls=True)) <= slack).all()
        return None if is_near else f"off the optimum by {abs(y - optimum).max()}"
    if (y % 1).any() or (abs(y - optimum) >= 1 + slack).any() or (y < world.lower).any() or (y > world.upper).any():
        return "not the optimum rounded"
    is_warned = "rounding" in [warning["kind"] for warning in manifest(folder / "out")["warnings"]]
    misses, is_override = abs(world.ties @ y - world.b), (world.ties >= 0).all(axis=1)
    is_missed = (misses > np.where(is_override, 1 - 1e-9, 1e-7)).any() or (world.caps[0] @ y > world.caps[1]).any()
    return None if is_missed == is_warned else f"missed: {is_missed}, but warned: {is_warned}"


def limits_of(seed):
    """Every other plan is run as if its tables were far too large to hold."""
    return AS_IF_HUGE if seed % 2 else DEFAULT_LIMITS


def fault_of(seed):
    with tempfile.TemporaryDirectory() as folder:
        return fault(draw(seed), Path(folder), limits_of(seed))


def verdict(seed):
    return "WRONG" if fault_of(seed) else "right" if draw(seed).is_feasible else "proven infeasible"


def with_everything():
    """The first large plan that uses all four."""
    for world in map(draw, range(10_000)):
        plan, overrides = world.plan, world.plan["overrides"]
        has_all = "factor" in plan["agree"][1] and overrides and "at_most" in overrides[0] and len(world.files) == 2
        if has_all and plan["output"]["whole_units"] and world.is_feasible and len(world.base) > 250:
            return world
    raise AssertionError("no seed has them all")
