"""Whole numbers that still add up."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest

from reconciliation import NoResult, Refused, reconcile
from reconciliation.api.frames import reconcile_within
from reconciliation.limits import DEFAULT_LIMITS
from reconciliation.output.whole_units import repair, totals
from reconciliation.solvers.problem import Outcome, Status
from tests.solvers import test_crossed
from tests.support import SMALL, cli, write_plan
from tests.support.tables import PAIR

WHOLE = {"output": {"whole_units": True}}


def slow_movers(skus=300, per_group=10, weeks=26):
    random, (sku, week) = np.random.default_rng(0), np.indices((skus, weeks)).reshape(2, -1)
    units = random.lognormal(-1.5, 1, skus)[sku] * random.lognormal(0, 0.25, len(sku))
    weeks = pd.Timestamp("2027-01-04") + pd.to_timedelta(7 * week, "D")
    fine = pd.DataFrame({"group": sku // per_group, "sku": sku, "week": weeks, "units": units})
    coarse = fine.groupby(["group", "week"], as_index=False)["units"].sum()
    return {"fine": fine, "coarse": coarse.assign(units=coarse["units"] * random.lognormal(0, 0.1, len(coarse)))}


def both(tables, limits=DEFAULT_LIMITS, **settings):
    exact = reconcile_within(limits, tables, **settings)
    whole = reconcile_within(limits, tables, **settings, **WHOLE)
    for name in tables:
        optimum, rounded = exact.tables[name]["units"], whole.tables[name]["units"]
        assert ((rounded == np.floor(optimum)) | (rounded == np.ceil(optimum))).all()
    return exact, whole


def adds_up(found, fine, coarse, by):
    return found.tables[fine].groupby(by)["units"].sum().equals(found.tables[coarse].groupby(by)["units"].sum())


@pytest.mark.parametrize("per_group", [1, 2, 10, 300])
@pytest.mark.parametrize("weighting", ["proportional", "top_down"])
def test_ties_hold_and_every_series_keeps_its_volume(per_group, weighting):
    exact, whole = both(tables := slow_movers(per_group=per_group), weighting=weighting)
    assert adds_up(whole, "fine", "coarse", ["group", "week"]) and whole.warnings == []
    for name, key in (("fine", "sku"), ("coarse", "group")):
        assert (
            abs((whole.tables[name]["units"] - exact.tables[name]["units"]).groupby(tables[name][key]).sum()).max() < 2
        )
    is_slow = exact.tables["fine"]["units"] < 0.5
    assert whole.tables["fine"]["units"][is_slow].sum() == pytest.approx(
        exact.tables["fine"]["units"][is_slow].sum(), rel=0.02
    )


@pytest.mark.parametrize("order", ["sku", "week", "units"])
def test_across_many_parts(order):
    tables = slow_movers(per_group=100)
    tables["fine"] = tables["fine"].sort_values(order, kind="stable", ignore_index=True)
    limits = replace(SMALL, batch_rows=300)  # a week has 300 rows, so a part holds whole weeks
    exact, whole = both(tables, limits, weighting="proportional")
    errors = (whole.tables["fine"]["units"] - exact.tables["fine"]["units"]).groupby(tables["fine"]["sku"]).sum()
    by_chance = np.sqrt((exact.tables["fine"]["units"] % 1 * (-exact.tables["fine"]["units"] % 1)).sum() / 300)
    assert adds_up(whole, "fine", "coarse", ["group", "week"]) and errors.std() < 0.7 * by_chance


@pytest.mark.parametrize("small", [3000, 100])
def test_three_crossed_totals_are_mended(monkeypatch, small):
    monkeypatch.setattr(totals, "Repair", partial(repair.Repair, search_classes=small))
    cells = pd.DataFrame(np.indices((6, 9, 5)).reshape(3, -1).T, columns=list("abc"))
    cells["units"] = np.random.default_rng(0).lognormal(size=len(cells))
    tables = {"cells": cells} | {
        by: cells.groupby(list(by), as_index=False)["units"].sum() for by in ("ab", "ac", "bc")
    }
    _, whole = both(tables)
    assert all(adds_up(whole, "cells", by, list(by)) for by in ("ab", "ac", "bc")) and whole.warnings == []


def test_two_crossed_totals_need_no_mending(monkeypatch):
    monkeypatch.delattr(repair.Repair, "run")
    _, whole = both(test_crossed.tables(30, 40))
    assert adds_up(whole, "cells", "skus", "sku") and adds_up(whole, "cells", "stores", "store")


@pytest.mark.parametrize("most", [400, 400.5, 400.99])
def test_a_cap_still_holds(most):
    _, whole = both(slow_movers(60), overrides=[{"table": "fine", "at_most": most}])
    assert whole.tables["fine"]["units"].sum() == 400 and whole.warnings == []
    assert adds_up(whole, "fine", "coarse", ["group", "week"])


def test_fractional_bounds_are_kept():
    tables = slow_movers(60)
    tables["fine"]["most"] = np.where(tables["fine"]["sku"] % 5, np.nan, 0.5)
    _, whole = both(tables, upper={"fine": "most"})
    assert not whole.tables["fine"].query("most < 1")["units"].any() and adds_up(
        whole, "fine", "coarse", ["group", "week"]
    )
    with pytest.raises(NoResult, match=r"no whole number between their bounds: \(group=0, sku=0"):
        reconcile(tables, upper={"fine": "most"}, lower={"fine": 0.2}, **WHOLE)


def test_a_tie_in_revenue_is_kept_nearer_than_chance_and_the_warning_says_how_near():
    fine = slow_movers(600, 300)["fine"]
    fine["price"] = np.random.default_rng(1).lognormal(2, 0.5, 600)[fine["sku"]]
    finance = fine.assign(units=fine["units"] * fine["price"]).groupby(["group", "week"], as_index=False)["units"].sum()
    _, whole = both(
        {"fine": fine, "finance": finance}, agree=[{"tables": ["fine", "finance"], "factor": {"fine": "price"}}]
    )
    revenue = (whole.tables["fine"]["units"] * fine["price"]).groupby([fine["group"], fine["week"]]).sum()
    misses, [warning] = abs(revenue.to_numpy() - whole.tables["finance"]["units"]), whole.warnings
    assert misses.max() < fine["price"].mean() / 2
    assert warning["kind"] == "rounding" and f"The most is {misses.max():.6g}" in warning["text"]


def test_the_papers_methods_are_refused():
    with pytest.raises(Refused, match="`whole_units` rounds a proven optimum, and `dykstra` gives none"):
        reconcile(slow_movers(10), method="dykstra", **WHOLE)


@pytest.mark.parametrize("change", [[0.5, -0.5, 0], [2, -2, 0], [0, 0, 1], [0, 0, -1]])
def test_a_changed_output_fails_on_the_rounding(tmp_path, change):
    started = cli("start", write_plan(tmp_path, PAIR, **WHOLE), "--out", tmp_path / "out")[1].strip()
    assert [cli(stage, started)[0] for stage in ("constraints", "solve")] == [0, 0]
    written = pd.read_parquet(part := f"{started}/release/tables/fine/part-00000.parquet")
    written.assign(units=written["units"] + change).to_parquet(part)
    status, said = cli("validate", started)
    assert status == 3 and "Validation failed on rounding" in said


def test_a_rounding_of_something_else_than_the_optimum_fails(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "reconciliation.solvers.exact.ExactSolver.solve",
        lambda _, rows, owner, start, slacks: Outcome(Status.SOLVED, start),
    )
    with pytest.raises(NoResult, match="Validation failed on coherence"):
        reconcile(slow_movers(10), **WHOLE)


def in_packs(packs, skus=120, weeks=6, seed=0):
    random = np.random.default_rng(seed)
    catalog = pd.DataFrame({"sku": range(skus), "pack": np.resize(packs, skus)})
    catalog = catalog.assign(group=catalog["sku"] % 6, supplier=catalog["sku"] // 30)
    sku = catalog.merge(pd.DataFrame({"week": pd.date_range("2027-03-01", periods=weeks, freq="7D")}), how="cross")
    sku["units"] = random.lognormal(2, 1, len(sku))
    pieces = sku.assign(units=sku["units"] * sku["pack"] * random.lognormal(0, 0.2, len(sku)))
    totals = {name: pieces.groupby([name, "week"], as_index=False)["units"].sum() for name in ("group", "supplier")}
    return {"sku": sku, **totals, "total": pieces.groupby("week", as_index=False)["units"].sum()}


@pytest.mark.parametrize("limits", [DEFAULT_LIMITS, SMALL])
@pytest.mark.parametrize("tied", [["group"], ["group", "total"], ["group", "supplier"]])
def test_whole_packs_meet_every_total(tied, limits):
    tables = {name: table for name, table in in_packs([1, 6, 1, 12, 24]).items() if name in ("sku", *tied)}
    found = reconcile_within(limits, tables, factor={"sku": "pack"}, output={"whole_units": True})
    sku = found.tables["sku"].assign(units=lambda rows: rows["units"] * rows["pack"])
    for name in tied:
        keys = [key for key in (name, "week") if key in sku]
        assert sku.groupby(keys)["units"].sum().tolist() == found.tables[name]["units"].tolist()
    assert found.warnings == []


def test_packs_that_cannot_meet_a_total_come_nearest_and_say_so():
    sku = pd.DataFrame({"sku": ["a", "b"], "pack": [6, 12], "units": [10.5, 10.5]})
    tables = {"sku": sku, "total": pd.DataFrame({"units": [188.0]})}
    found = reconcile(tables, factor={"sku": "pack"}, fixed={"total": True}, output={"whole_units": True})
    assert found.tables["sku"]["units"].tolist() == [11, 10]
    assert "missed for 1 of 1 key, by 2 in all" in str(found.warnings)
