"""Made-up histories whose errors are known: SKUs by week, and their groups by week."""

import datetime as dt

import numpy as np
import pandas as pd
import yaml

from reconciliation.limits import DEFAULT_LIMITS
from tests.support import cli, released

FIRST = dt.date(2027, 3, 1)
GROUPS, SKUS, AHEAD = 6, 60, 3
LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
QUANTILES = ["units_p05", "units_p25", "units_p50", "units_p75", "units_p95"]


def monday(week):
    return FIRST + dt.timedelta(weeks=week)


class Shop:
    """The SKU team runs high by `bias`. The group team is sharp for g0 to g2, and rough for the rest."""

    def __init__(self, folder, snapshots=8, bias=1.2):
        self.folder, self.last, random = folder, snapshots - 1, np.random.default_rng(0)
        skus = pd.DataFrame({"group": [f"g{n % GROUPS}" for n in range(SKUS)], "sku": [f"s{n}" for n in range(SKUS)]})
        skus["rate"] = random.lognormal(3.5, 0.7, SKUS)
        self.truth = skus.merge(pd.DataFrame({"week": map(monday, range(snapshots + AHEAD))}), how="cross")
        self.truth["units"] = random.poisson(self.truth["rate"]).astype(float)
        self.sell(self.truth)
        for week in range(snapshots):
            rows = self.truth[self.truth["week"].between(monday(week), monday(week + AHEAD - 1))]
            noisy = bias * rows["rate"] * random.lognormal(-0.02, 0.2, len(rows))
            self.deliver("sku", week, rows[["group", "sku", "week"]].assign(units=noisy))
            groups = rows.groupby(["group", "week"], as_index=False)["units"].sum()
            groups["units"] *= 1 + random.normal(0, np.where(groups["group"] < "g3", 0.01, 0.25))
            self.deliver("group", week, groups)

    def sell(self, rows):
        self.folder.mkdir(parents=True, exist_ok=True)
        rows.drop(columns="rate").to_parquet(self.folder / "actuals.parquet", index=False)

    def file(self, table, week):
        return self.folder / f"snapshots/{monday(week)}/{table}.parquet"

    def deliver(self, table, week, rows):
        self.file(table, week).parent.mkdir(parents=True, exist_ok=True)
        rows.to_parquet(self.file(table, week), index=False)

    def edit(self, table, change, weeks=None):
        for week in weeks or range(self.last + 1):
            self.deliver(table, week, change(pd.read_parquet(self.file(table, week))))

    def plan(self, settings=None, **plan):
        settings = {"sku": {}, "group": {}} | (settings or {})
        tables = {name: {"path": f"snapshots/{{snapshot}}/{name}.parquet", **keys} for name, keys in settings.items()}
        content = {"weighting": "learned", "tables": tables, "actuals": {"path": "actuals.parquet"}, **plan}
        (self.folder / "plan.yaml").write_text(yaml.safe_dump(content, sort_keys=False))
        return self.folder / "plan.yaml"

    def run(self, settings=None, out="out", limits=DEFAULT_LIMITS, **plan):
        """The released SKUs, with what they went on to sell."""
        status, self.said = cli("run", self.plan(settings, **plan), "--out", self.folder / out, limits=limits)
        assert status == 0, self.said
        return released(self.folder / out, "sku").merge(self.truth.rename(columns={"units": "sold"}), how="left")


class SteadyShop(Shop):
    """Nine SKUs of about 100 a week in three groups. Sales and forecasts are all within a few percent of that."""

    def __init__(self, folder, snapshots=10, seed=0, bias=1.0, sku_noise=0.02, group_noise=0.02):
        self.folder, self.last, random = folder, snapshots - 1, np.random.default_rng(seed)
        self.catalog = pd.DataFrame({"group": [f"g{n // 3}" for n in range(9)], "sku": [f"s{n}" for n in range(9)]})
        weeks = pd.DataFrame({"week": map(monday, range(snapshots + AHEAD))})
        self.truth = self.catalog.assign(rate=random.uniform(80, 120, 9)).merge(weeks, how="cross")
        self.truth["units"] = self.truth["rate"] * random.normal(1, 0.02, len(self.truth))
        self.sell(self.truth)
        for week in range(snapshots):
            rows = self.truth[self.truth["week"].between(monday(week), monday(week + AHEAD - 1))]
            units = bias * rows["rate"] * random.normal(1, sku_noise, len(rows))
            self.deliver("sku", week, rows[["group", "sku", "week"]].assign(units=units))
            groups = rows.groupby(["group", "week"], as_index=False).agg(units=("rate", "sum"))
            self.deliver(
                "group", week, groups.assign(units=groups["units"] * random.normal(1, group_noise, len(groups)))
            )
