"""Ragged branches, rows without an opinion, trees in any order, and lookups on several columns."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest

from reconciliation import Refused, load_constraints, reconcile
from reconciliation.api.frames import reconcile_within
from tests.support import SMALL, cli, released, run


def table(columns, *rows):
    return pd.DataFrame([row.split() for row in rows], columns=[*columns.split(), "units"]).astype({"units": float})


def units(result):
    return {name: pytest.approx(rows["units"].tolist(), rel=1e-8, abs=1e-8) for name, rows in result.tables.items()}


RAGGED = {
    "sku": table("family group sku", "Home Beds a 30", "Home Beds b 20", "Home Rugs c 40", "Toys Kites d 9"),
    "group": table("family group", "Home Beds 50", "Home Lamps 80"),
    "family": table("family", "Home 340", "Toys 18"),
}
CHAIN = [["family", "group"], ["group", "sku"]]


@pytest.mark.parametrize("agree", [None, CHAIN, [*CHAIN, ["sku", "family"]]])
def test_a_family_is_its_groups_and_the_skus_of_the_groups_that_are_lacking(agree):
    result = reconcile(RAGGED, unmatched="skip", agree=agree, fixed={"sku": True, "group": True})
    assert units(result)["family"] == [50 + 80 + 40, 9]


def test_top_down_reaches_the_skus_of_a_group_that_is_lacking():
    result = units(reconcile(RAGGED, unmatched="skip", agree=CHAIN, weighting="top_down"))
    assert result == {"sku": [60, 40, 80, 18], "group": [100, 160], "family": [340, 18]}


def test_a_release_says_what_was_filled_in(tmp_path):
    status, said = run(tmp_path, RAGGED, unmatched="skip")
    assert (status, "40 of sku fill in for rows that group lacks" in said) == (0, True)
    assert "group said 170, family said 340" in cli("explain", tmp_path / "out", "family", "--where", "family=Home")[1]
    stored = load_constraints(tmp_path / "out")
    y = np.concatenate([released(tmp_path / "out", name)["units"] for name in stored.tables])
    assert abs(stored.matrix() @ y).max() < 1e-9 < y.min()


def test_a_lacking_group_that_crosses_another_tie_is_not_forced_to_zero():
    tables = {
        "cells": table("group store", "Beds N 10", "Beds S 20"),
        "group": table("group", "Beds 30", "Lamps 8"),
        "store": table("store", "N 13", "S 25"),
    }
    result = reconcile(tables, unmatched="skip")
    assert result.objective == 0
    assert any("cells is not tied to store" in note for note in result.notes)


def test_a_day_that_one_table_lacks_is_filled_in_from_another():
    days = pd.DataFrame({"date": pd.date_range("2027-03-01", periods=14), "units": 1.0})
    weeks = pd.DataFrame({"week": ["2027-03-01", "2027-03-08"], "units": 7.0})
    assert reconcile({"open": days[days.index % 7 < 5], "all": days, "weeks": weeks}, unmatched="skip").objective == 0


NEW = {
    "sku": table("family group sku", "F Old a 30", "F New x 0", "F New y 0", "F Gone z 0"),
    "group": table("family group", "F Old 30", "F New 500", "F Gone 0"),
}


@pytest.mark.parametrize("weighting", ["relative", "proportional", "absolute", "top_down"])
def test_rows_that_are_all_zero_take_what_the_others_settle_on(weighting):
    result = reconcile_within(
        SMALL, NEW, all_zero="spread", weighting=weighting, importance={"sku": 1 + 1e6 * (weighting != "top_down")}
    )
    assert (units(result), result.warnings) == ({"sku": [30, 250, 250, 0], "group": [30, 500, 0]}, [])


def test_spread_rows_keep_their_bounds_and_holds_and_follow_a_third_table(tmp_path):
    sku = pd.concat([NEW["sku"], table("family group sku", "F New v 0", "F New w 0")])
    sku = sku.assign(cap=[99, 100, 999, 9, 999, 999], held=[False] * 5 + [True], weight=[1, 1, 5, 1, 1, 1])
    tables = {"sku": sku, "group": NEW["group"], "other": NEW["group"].assign(units=[30, 700, 0])}
    settings = {"sku": {"upper": "cap", "fixed": "held", "importance": "weight"}}
    assert run(tmp_path, tables, settings, all_zero="spread", weighting="absolute")[0] == 0
    assert released(tmp_path / "out", "sku")["units"].tolist() == pytest.approx([30, 100, 250, 0, 250, 0])
    assert "all_zero: spread" in cli("explain", tmp_path / "out", "sku", "--where", "sku=y")[1]


def test_rows_that_only_sum_to_zero_have_an_opinion():
    tables = {"a": table("k j", "x 1 5", "x 2 -5"), "b": table("k", "x 6")}
    result = reconcile(tables, all_zero="spread", weighting="absolute", lower={"a": None})
    assert units(result) == {"a": [7, -3], "b": [4]}


@pytest.mark.parametrize("order", list(permutations(range(3))))
@pytest.mark.parametrize("stores", [["W a 30", "W b 10", "E c 5"], ["W a 30", "E c 5"]])
def test_a_tree_is_the_same_in_any_order(order, stores):
    tables = [
        ("stores", table("region store", *stores)),
        ("regions", table("region", "W 40", "E 80")),
        ("all", table("", "150")),
    ]
    listed = dict(tables[at] for at in order)
    assert units(reconcile(listed, weighting="top_down"))["regions"] == [50, 100]
    assert units(reconcile(listed, weighting="bottom_up"))["all"] == [listed["stores"]["units"].sum()]


CATALOG = pd.DataFrame({"sku": "a", "month": ["Mar 2027", "Apr 2027"], "group": ["Toys", "Games"]})
GROUPS = table("group month", "Toys 2027-03 1", "Games 2027-04 1")


@pytest.mark.parametrize(
    ("sku", "expected"),
    [
        (table("sku month", "a 2027-03-01 3", "a 2027-04-01 5"), [3, 5]),
        (table("sku year month", "a 2027 3 3", "a 2027 4 5"), [3, 5]),
        (pd.DataFrame({"sku": "a", "date": pd.date_range("2027-03-01", "2027-04-30"), "units": 1.0}), [31, 30]),
    ],
)
def test_a_lookup_by_sku_and_month_matches_periods_in_any_spelling(sku, expected):
    result = reconcile_within(
        SMALL, {"sku": sku, "group": GROUPS}, lookups={("sku", "month"): CATALOG}, fixed={"sku": True}
    )
    assert units(result)["group"] == expected


def test_a_lookup_on_two_columns_names_what_is_absent_or_twice():
    catalog = pd.DataFrame({"sku": ["a", "a b"], "store": ["b c", "c"], "group": ["G", "H"]})
    tables = {"sku": catalog.drop(columns="group").assign(units=[1.0, 2]), "group": table("group", "G 1", "H 2")}
    assert reconcile(tables, lookups={("sku", "store"): catalog}).objective == 0
    with pytest.raises(Refused, match="whose `sku` with `store` is not in.*sku=a b, store=c"):
        reconcile(tables, lookups={("sku", "store"): catalog[:1]})
    with pytest.raises(Refused, match="same `sku` and `store` more than once"):
        reconcile(tables, lookups={("sku", "store"): pd.concat([catalog, catalog[:1]])})


def test_a_near_miss_is_seen_behind_another_columns_absent_label():
    with pytest.raises(Refused, match="'007' and '7'"):
        reconcile({"a": table("r s", "W 007 5", "N 3 1"), "b": table("r s", "W 7 5", "S 4 1")}, unmatched="zero")
