"""What must not move a plan: settings that ask for nothing, and accidents in the history of accurate teams."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from tests.support import manifest, released
from tests.support.histories import SteadyShop, monday

FREE_WEIGHTINGS = ["relative", "proportional", "absolute", "square_root", "learned"]  # these take overrides
WEIGHTINGS = [*FREE_WEIGHTINGS, "top_down", "bottom_up"]


def values(shop, out, settings=None, **plan):
    shop.run(settings, out, **plan)
    return np.concatenate([released(shop.folder / out, table)["units"] for table in ("sku", "group")])


def disagreeing_shop(folder, weighting):
    snapshots = 6 if weighting == "learned" else 1
    return SteadyShop(folder, snapshots, seed=WEIGHTINGS.index(weighting), bias=1.2, sku_noise=0.2, group_noise=0.05)


@pytest.mark.parametrize("weighting", FREE_WEIGHTINGS)
def test_a_cap_with_room_and_an_override_at_the_total_already_reached_change_nothing(tmp_path, weighting):
    shop = disagreeing_shop(tmp_path, weighting)
    plain = values(shop, "plain", weighting=weighting)
    reached = released(tmp_path / "plain", "sku").query("sku in ['s1', 's4']")["units"].sum()
    for name, ends in (("cap", {"at_most": 2 * reached}), ("total", {"total": reached})):
        override = {"table": "sku", "where": {"sku": ["s1", "s4"]}} | {end: float(ends[end]) for end in ends}
        assert values(shop, name, weighting=weighting, overrides=[override]) == pytest.approx(plain, rel=1e-7)


@pytest.mark.parametrize("weighting", WEIGHTINGS)
def test_an_unused_column_and_a_renamed_label_change_nothing(tmp_path, weighting):
    shop = disagreeing_shop(tmp_path, weighting)
    plain = values(shop, "plain", weighting=weighting)
    shop.edit("sku", lambda rows: rows.assign(colour=np.where(rows["sku"] < "s4", "red", "blue")))
    assert values(shop, "column", weighting=weighting) == pytest.approx(plain, rel=1e-7)

    names = {"group": {"g0": "zebras"}, "sku": {"s7": "apples"}}
    shop.truth = shop.truth.replace(names)
    shop.sell(shop.truth)
    for table in ("sku", "group"):
        shop.edit(table, lambda rows: rows.replace(names))
    assert values(shop, "label", weighting=weighting) == pytest.approx(plain, rel=1e-7)


WITHOUT_UNIT = ["relative", "square_root", "learned"]
RESTATEMENTS = [
    *product([*WITHOUT_UNIT, "top_down", "bottom_up"], [("sku", 0.001), ("group", 1000)]),
    *product(WITHOUT_UNIT, [("sku", "pack")]),  # a tree takes no column as a factor
]


@pytest.mark.parametrize(("weighting", "restatement"), RESTATEMENTS)
def test_a_table_in_another_unit_gives_the_same_plan(tmp_path, weighting, restatement):
    table, factor = restatement
    shop = disagreeing_shop(tmp_path, weighting)
    plan = {"weighting": weighting} | ({"epsilon": 0} if weighting == "relative" else {})
    plain = values(shop, "plain", **plan)

    def packs(rows):
        return np.where(rows["sku"] < "s4", 0.001, 12) if factor == "pack" else factor

    def restated(rows):
        rows = rows.assign(units=rows["units"] / packs(rows))
        return rows.assign(pack=packs(rows)) if factor == "pack" else rows

    shop.edit(table, restated)
    shop.run({table: {"factor": factor}}, **plan)
    tables = {name: released(tmp_path / "out", name) for name in ("sku", "group")}
    tables[table]["units"] *= packs(tables[table])
    assert np.concatenate([rows["units"] for rows in tables.values()]) == pytest.approx(plain, rel=1e-5)


def in_weeks(rows, *weeks):
    return rows["week"].isin([monday(week) for week in weeks])


def scaled(rows, is_chosen, scale):
    return rows.assign(units=rows["units"] * np.where(is_chosen, scale, 1))


ACCIDENTS = {
    "a group is out of stock": lambda sold: scaled(sold, (sold["group"] == "g0") & in_weeks(sold, 7, 8), 0),
    "a SKU is out of stock": lambda sold: scaled(sold, (sold["sku"] == "s0") & in_weeks(sold, 7, 8), 0),
    "all is half out of stock": lambda sold: scaled(sold, in_weeks(sold, 7, 8), 0.5),
    "one huge order": lambda sold: scaled(sold, (sold["sku"] == "s0") & in_weeks(sold, 8), 40),
    "one large order": lambda sold: scaled(sold, (sold["sku"] == "s0") & in_weeks(sold, 8), 2),
    "a huge return": lambda sold: scaled(sold, (sold["sku"] == "s0") & in_weeks(sold, 8), -5),
    "a week is absent": lambda sold: sold[~in_weeks(sold, 6)],
    "a group's weeks are absent": lambda sold: sold[~((sold["group"] == "g0") & in_weeks(sold, 6, 7, 8))],
    "a SKU's weeks are absent": lambda sold: sold[~((sold["sku"] == "s0") & in_weeks(sold, 5, 6, 7, 8))],
    "a SKU stops early": lambda sold: sold[(sold["sku"] != "s0") | in_weeks(sold, 0, 1, 2, 3)],
    "a SKU is absent": lambda sold: sold[sold["sku"] != "s0"],
    "a group is absent": lambda sold: sold[sold["group"] != "g0"],
    "the last week is half loaded": lambda sold: sold[~((sold["sku"] > "s3") & in_weeks(sold, 8))],
}


def largest_move(shop, **plan):
    shop.run(**plan)
    groups = released(shop.folder / "out", "group")
    return (groups["units"] / groups["units_base"] - 1).abs().max()


@pytest.mark.parametrize("accident", ACCIDENTS)
def test_an_accident_in_the_actuals_hardly_moves_the_plan_of_accurate_teams(tmp_path, accident):
    shop = SteadyShop(tmp_path, seed=list(ACCIDENTS).index(accident), sku_noise=0.01, group_noise=0.01)
    shop.sell(ACCIDENTS[accident](shop.truth))
    assert largest_move(shop) < 0.04


def move_a_sku(shop, week):
    """From this snapshot on, both teams have s0 in g1."""
    rate, later = shop.truth["rate"][0], range(week, shop.last + 1)
    shop.edit("sku", lambda rows: rows.assign(group=rows["group"].where(rows["sku"] != "s0", "g1")), later)
    changes = {"g0": -rate, "g1": rate, "g2": 0}
    shop.edit("group", lambda rows: rows.assign(units=rows["units"] + rows["group"].map(changes)), later)


@pytest.mark.parametrize("accident", ["restated", "absent"])
def test_actuals_that_count_other_series_do_not_steer_rough_teams_either(tmp_path, accident):
    shop = SteadyShop(tmp_path, bias=1.2, sku_noise=0.1, group_noise=0.1)
    is_s0 = shop.truth["sku"] == "s0"
    if accident == "restated":
        move_a_sku(shop, shop.last)
    shop.truth.loc[is_s0, "group"] = "g1" if accident == "restated" else "g0"
    shop.sell(shop.truth if accident == "restated" else shop.truth[~is_s0])
    totals = shop.run().groupby("group")[["units", "units_base", "rate"]].sum()
    assert totals["units"].between(0.93 * totals["rate"], totals["units_base"]).all()
    affected = 96 if accident == "restated" else 48
    assert f"Nothing is learned from the {affected} past totals" in shop.said


@pytest.mark.parametrize("week", [5, 9])
@pytest.mark.parametrize("groups", ["dated catalog", "one catalog", "as sold", "restated"])
def test_a_sku_that_moves_to_another_group_is_no_error_of_the_teams(tmp_path, groups, week):
    shop, plan = SteadyShop(tmp_path, seed=week, sku_noise=0.01, group_noise=0.01), {}
    move_a_sku(shop, week)
    has_moved = (shop.truth["sku"] == "s0") & ((shop.truth["week"] >= monday(week)) | (groups == "restated"))
    shop.sell(shop.truth.assign(group=shop.truth["group"].mask(has_moved, "g1")))
    if "catalog" in groups:
        for snapshot in range(shop.last + 1):
            catalog = pd.read_parquet(shop.file("sku", snapshot))[["sku", "group"]].drop_duplicates()
            shop.deliver("catalog", snapshot, catalog)
        shop.edit("sku", lambda rows: rows.drop(columns="group"))
        shop.sell(shop.truth.drop(columns="group"))
        folder = "{snapshot}" if groups == "dated catalog" else monday(shop.last)
        plan["lookups"] = [{"path": f"snapshots/{folder}/catalog.parquet", "key": "sku"}]
    assert largest_move(shop, **plan) < 0.04
    assert manifest(tmp_path / "out")["warnings"] == []
