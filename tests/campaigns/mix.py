"""The seeded plans of `planning`, delivered in any format and calendar, with history, on threads or on Dask.

Clarabel judges them, with A built by pandas. Only weights that are learned or spread come from the release.
Every sixth is a plan of `stores`, whose cells are swept, and a third get the additions of `supply`.
`make mix` runs many.
"""

import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from deltalake import write_deltalake
from distributed import LocalCluster

from tests.support import cli, planning, released, stores, supply
from tests.support.planning import MONDAY
from tests.support.smoothing import smooth_some
from tests.support.weights import nearly_costless, weighed_rows

DAY, WEEK = pd.Timedelta(days=1), pd.Timedelta(weeks=1)
PAST = 4  # snapshots


def _parts(rows, path):
    path.mkdir()
    for number, part_rows in enumerate(np.array_split(np.arange(len(rows)), min(len(rows), 3))):
        rows.iloc[part_rows].to_parquet(path / f"part-{number}.parquet", index=False)


WRITERS = {
    ".parquet": lambda rows, path: rows.to_parquet(path, index=False, row_group_size=50),
    ".csv": lambda rows, path: rows.to_csv(path, index=False),
    "-de.csv": lambda rows, path: rows.to_csv(path, index=False, sep=";", decimal=",", encoding="utf-8-sig"),
    ".tsv.gz": lambda rows, path: rows.to_csv(path, index=False, sep="\t"),
    ".xlsx": lambda rows, path: rows.to_excel(path, index=False),
    ".arrow": lambda rows, path: rows.reset_index(drop=True).to_feather(path),
    "-parts": _parts,
    "-hive": lambda rows, path: rows.to_parquet(path, index=False, partition_cols=[rows.columns[0]]),
    "-delta": lambda rows, path: write_deltalake(path, rows.reset_index(drop=True)),
}
DAYS = {
    "typed": lambda days: days.dt.date,
    "iso": lambda days: days.dt.strftime("%Y-%m-%d"),
    "day first": lambda days: days.dt.strftime("%d/%m/%Y"),
    "words": lambda days: days.dt.strftime("%d %b %Y"),
}
WEEKS = DAYS | {"numbered": lambda days: days.dt.strftime("%G-W%V"), "ending": lambda days: (days + 6 * DAY).dt.date}


def _fiscal(days):
    return "FW" + (days.dt.isocalendar().week + 20).astype(str)


class Delivery:
    """How one team sends its table."""

    def __init__(self, name, random, is_fiscal, grain=None):
        self.name, self.suffix = name, random.choice(list(WRITERS))
        self.grain = grain or ("date" if name in ("sku", "sales", "stock", "supply") else "week")
        spellings = DAYS if self.grain == "date" else WEEKS
        self.spelling = random.choice(list(spellings))
        self.spelt = _fiscal if is_fiscal and self.grain == "week" else spellings[self.spelling]
        self.is_wide = name == "group" and not is_fiscal and self.spelling == "iso" and ".csv" in self.suffix
        self.has_totals = name == "group" and random.random() < 0.3
        self.has_band = name == "finance" and random.random() < 0.3
        self.is_shouting = random.random() < 0.2 and not self.is_wide

    def settings(self, folder=""):
        own = {"path": f"{folder}{self.name}{self.suffix}"} | ({"wide": "week"} if self.is_wide else {})
        own |= {"ignore": ["row"]} if self.name != "sales" and not self.is_wide else {}
        own |= {"week_named_by": "last"} if self.spelt is WEEKS["ending"] else {}
        own |= {"day_first": True} if self.spelling == "day first" else {}
        own |= {"exclude": {"group": ["Total"]}} if self.has_totals else {}
        return own | ({"band": ["high"]} if self.has_band else {})

    def write(self, rows, folder):
        rows = rows.copy() if self.name == "sales" or self.is_wide else rows.assign(row=range(len(rows)))
        if self.has_totals:
            totals = rows.groupby("week", as_index=False)["units"].sum().assign(group="Total")
            rows = pd.concat([rows, totals if self.is_wide else totals.assign(row=-1)])
        if self.has_band:
            rows["high"] = 1.5 * rows["revenue"]
        if self.grain in rows:
            rows[self.grain] = self.spelt(rows[self.grain])
        if self.is_wide:
            rows = rows.pivot(index="group", columns="week", values="units").reset_index()
        if self.suffix == "-hive" and self.spelling == "day first" and rows.columns[0] == self.grain:
            rows = rows.assign(**{self.grain: rows[self.grain].str.replace("/", ".")})
        folder.mkdir(parents=True, exist_ok=True)
        rows = rows.rename(columns=str.upper) if self.is_shouting else rows
        WRITERS[self.suffix](rows, folder / f"{self.name}{self.suffix}")

    def read(self, out):
        """The released rows, with each one's place in the release, in the order in which they were made."""
        rows = released(out, self.name).rename(columns=str.lower).rename_axis("place").reset_index()
        return rows.sort_values(["group", "week"]) if self.is_wide else rows.sort_values("row", key=pd.to_numeric)


@cache
def cluster():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    return LocalCluster(n_workers=2, threads_per_worker=1, processes=False, protocol="tcp", **loopback)


def _earlier(rows, weeks, random):
    """The same table, some weeks before, with other numbers."""
    grain, value = "date" if "date" in rows else "week", "units" if "units" in rows else "revenue"
    noise = np.where(rows.get("held", False), 1, random.lognormal(0, 0.2, len(rows)))
    return rows.assign(**{grain: rows[grain] - weeks * WEEK, value: rows[value] * noise})


def _add_a_group_without_skus(world):
    groups, at = world.tables["group"], len(world.tables["sku"]) + len(world.tables["group"])
    world.tables["group"] = pd.concat([groups, groups.tail(1).assign(group="other")], ignore_index=True)
    world.ties, world.caps = np.insert(world.ties, at, 0, 1), (np.insert(world.caps[0], at, 0, 1), world.caps[1])
    world.weights, world.lower, world.upper, world.truth = (
        np.insert(by_row, at, by_row[at - 1]) for by_row in (world.weights, world.lower, world.upper, world.truth)
    )
    if "group" not in world.tables["finance"] and "factor" not in world.plan["agree"][1]:
        is_last = world.ties[:, -1] != 0
        world.ties[is_last, at] = world.settings["group"]["factor"]  # finance has that group's demand
        if "actuals" in world.plan and len(world.tables["finance"]) == 1:  # a begun week takes no fill
            world.ties, world.b = world.ties[~is_last], world.b[~is_last]
    world.plan["unmatched"] = "skip"


def vary(world, random):
    """The settings that `planning` leaves alone."""
    if random.random() < 0.2 and world.is_feasible:
        _add_a_group_without_skus(world)
    if random.random() < 0.2 and "fixed" not in world.settings["finance"]:
        world.tables["finance"].loc[0, "revenue"], world.plan["all_zero"] = 0, "spread"
    if random.random() < 0.2:
        world.plan["output"]["dtype"] = "float32"


def _keep_quantiles_from_replays_under_smoothing(world):
    if world.plan["weighting"] == "learned" and any(settings.get("smooth") for settings in world.settings.values()):
        world.plan["output"].pop("quantiles", None)


def deliver(world, folder, random):
    """Writes the plan and its files, and returns each table's delivery."""
    plan, is_fiscal = world.plan, random.random() < 0.2
    teams = {name: Delivery(name, random, is_fiscal) for name in (*world.tables, "sales")}
    plan["weighting"] = str(random.choice([plan["weighting"]] * 3 + ["square_root", "learned", "learned"]))
    plan["output"] |= {"quantiles": [0.1, 0.5, 0.9]} if random.random() < 0.3 else {}
    if "mix" in world.tables:  # shares take no history
        plan["weighting"] = plan["weighting"].replace("learned", "square_root")
        plan["output"].pop("quantiles", None)
    _keep_quantiles_from_replays_under_smoothing(world)
    today, sales = world.tables["sku"]["date"].min(), world.files.pop("sales.parquet", None)
    if plan["weighting"] == "learned" or "quantiles" in plan["output"]:
        for back in range(1, PAST + 1):
            for name, rows in world.tables.items():
                teams[name].write(_earlier(rows, 4 * back, random), folder / str((today - 4 * back * WEEK).date()))
        sold = world.tables["sku"].filter(["group", "sku", "date", "units", "price"]) if sales is None else sales
        sales = pd.concat([sales, *(_earlier(sold, 4 * back, random) for back in range(1, PAST + 1))])
    if sales is not None:
        teams["sales"].write(sales, folder)
        plan["actuals"] = (
            plan.get("actuals", {}) | teams["sales"].settings() | ({"of": "sku"} if "rules" in plan else {})
        )
    for name, rows in world.tables.items():
        teams[name].write(rows, folder / str(today.date()))
    for name, rows in world.files.items():
        rows.to_parquet(folder / name, index=False)
    if is_fiscal:
        days = pd.Series(pd.date_range(MONDAY - 4 * PAST * WEEK, MONDAY + 3 * WEEK - DAY))
        pd.DataFrame({"date": days.dt.date, "week": _fiscal(days)}).to_csv(folder / "calendar.csv", index=False)
        plan["lookups"] = [*plan.get("lookups", []), {"path": "calendar.csv", "key": "date"}]
    return _write_plan(world, teams, folder, random)


def deliver_swept(world, folder, random):
    """The same for a plan of `stores`. Its past snapshots have only the tables that have weeks."""
    plan, teams = world.plan, {name: Delivery(name, random, False, "week") for name in (*world.tables, "sales")}
    plan["weighting"] = str(random.choice([plan["weighting"]] * 2 + ["square_root", "learned"]))
    plan["output"] |= {"quantiles": [0.1, 0.5, 0.9]} if random.random() < 0.3 else {}
    _keep_quantiles_from_replays_under_smoothing(world)
    if plan["weighting"] == "learned" or "quantiles" in plan["output"]:
        sold = world.tables["cells"].filter(["store", "sku", "week", "channel", "units"])
        teams["sales"].write(pd.concat([_earlier(sold, 4 * back, random) for back in range(1, PAST + 1)]), folder)
        plan["actuals"] = teams["sales"].settings()
    for back in range(PAST + 1 if "actuals" in plan else 1):
        for name, rows in world.tables.items():
            if not back or "week" in rows:
                rows = _earlier(rows, 4 * back, random) if back else rows
                teams[name].write(rows, folder / str((MONDAY - 4 * back * WEEK).date()))
    return _write_plan(world, teams, folder, random)


def _write_plan(world, teams, folder, random):
    plan, is_on_dask = world.plan, random.random() < 0.15
    plan["compute"] = {"dask": cluster().scheduler_address} if is_on_dask else {"threads": int(random.integers(1, 4))}
    tables = {name: world.settings[name] | teams[name].settings("{snapshot}/") for name in world.tables}
    (folder / "plan.yaml").write_text(yaml.safe_dump({"tables": tables, **plan}, sort_keys=False))
    return teams


def _take_weights(world, out):
    rows = weighed_rows(out)
    variance = rows.variance[world.order]
    world.is_gap = rows.follows[world.order] > 0
    world.correction = rows.correction[world.order]
    weights = np.where(np.isinf(world.weights), np.inf, 1 / np.where(variance > 0, variance, 1))
    world.weights = nearly_costless(weights, rows.follows[world.order], world.ties)


def _fault_beside_the_values(world, tables):
    if "high" in (finance := tables.get("finance", ())):
        width = np.where(finance["revenue_base"].astype(float) == 0, 1, 1.5)
        if not np.allclose(finance["high"], width * finance["revenue"]):
            return "the band has not moved with the value"
    if "quantiles" in world.plan["output"]:
        found = np.vstack([rows.filter(regex="_p[0-9]0$").to_numpy() for rows in tables.values()])
        if found.shape[1] != 3 or (np.diff(np.column_stack([world.lower, found, world.upper])) < -1e-9).any():
            return "the quantiles are out of order or of bounds"
    return None


def is_swept(seed):
    return seed % 6 == 0


def draw(seed):
    return stores.draw(seed) if is_swept(seed) else planning.draw(seed)


def fault(seed, folder):
    world, out, random = draw(seed), folder / "out", np.random.default_rng([seed, 1])
    if is_swept(seed):
        if seed % 12 == 0:
            smooth_some(world, seed)
        teams, limits = deliver_swept(world, folder, random), stores.SWEPT
    else:
        vary(world, np.random.default_rng([seed, 2]))
        if seed % 6 in (1, 2):
            supply.extend(world, seed)
        teams, limits = deliver(world, folder, random), planning.limits_of(seed)
    status, said = cli("run", folder / "plan.yaml", "--out", out, limits=limits)
    if status:
        return planning.fault_in(world, folder, status, said, None)
    tables = {name: teams[name].read(out) for name in world.tables}
    starts = np.cumsum([0, *map(len, tables.values())])
    world.order = np.concatenate([rows["place"] + start for rows, start in zip(tables.values(), starts)])
    if world.plan["weighting"] in ("square_root", "learned") or "all_zero" in world.plan:
        _take_weights(world, out)
    values = np.concatenate([rows.filter(["units", "revenue"]).to_numpy().ravel() for rows in tables.values()])
    return planning.fault_in(world, folder, status, said, values) or _fault_beside_the_values(world, tables)


def fault_of(seed):
    with tempfile.TemporaryDirectory() as folder:
        return fault(seed, Path(folder))


def verdict(seed):
    if found := fault_of(seed):
        print(seed, found[-400:], flush=True)
    return "WRONG" if found else "right" if draw(seed).is_feasible else "proven infeasible"


if __name__ == "__main__":
    from tests.campaigns.stress import judged

    count, first = map(int, sys.argv[1:] or (2000, 0))
    sys.exit(judged("mixed plans", verdict, range(first, first + count)))
