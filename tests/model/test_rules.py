"""Rules: any linear condition on sums of tables, for each key."""

import re

import numpy as np
import pandas as pd
import pytest

from reconciliation import reconcile
from tests.support import cli, current, manifest, released, run, supply, teams
from tests.support import rules as seeded
from tests.support.histories import Shop

LAST = {"table": "stock", "lag": 1}
BALANCE = {"name": "balance", "by": ["sku", "month"], "sum": ["stock"], "equals": [LAST, "supply"]}
STOCK = {
    "stock": "sku,month,units\na,2027-01,10\na,2027-02,30\na,2027-03,30\n",
    "supply": "sku,month,units\na,2027-01,5\na,2027-02,5\na,2027-03,5\n",
}
HELD = {"supply": {"fixed": True}}


def solved(folder, tables, rules, settings=None, **plan):
    status, said = run(folder, tables, settings, **{"weighting": "absolute", "agree": [], "rules": rules} | plan)
    assert status == 0, said
    return {name: released(folder / "out", name)["units"].tolist() for name in tables}, said


def refusal(folder, tables, rules, settings=None, status=2, **plan):
    found, said = run(folder, tables, settings, **{"agree": [], "rules": rules} | plan)
    assert found == status, said
    return said


@pytest.mark.parametrize("seed", range(18))
def test_seeded_plans_give_clarabels_answer(seed):
    assert seeded.fault_of(seed) is None


def test_a_balance_is_solved_reported_and_explained(tmp_path):
    values, said = solved(tmp_path, STOCK, [BALANCE], HELD)
    assert values["stock"] == pytest.approx([55 / 3, 70 / 3, 85 / 3])
    assert "The rule `balance` leaves out 1 key: (sku=a, month=2027-01). stock has no whole month before" in said
    assert "binds in 2 of 2 keys" in said and "No tie includes" not in said and "Warnings" not in said
    [rule] = manifest(tmp_path / "out")["rules"]
    assert rule["costliest"][0] == {"key": {"sku": "a", "month": "2027-02"}, "miss": 15, "cost": pytest.approx(25 / 3)}
    assert "rule `balance` binds in 2 of 2 keys" in (current(tmp_path / "out") / "report.html").read_text()
    explained = cli("explain", tmp_path / "out", "stock", "--where", "month=2027-01")[1].replace("−", "-")
    assert "rule `balance` for sku=a, month=2027-02 pulled it by +8.33333" in explained
    assert "it counts stock +20, supply -5, which is 15 too much" in explained


def test_a_rule_with_room_changes_nothing(tmp_path):
    values, said = solved(tmp_path, STOCK, [{"name": "space", "by": "month", "sum": "stock", "at_most": "1e3"}])
    assert values["stock"] == [10, 30, 30] and "changes nothing in its 3 keys" in said and "Warnings" not in said
    assert "It has room." in cli("explain", tmp_path / "out", "stock")[1]


def test_a_series_that_begins_late_or_ends_early_or_skips_a_month(tmp_path):
    rows = [("a", 1), ("a", 2), ("a", 3), ("a", 5), ("a", 6), ("late", 3), ("early", 1), ("early", 2)]
    stock = pd.DataFrame([(sku, f"2027-0{month}", 10.0) for sku, month in rows], columns=["sku", "month", "units"])
    values, _ = solved(tmp_path, {"stock": stock, "supply": stock.assign(units=2.0)}, [BALANCE], HELD)
    assert values["stock"] == pytest.approx([8, 10, 12, 9, 11, 10, 9, 11])


def test_a_lag_passes_over_closed_days_and_a_lead_looks_ahead(tmp_path):
    days = pd.bdate_range("2027-03-04", periods=12).strftime("%Y-%m-%d")
    rule = {"name": "flat", "by": ["date"], "sum": ["staff"], "equals": [{"table": "staff", "lag": -1}]}
    values, said = solved(tmp_path, {"staff": pd.DataFrame({"date": days, "units": np.arange(12.0)})}, [rule])
    assert values["staff"] == pytest.approx([5.5] * 12) and "no whole date after" in said


def test_weeks_are_shared_out_to_months_and_a_partial_month_is_left_out(tmp_path):
    weeks = pd.DataFrame({"week": pd.date_range("2027-03-01", periods=10, freq="7D"), "units": 70.0})
    in_march = np.array([1, 1, 1, 1, 3 / 7, 0, 0, 0, 0, 0])
    rule = {"name": "most", "by": ["month"], "sum": [{"table": "weeks", "where": {"month": "2027-03"}}], "at_most": 200}
    values, _ = solved(tmp_path, {"weeks": weeks}, [rule])
    assert values["weeks"] == pytest.approx(70 - 110 * in_march / (in_march @ in_march))
    _, said = solved(tmp_path, {"weeks": weeks}, [rule | {"sum": ["weeks"]}])
    assert "leaves out 1 key: (month=2027-05). weeks does not cover their month in full." in said


def test_months_mean_the_same_as_they_would_in_a_tie(tmp_path):
    mondays = pd.date_range("2027-01-04", periods=13, freq="7D")
    months = np.repeat(["2027-01", "2027-02", "2027-03"], [4, 4, 5])
    tables = {"weeks": pd.DataFrame({"week": mondays, "month": months, "units": 10.0})}
    tables["months"] = "month,units\n2027-01,44\n2027-02,44\n2027-03,55\n"
    rule = {"name": "same", "by": ["month"], "sum": ["weeks"], "equals": ["months"]}
    values, _ = solved(tmp_path, tables, [rule], {"months": {"fixed": True}})
    assert values["weeks"] == pytest.approx([11] * 13)


def test_a_tables_own_factor_applies_as_in_a_tie(tmp_path):
    tables = {"cases": "units\n10\n", "singles": "units\n60\n"}
    rule = {"name": "same", "sum": ["cases"], "at_most": ["singles"]}
    values, said = solved(tmp_path, tables, [rule], {"cases": {"factor": 12}, "singles": {"fixed": True}})
    assert values["cases"] == pytest.approx([5]) and "binds in 1 of 1 key, " in said


@pytest.mark.parametrize(("unmatched", "net"), [("skip", [80, 50]), ("zero", [80, 40])])
def test_keys_that_a_table_lacks(tmp_path, unmatched, net):
    tables = {
        name: f"family,units\n{rows}"
        for name, rows in {"gross": "A,100\nB,40", "net": "A,70\nB,50", "returns": "A,20"}.items()
    }
    rule = {"name": "net", "by": ["family"], "sum": ["gross", {"table": "returns", "factor": -1}], "equals": ["net"]}
    assert "In the rule `net`, returns lacks 1 key: (family=B).\nAdd the rows" in refusal(tmp_path, tables, [rule])
    held = {name: {"fixed": True} for name in ("gross", "returns")}
    assert solved(tmp_path, tables, [rule | {"unmatched": unmatched}], held)[0]["net"] == pytest.approx(net)


def test_a_conflict_names_the_rule_its_key_and_the_amount(tmp_path):
    said = refusal(tmp_path, STOCK, [BALANCE], {name: {"fixed": True} for name in STOCK}, status=3)
    assert re.search(r"conflict by (15|5) units:\n  rule `balance` for sku=a, month=2027-0[23]", said)
    assert "change a rule" in said


@pytest.mark.parametrize(
    ("change", "plan", "words"),
    [
        ({"by": ["store", "month"]}, {}, "stock has no dimension `store`, which `rules: balance` names"),
        ({"by": ["sku"]}, {}, "has a `lag`, so it needs a period under `by`"),
        ({"by": ["date"]}, {}, "rule `balance` cannot be applied. stock is by month"),
        ({"by": ["year"]}, {}, "rule `balance` holds for no key"),
        ({"sum": ["stok"]}, {}, "there is no table `stok`. Did you mean"),
        ({"sum": []}, {}, "rules"),
        ({"sum": [{"table": "stock", "where": {"sku": "z"}}]}, {}, "cannot be applied. stock has no `sku` z"),
        ({"sum": [{"table": "stock", "where": {"month": "2029-01"}}]}, {}, "No row of stock has all the labels"),
        ({"sum": [{"table": "stock", "factor": 0}]}, {}, "a factor of zero"),
        ({"sum": [{"table": "stock", "factor": "litres"}]}, {}, "litres"),
        ({"equals": [{"table": "stock", "lags": 1}]}, {}, "unknown key `lags`"),
        ({"at_most": 3}, {}, "give either `equals`"),
        ({"equals": None, "at_least": 3, "at_most": 2}, {}, "`at_least` is above `at_most`"),
        ({"equals": None, "at_most": 2}, {"method": "admm"}, "knows only equalities"),
        ({}, {"weighting": "top_down"}, "takes no `rules`"),
        ({}, {"actuals": {"path": "stock.csv"}}, "stock, supply are not tied to each other"),
        ({}, {"actuals": {"path": "stock.csv", "of": "stok"}}, "there is no table `stok`"),
    ],
)
def test_mistakes_are_refused(tmp_path, change, plan, words):
    said = refusal(tmp_path, STOCK, [BALANCE | change], **plan)
    assert words in said and len(said) < 700, said


def test_labels_that_are_nearly_the_same_are_refused_even_under_skip(tmp_path):
    tables = {"stock": STOCK["stock"].replace("a,", "007,"), "supply": STOCK["supply"].replace("a,", "7,")}
    assert "'007' and '7'" in refusal(tmp_path, tables, [BALANCE], unmatched="skip")


def test_sums_over_different_days_draw_a_warning(tmp_path):
    tables = STOCK | {"supply": "sku,month,units\na,2027-01,60\n"}
    _, said = solved(tmp_path, tables, [{"name": "all", "sum": ["stock"], "equals": ["supply"]}])
    assert "[periods] The rule `all` has no period under `by`" in said


def test_whole_units_keep_a_balance(tmp_path):
    values, said = solved(tmp_path, STOCK, [BALANCE], HELD, output={"whole_units": True})
    assert np.diff(values["stock"]).tolist() == [5, 5] and values["stock"][0] in (18, 19) and "Warnings" not in said


def test_a_rule_on_merged_tables(tmp_path):
    tables, some = teams.teams(), {"table": "finance", "where": {"sku": [1, 2], "store": 1}}
    rule = {"name": "share", "by": ["store", "week"], "sum": [some], "at_most": [{"table": "sales", "factor": 0.05}]}
    assert [status for status, _ in teams.both_ways(tmp_path, tables, rules=[rule])] == [0, 0]
    merged, classes = (tmp_path / way / "out" for way in ("merged", "classes"))
    assert teams.is_merged(merged) and manifest(merged)["rules"][0]["binding"]
    np.testing.assert_allclose(teams.values(merged, tables), teams.values(classes, tables), 1e-7, 1e-7)


def test_learned_weights_do_not_depend_on_a_rule_with_room(tmp_path):
    shop = Shop(tmp_path)
    rule = {"name": "room", "by": ["sku"], "sum": ["sku"], "at_most": 1e9}
    np.testing.assert_allclose(shop.run(out="with", rules=[rule])["units"], shop.run()["units"], rtol=1e-8)


def test_python_takes_rules():
    stock = pd.DataFrame({"month": ["2027-01", "2027-02"], "units": [10.0, 30.0]})
    result = reconcile({"stock": stock}, rules=[{"name": "space", "by": "month", "sum": "stock", "at_most": 25}])
    assert result.tables["stock"]["units"].tolist() == pytest.approx([10, 25]) and result.rules[0]["binding"] == 1


@pytest.mark.parametrize("seed", range(24))
def test_seeded_plans_with_stocks_shares_and_the_sales_so_far(seed):
    assert supply.fault_of(seed) is None


def test_a_row_whose_factor_is_zero_does_not_count(tmp_path):
    rule = {"name": "room", "sum": [{"table": "sku", "factor": "litres"}], "at_most": 10}
    values, _ = solved(tmp_path, {"sku": "sku,litres,units\ncrate,2,8\nebook,0,50\n"}, [rule])
    assert values["sku"] == pytest.approx([5, 50])
    said = refusal(tmp_path, {"sku": "sku,litres,units\ncrate,2,8\nebook,,50\n"}, [rule])
    assert "is missing or below zero: (sku=ebook)" in said


def test_many_keys_that_stop_binding_take_few_steps(tmp_path):
    """Every cap is broken at first. The total then comes down so far that nearly all have room again."""
    sku = pd.DataFrame({"sku": range(400), "units": np.random.default_rng(0).uniform(101, 200, 400)})
    rule = {"name": "most", "by": ["sku"], "sum": ["sku"], "at_most": 100}
    tables = {"sku": sku, "total": "units\n28000\n"}
    values, _ = solved(tmp_path, tables, [rule], {"total": {"fixed": True}}, agree=None)
    below = np.array(values["sku"]) < 100 - 1e-9
    assert sum(values["sku"]) == pytest.approx(28000) and np.ptp((sku["units"] - values["sku"])[below]) < 1e-9
    solver = manifest(tmp_path / "out")["solver"]
    assert solver["fallbacks"] == 0 and len(solver["history"]) < 25


ONLINE = {"table": "sales", "where": {"channel": "online"}}
SHARE = {"name": "online", "by": ["month"], "sum": [ONLINE], "at_most": [{"table": "sales", "factor": 0.3}]}


def days(first, last, online, shop):
    dates = pd.date_range(f"2027-{first}", f"2027-{last}")
    return pd.concat(
        pd.DataFrame({"channel": channel, "date": dates, "units": float(units)})
        for channel, units in (("online", online), ("shop", shop))
    )


def begun(folder, rules, tables=None, sold=None, **actuals):
    """From 1 to 10 March, 40 of 100 were sold online. The forecast has 3 of 10 a day from then on."""
    folder.mkdir(exist_ok=True)
    (days("03-01", "03-10", 4, 6) if sold is None else sold).to_csv(folder / "sold.csv", index=False)
    tables = {"sales": days("03-11", "04-30", 3, 7)} | (tables or {})
    _, said = solved(folder, tables, rules, actuals={"path": "sold.csv", "to_date": True} | actuals)
    rows = released(folder / "out", "sales")
    return rows.groupby([pd.to_datetime(rows["date"]).dt.month, "channel"])["units"].sum(), said


def test_the_sales_so_far_count_on_both_sides(tmp_path):
    totals, said = begun(tmp_path, [SHARE])
    assert 40 + totals[3, "online"] == pytest.approx(0.3 * (100 + totals[3].sum())) and totals[
        4, "online"
    ] == pytest.approx(90)
    assert "sales (channel=online) counts the 40 sold from 2027-03-01 to 2027-03-10" in said
    explained = cli("explain", tmp_path / "out", "sales", "--where", "date=2027-03-11", "--limit", 1)[1]
    assert "(with the sales so far)" in explained and "the sales so far +10, which is 10 too much" in explained


def test_they_move_with_a_lag(tmp_path):
    growth = {"name": "growth", "by": ["month"], "sum": ["sales"], "at_least": [{"table": "sales", "lag": 1}]}
    totals, _ = begun(tmp_path, [growth])
    assert totals[4].sum() == pytest.approx(100 + totals[3].sum())


def test_they_count_toward_a_period_under_where_or_draw_a_warning(tmp_path):
    rule = {
        "name": "march",
        "by": ["channel"],
        "sum": [{"table": "sales", "where": {"month": "2027-03"}}],
        "at_most": 90,
    }
    totals, _ = begun(tmp_path / "counted", [rule])
    assert totals[3].tolist() == pytest.approx([50, 30])
    totals, said = begun(tmp_path / "not", [rule], to_date=False)
    assert totals[3].tolist() == pytest.approx([63, 90]) and "names days that are gone" in said


def test_they_never_count_for_a_table_that_forecasts_something_else(tmp_path):
    rule = {"name": "returns", "by": ["month"], "sum": ["returns"], "at_most": [{"table": "sales", "factor": 0.1}]}
    totals, said = begun(tmp_path, [rule], {"returns": days("03-11", "04-30", 1, 1)}, of="sales")
    assert totals[3].sum() == pytest.approx(210) and totals[4].sum() > 300
    assert "returns does not cover their month in full" in said and "sold from" not in said


def test_a_period_stays_out_if_the_actuals_cannot_be_summed_as_the_rule_asks(tmp_path):
    sold = days("03-01", "03-10", 4, 6).groupby("date", as_index=False)["units"].sum()
    totals, said = begun(tmp_path, [SHARE], sold=sold)
    assert totals[3, "online"] == pytest.approx(63) and "the actuals have no column `channel`" in said


def test_a_period_whose_actuals_lack_a_day_is_left_out(tmp_path):
    sold = days("03-01", "03-10", 40, 60)
    totals, said = begun(tmp_path, [SHARE], sold=sold[sold["date"] != "2027-03-04"])
    assert totals[3, "online"] == pytest.approx(63) and "no rows at all for 2027-03-04. That is left out" in said


def test_a_gap_in_one_series_leaves_out_only_the_keys_that_count_it(tmp_path):
    sold = days("03-01", "03-10", 40, 60)
    sold = sold[(sold["channel"] == "shop") | (sold["date"] < "2027-03-05")]
    totals, said = begun(tmp_path / "where", [SHARE], sold=sold)
    assert totals[3, "online"] == pytest.approx(63) and "no rows on some days for (channel=online)" in said
    most = {"name": "most", "by": ["channel", "month"], "sum": ["sales"], "at_most": 650}
    assert begun(tmp_path / "by", [most], sold=sold)[0][3].tolist() == pytest.approx([63, 50])


def test_days_after_the_last_actual_are_not_taken_as_no_sales(tmp_path):
    totals, said = begun(tmp_path, [SHARE], sold=days("03-01", "03-07", 4, 6))
    assert totals[3, "online"] == pytest.approx(63) and "it needs the actuals from 2027-03-01 to 2027-03-10" in said


MONTHS = {"month": "channel,month,units\nonline,2027-03,103\nshop,2027-03,207\nonline,2027-04,90\nshop,2027-04,210\n"}
COUNTING = {
    "where": {"rules": [SHARE]},
    "by": {"rules": [{"name": "most", "by": ["channel", "month"], "sum": ["sales"], "at_most": 1000}]},
    "override": {"overrides": [{"table": "sales", "where": {"channel": "online", "month": "2027-03"}, "at_most": 999}]},
    "tie": {"agree": None},
}


@pytest.mark.parametrize("online", ["online", "web", "on-line"])
@pytest.mark.parametrize("counting", COUNTING)
def test_a_channel_that_the_actuals_call_otherwise_draws_a_warning(tmp_path, counting, online):
    days("03-01", "03-10", 4, 6).replace("online", online).to_csv(tmp_path / "sold.csv", index=False)
    tables = {"sales": days("03-11", "04-30", 3, 7)} | (MONTHS if counting == "tie" else {})
    plan = {"rules": [], "actuals": {"path": "sold.csv", "to_date": True}} | COUNTING[counting]
    _, said = solved(tmp_path, tables, **plan)
    assert ("counts no sales for" in said) == (online != "online") == bool(manifest(tmp_path / "out")["warnings"])


@pytest.mark.parametrize("of_actuals", [{}, {"only": {"channel": "online"}}])
def test_sales_that_a_tables_filter_would_leave_out_draw_a_warning(tmp_path, of_actuals):
    days("03-01", "03-10", 4, 6).to_csv(tmp_path / "sold.csv", index=False)
    rule, only = {"name": "most", "by": ["month"], "sum": ["sales"], "at_most": 1000}, {"only": {"channel": "online"}}
    actuals = {"path": "sold.csv", "to_date": True} | of_actuals
    _, said = solved(tmp_path, {"sales": days("03-11", "04-30", 3, 7)}, [rule], {"sales": only}, actuals=actuals)
    assert ("sales leaves out `channel` shop, but the sales so far include that" in said) == (not of_actuals)


def test_under_where_either_all_terms_count_the_sales_so_far_or_none(tmp_path):
    march = {"where": {"month": "2027-03"}}
    rule = {"name": "r", "sum": [march | {"table": "returns"}], "at_most": [march | {"table": "sales", "factor": 0.1}]}
    totals, said = begun(tmp_path, [rule], {"returns": days("03-11", "04-30", 1, 1)}, of="sales")
    returned = released(tmp_path / "out", "returns").query("date < '2027-04-01'")["units"].sum()
    assert returned == pytest.approx(0.1 * totals[3].sum()) and "sold from" not in said and "days that are gone" in said


def with_supply(folder):
    """A third team forecasts supply, at half of what is sold."""
    shop = Shop(folder)
    for week in range(shop.last + 1):
        shop.deliver(
            "supply", week, pd.read_parquet(shop.file("group", week)).assign(units=lambda rows: rows["units"] / 2)
        )
    rule = {"name": "enough", "by": ["week"], "sum": ["supply"], "at_most": ["group"]}
    return shop, {"agree": [["sku", "group"]], "rules": [rule], "actuals": {"path": "actuals.parquet", "of": "sku"}}


def test_what_is_learned_of_demand_does_not_correct_supply(tmp_path):
    shop, plan = with_supply(tmp_path)
    np.testing.assert_allclose(shop.run({"supply": {}}, "with", **plan)["units"], shop.run()["units"], rtol=0.01)
    supplied = released(tmp_path / "with", "supply")
    assert supplied["units"].tolist() == supplied["units_base"].tolist()


def test_supply_is_not_scored_against_sales(tmp_path):
    shop, plan = with_supply(tmp_path)
    status, said = cli(
        "backtest", shop.plan({"supply": {}}, weighting="proportional", **plan), "--out", tmp_path / "out"
    )
    assert status == 0 and "supply is not scored: the actuals measure sku, which it is not tied to" in said, said
