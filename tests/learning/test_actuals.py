"""The actuals and the past snapshots are checked as forecasts are, and the run says what it has left out."""

import numpy as np
import pandas as pd
import pytest

from reconciliation.limits import Limits
from tests.support import cli, manifest, released
from tests.support.histories import LEVELS, SteadyShop, monday


@pytest.fixture
def shop(tmp_path):
    return SteadyShop(tmp_path, snapshots=7, bias=1.2)


def learned(shop, out="out"):
    return manifest(shop.folder / out)["learned"]


def refusal(shop, **plan):
    status, said = cli("run", shop.plan(**plan), "--out", shop.folder / "out")
    assert status == 2, said
    return said


def test_total_rows_in_the_actuals_are_refused_until_they_are_excluded(shop):
    totals = shop.truth.groupby(["group", "week"], as_index=False)[["rate", "units"]].sum().assign(sku="Total")
    plain = shop.run(out="plain")
    shop.sell(pd.concat([shop.truth, totals]))
    assert "actuals has rows" in refusal(shop) and "exclude: {sku: [Total]}" in refusal(shop)
    assert "total" in refusal(shop, actuals={"path": "actuals.parquet", "exclude": {"sku": ["total"]}})
    assert shop.run(actuals={"path": "actuals.parquet", "exclude": {"sku": ["Total"]}}).equals(plain)


def test_total_rows_in_the_actuals_are_found_under_any_name(shop):
    sold = shop.truth.assign(units=shop.truth["units"].round())
    totals = sold.groupby(["group", "week"], as_index=False)[["rate", "units"]].sum().assign(sku="s99")
    shop.sell(pd.concat([sold, totals]))
    assert "actuals has rows that look like totals in `sku`: s99" in refusal(shop)


def test_actuals_beside_a_budget_draw_a_warning(shop):
    shop.sell(pd.concat([shop.truth.assign(scenario=name) for name in ("actual", "budget")]))
    shop.run()
    assert "[alternatives] `scenario` in the actuals looks like alternatives" in shop.said


def test_a_month_that_lacks_days_is_left_out_with_a_note(shop):
    days = shop.truth.merge(pd.DataFrame({"day": range(7)}), how="cross")
    days = days.assign(date=pd.to_datetime(days["week"]) + pd.to_timedelta(days["day"], "D"), units=days["units"] / 7)
    shop.sell(days[~days["date"].between("2027-03-16", "2027-03-17")].drop(columns=["week", "day"]))
    shop.run()
    found = learned(shop)["tables"]["sku"]
    assert (found["periods"], found["runs_high"]) == (5, pytest.approx(0.2, abs=0.02))
    assert "The actuals have no rows for 2027-03-16 to 2027-03-17" in shop.said


@pytest.mark.parametrize("flags", [(True, False), ("yes", ""), (1, 0)])
def test_nothing_is_learned_from_unreliable_rows(shop, flags):
    is_short = shop.truth["week"].isin([monday(2), monday(3), monday(4)])
    results = []
    for out, scale in (("out", 0.9), ("other", 0.1)):
        units = shop.truth["units"] * np.where(is_short, scale, 1)
        shop.sell(shop.truth.assign(units=units, stocked_out=np.where(is_short, *flags)))
        plan = {"actuals": {"path": "actuals.parquet", "unreliable": "stocked_out"}, "output": {"quantiles": LEVELS}}
        results.append(shop.run(out=out, **plan)[["units", "units_p05", "units_p95"]].to_numpy())
    assert results[0] == pytest.approx(results[1])
    assert learned(shop)["tables"]["sku"]["runs_high"] == pytest.approx(0.2, abs=0.02)
    assert "Nothing is learned from 27 unreliable rows" in shop.said


def test_an_unreliable_column_that_is_absent_is_refused(shop):
    assert "stocked_out" in refusal(shop, actuals={"path": "actuals.parquet", "unreliable": "stocked_out"})


def test_the_run_names_the_largest_wild_error(shop):
    is_order = (shop.truth["sku"] == "s0") & (shop.truth["week"] == monday(3))
    shop.sell(shop.truth.assign(units=shop.truth["units"] + 5000 * is_order))
    shop.run()
    assert "6 of 90 past errors are left out as wild" in shop.said and "period up to 2027-03-28" in shop.said


@pytest.mark.parametrize(("key", "old", "new"), [("sku", "s1", "s1 new"), ("group", "g1", "Garden")])
def test_a_successor_inherits_the_past(shop, key, old, new):
    output = {"quantiles": LEVELS}
    plain = shop.run(out="plain", output=output)
    for table in {key, "sku"}:
        shop.edit(table, lambda rows: rows.replace({key: {old: new}}), range(4, shop.last + 1))
    is_renamed = (shop.truth[key] == old) & (shop.truth["week"] >= monday(4))
    shop.sell(shop.truth.assign(**{key: shop.truth[key].mask(is_renamed, new)}))
    (shop.folder / "renames.csv").write_text(f"Old;New\n{old};between\nbetween;{new}\n")
    rows = shop.run(output=output, successors={"path": "renames.csv", "key": key})
    columns = ["units", "units_p05", "units_p95"]
    assert rows[columns].to_numpy() == pytest.approx(plain[columns].to_numpy(), rel=1e-5)
    assert new in released(shop.folder / "out", key)[key].tolist()


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("old,new\ns1,a\ns1,b\n", "gives s1 two successors"),
        ("old,new\ns1,a\na,s1\n", "go round in a circle"),
        ("old,new\ns1,\n", "`old` or `new` is empty"),
        ("old,new\nS1,a\n", "nearly match those in use: S1 for s1"),
        ("old,new\na,s-01\n", "nearly match those in use: s-01 for s1"),
        ("from,to\ns1,a\n", "old"),
    ],
)
def test_successors_that_cannot_be_followed_are_refused(shop, text, fault):
    (shop.folder / "renames.csv").write_text(text)
    assert fault in refusal(shop, successors={"path": "renames.csv", "key": "sku"})


def test_a_file_of_successors_may_have_no_rows_yet(shop):
    (shop.folder / "renames.csv").write_text("old,new\n")
    assert shop.run(successors={"path": "renames.csv", "key": "sku"}).equals(shop.run(out="plain"))


def test_a_past_snapshot_that_draws_a_warning_is_treated_as_todays_would_be(shop):
    shop.edit("group", lambda rows: rows.assign(units=12 * rows["units"]), [2])
    shop.run()
    assert f"draw warnings are learned from all the same: {monday(2)}" in shop.said
    shop.run(out="strict", validation={"warnings": "refuse"})
    assert f"Nothing is learned from the snapshot of {monday(2)}. It draws a `totals_apart` warning" in shop.said
    for out in ("out", "strict"):
        assert learned(shop, out)["tables"]["group"]["runs_high"] == pytest.approx(0, abs=0.02)


def test_the_limit_on_snapshots_is_named_and_never_leaves_too_few(tmp_path):
    shop = SteadyShop(tmp_path, snapshots=12)
    shop.sell(shop.truth[shop.truth["week"] < monday(8)])  # the newest three snapshots cannot be scored yet
    shop.run(limits=Limits(learned_classes=10))
    assert len(learned(shop)["snapshots"]) >= 3 and manifest(tmp_path / "out")["warnings"] == []
    assert "the limit is 10 classes in all, and today's snapshot has 18" in shop.said
