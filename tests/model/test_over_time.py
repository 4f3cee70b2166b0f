"""`over_time`: the periods of a stock or a mean make a longer one without adding up."""

import itertools
import json
import re

import numpy as np
import pandas as pd
import pytest
import yaml

from reconciliation import reconcile
from reconciliation.limits import DEFAULT_LIMITS
from tests.support import cli, current, manifest, planning, reference, released, run
from tests.support.histories import Shop
from tests.support.stores import SWEPT

MODES = ["last", "first", "mean"]
STOCK = {
    "stock": "sku,month,units\na,2027-01,10\na,2027-02,20\na,2027-03,60\n",
    "target": "quarter,units\n2027-Q1,40\n",
}
FREQUENCIES = {"date": "D", "week": "W-SUN", "month": "M", "quarter": "Q"}


def solved(folder, tables, over_time, settings=None, **plan):
    settings = {name: {"over_time": over_time} for name in tables} | (settings or {})
    status, said = run(folder, tables, settings, **{"weighting": "absolute"} | plan)
    assert status == 0, said
    return {name: released(folder / "out", name)["units"].tolist() for name in tables}, said


def label(period, grain):
    return (
        period.strftime("%Y-Q%q")
        if grain == "quarter"
        else str(period if grain == "month" else period.start_time.date())
    )


def counts_toward(own, longer, over_time):
    """Go day by day. Give None if the table lacks a day that is needed."""
    days = pd.period_range(longer.start_time, longer.end_time, freq="D")
    days = {"first": days[:1], "last": days[-1:], "mean": days}[over_time]
    places = own.get_indexer(days.asfreq(own.freq))
    return None if (places < 0).any() else np.bincount(places, minlength=len(own)) / len(days)


@pytest.mark.parametrize("over_time", MODES)
@pytest.mark.parametrize("grains", list(itertools.combinations(FREQUENCIES, 2)), ids="-".join)
def test_any_two_grains_give_clarabels_answer(tmp_path, grains, over_time):
    seed = MODES.index(over_time) + len("".join(grains))
    random, (fine, coarse) = np.random.default_rng(seed), grains
    own = pd.period_range("2027-02-10", "2027-08-12", freq=FREQUENCIES[fine])  # which cuts the first and the last
    longer = pd.period_range("2027-01-01", "2027-09-30", freq=FREQUENCIES[coarse])
    stock = pd.MultiIndex.from_product([["a", "b"], [label(period, fine) for period in own]], names=["sku", fine])
    tables = {
        "stock": stock.to_frame(index=False).assign(units=random.uniform(40, 60, len(stock))),
        "target": pd.DataFrame({coarse: [label(period, coarse) for period in longer]}),
    }
    tables["target"]["units"] = random.uniform(90, 110, len(longer))
    rows = []
    for place, period in enumerate(longer):
        if (shares := counts_toward(own, period, over_time)) is not None:
            rows.append([*shares, *shares, *-np.eye(len(longer))[place]])
    base = np.append(tables["stock"]["units"], tables["target"]["units"])
    limits = [DEFAULT_LIMITS, planning.AS_IF_HUGE, SWEPT][seed % 3]
    values, _ = solved(tmp_path, tables, over_time, weighting="proportional", limits=limits)
    assert values["stock"] + values["target"] == pytest.approx(reference(base, np.array(rows), 1 / base), rel=1e-6)
    assert manifest(tmp_path / "out")["warnings"] == []


@pytest.mark.parametrize("over_time", MODES)
def test_a_true_stock_at_four_grains_stays_as_it_is(tmp_path, over_time):
    days = pd.period_range("2027-02-10", "2027-10-12", freq="D")
    truth, tables = (
        pd.Series(np.random.default_rng(0).uniform(50, 150, 400), pd.period_range("2027-01-01", periods=400)),
        {},
    )
    for grain, frequency in FREQUENCIES.items():
        by_period = truth.groupby(truth.index.asfreq(frequency)).agg(over_time)
        periods = days.asfreq(frequency).unique()
        tables[grain] = pd.DataFrame(
            {grain: [label(p, grain) for p in periods], "units": by_period[periods].to_numpy()}
        )
    # Weeks only estimate a month, so they keep to the months that the days cover too.
    tables["week"] = tables["week"][tables["week"]["week"].between("2027-02-15", "2027-09-27")]
    values, _ = solved(tmp_path, tables, over_time)
    for grain, table in tables.items():
        assert values[grain] == pytest.approx(table["units"].tolist(), rel=1e-9)


@pytest.mark.parametrize(
    ("over_time", "stock", "target"),
    [("last", [10, 20, 50], 50), ("first", [25, 20, 60], 25)],
)
def test_the_coarser_table_need_not_say_it_and_no_total_is_a_sum(tmp_path, over_time, stock, target):
    values, _ = solved(tmp_path, STOCK, over_time, {"target": {}}, validation={"accept": ["totals_apart"]})
    assert values == {"stock": pytest.approx(stock), "target": pytest.approx([target])}
    assert manifest(tmp_path / "out")["tables"]["stock"]["total"] == pytest.approx(target)
    report = (current(tmp_path / "out") / "report.html").read_text()
    assert (
        f"{over_time} of its periods" in report
        and f'["stock",[[{60 if over_time == "last" else 10}' in report.replace(" ", "")
    )


def test_a_table_without_time_meets_the_whole_horizon(tmp_path):
    tables = STOCK | {"target": "sku,units\na,45\n"}
    values, _ = solved(tmp_path, tables, "mean", {"target": {"fixed": True}})
    assert np.dot(values["stock"], [31, 28, 31]) / 90 == pytest.approx(45)


def test_a_week_without_sundays_closes_on_saturday(tmp_path):
    days = pd.bdate_range("2027-03-01", "2027-03-21", freq="C", weekmask="Mon Tue Wed Thu Fri Sat")
    tables = {
        "stock": pd.DataFrame({"date": days.strftime("%Y-%m-%d"), "units": 10.0}),
        "target": "week,units\n2027-03-01,12\n2027-03-08,12\n2027-03-15,12\n",
    }
    assert solved(tmp_path, tables, "last")[0]["stock"] == pytest.approx([10, 10, 10, 10, 10, 11] * 3)


def test_hours_close_with_the_last(tmp_path):
    hours = pd.date_range("2027-03-01", periods=48, freq="h").strftime("%Y-%m-%d %H:%M")
    tables = {
        "stock": pd.DataFrame({"date": hours, "units": 10.0}),
        "target": "date,units\n2027-03-01,12\n2027-03-02,8\n",
    }
    assert solved(tmp_path, tables, "last")[0]["stock"] == pytest.approx([10] * 23 + [11] + [10] * 23 + [9])


def test_a_series_that_has_ended_has_no_closing_stock(tmp_path):
    tables = {"stock": STOCK["stock"] + "b,2027-01,5\nb,2027-02,5\n", "target": "sku,quarter,units\na,2027-Q1,50\n"}
    values, _ = solved(tmp_path, tables, "last")
    assert values["stock"] == pytest.approx([10, 20, 55, 5, 5])


def test_rows_that_fill_in_count_by_their_last_period_too(tmp_path):
    months = ["2027-01", "2027-02", "2027-03"]
    tables = {
        "sku": pd.DataFrame({"group": np.repeat(["g", "h"], 3), "sku": np.repeat(["a", "b"], 3), "month": months * 2}),
        "group": pd.DataFrame({"group": "g", "month": months, "units": [10.0, 20, 30]}),
        "target": "quarter,units\n2027-Q1,37\n",
    }
    tables["sku"]["units"] = [10.0, 20, 30, 5, 6, 7]
    agree = [["sku", "group"], ["group", "target"]]
    values, said = solved(tmp_path, tables, "last", unmatched="skip", agree=agree)
    assert "7 of sku fill in" in said and values["sku"] == pytest.approx([10, 20, 30, 5, 6, 7])


@pytest.mark.parametrize(
    ("override", "expected"),
    [
        ({"where": {"quarter": "2027-Q1"}, "total": 70}, [10, 20, 70]),
        ({"where": {"month": ["2027-01", "2027-02"]}, "at_most": 15}, [10, 15, 50]),
        ({"where": {"month": "2027-01"}, "total": 12}, [12, 20, 50]),
    ],
)
def test_an_override_takes_its_periods_as_one(tmp_path, override, expected):
    values, said = solved(tmp_path, STOCK, "last", overrides=[{"table": "stock"} | override])
    assert values["stock"] == pytest.approx(expected)
    assert ("is about its last month alone" in said) == (expected[0] == 10)


def test_a_balance_by_quarter_takes_closing_stocks_and_adds_up_supply(tmp_path):
    months = [f"2027-{month:02}" for month in range(3, 7)]
    tables = {
        "stock": pd.DataFrame({"month": months, "units": [10.0, 20, 20, 31]}),
        "supply": pd.DataFrame({"month": months, "units": 5.0}),
    }
    rule = {"name": "balance", "by": "quarter", "sum": "stock", "equals": [{"table": "stock", "lag": 1}, "supply"]}
    values, _ = solved(tmp_path, tables, "last", {"supply": {"fixed": True}}, agree=[], rules=[rule])
    assert values["stock"] == pytest.approx([13, 20, 20, 28])


@pytest.mark.parametrize("over_time", MODES)
def test_whole_units(tmp_path, over_time):
    tables = STOCK | {"target": "quarter,units\n2027-Q1,33\n"}
    values, _ = solved(tmp_path, tables, over_time, output={"whole_units": True})
    shares = {"last": [0, 0, 1], "first": [1, 0, 0], "mean": np.array([31, 28, 31]) / 90}[over_time]
    assert not np.mod(values["stock"], 1).any()
    assert np.dot(values["stock"], shares) == pytest.approx(values["target"][0], abs=0.5)


def test_sales_so_far_never_count_toward_a_stock(tmp_path):
    (tmp_path / "sold.csv").write_text("date,units\n" + "".join(f"2027-01-{n:02},10\n" for n in range(1, 11)))
    stock = pd.DataFrame({"date": pd.date_range("2027-01-11", "2027-02-28").strftime("%Y-%m-%d"), "units": 10.0})
    tables = {"stock": stock, "target": "month,units\n2027-01,12\n2027-02,10\n"}
    values, said = solved(tmp_path, tables, "mean", actuals={"path": "sold.csv", "to_date": True})
    assert values["target"] == pytest.approx([12, 10]) and "for month 2027-01: not wholly within" in said


@pytest.mark.parametrize(
    ("grains", "periods"), [(("month", "quarter"), 3), (("date", "week"), 7), (("month", "year"), 12)]
)
def test_a_stock_that_is_summed_draws_a_hint(tmp_path, grains, periods):
    fine, coarse = grains
    own = pd.period_range("2027-01-04" if fine == "date" else "2027-01", periods=periods, freq=FREQUENCIES[fine])
    stock = pd.DataFrame({fine: [label(period, fine) for period in own], "units": 100.0})
    longer = {"quarter": "2027-Q1", "week": "2027-01-04", "year": "2027"}[coarse]
    for folder, total, is_hinted in (("stock", 105, True), ("other unit", 2, False)):
        (tmp_path / folder).mkdir()
        _, said = run(tmp_path / folder, {"stock": stock, "target": f"{coarse},units\n{longer},{total}\n"})
        assert "totals_apart" in said and (f"about {periods} periods of stock for each key" in said) == is_hinted


@pytest.mark.parametrize(
    ("settings", "plan", "reason"),
    [
        ({"target": {"over_time": "last"}}, {}, "it is tied to stock, which has `sum`"),
        ({"stock": {"over_time": "mean"}, "target": {"over_time": "last"}}, {}, "give both the same"),
        ({"stock": {"over_time": "last"}}, {"weighting": "top_down"}, "takes no `over_time`"),
    ],
)
def test_what_cannot_be_meant_is_refused(tmp_path, settings, plan, reason):
    status, said = run(tmp_path, STOCK, settings, **plan)
    assert status == 2 and reason in said


def test_periods_without_days_cannot_be_put_in_order(tmp_path):
    tables = {"stock": "month,units\nDec,1\nJan,2\n", "target": "units\n2\n"}
    status, said = run(tmp_path, tables, {"stock": {"over_time": "last"}})
    assert status == 2 and "their order and length are not known" in said


def test_diff_gives_an_average_month(tmp_path):
    solved(tmp_path, STOCK, "last")
    old = current(tmp_path / "out")
    solved(tmp_path, STOCK | {"target": "quarter,units\n2027-Q1,58\n"}, "last")
    assert "total in an average month went from 26.6" in cli("diff", old, current(tmp_path / "out"))[1]


def stock_history(folder, over_time, counted_by):
    """Both teams forecast the true stock exactly: SKUs by week, and their total by month."""
    days = pd.date_range("2027-03-01", "2027-09-05")
    stock = pd.DataFrame({"a": np.arange(len(days)) + 100.0, "b": 500 - np.arange(len(days)) % 9}, days)
    weekly = stock.groupby(days - pd.to_timedelta(days.day_of_week, "D")).agg(over_time)
    if counted_by == "week":  # then each day has its week's figure
        stock = weekly.reindex(days, method="ffill")
    monthly = stock.sum(axis=1).groupby(days.strftime("%Y-%m")).agg(over_time).iloc[:-1]

    def long(wide, grain):
        return wide.rename_axis(index=grain, columns="sku").stack().reset_index(name="units")

    snapshot = folder / "2027-02-22"
    snapshot.mkdir()
    long(weekly, "week").to_csv(snapshot / "sku.csv", index=False)
    monthly.rename_axis("month").reset_index(name="units").to_csv(snapshot / "total.csv", index=False)
    long(weekly if counted_by == "week" else stock, counted_by).to_csv(folder / "counts.csv", index=False)
    tables = {name: {"path": f"{{snapshot}}/{name}.csv", "over_time": over_time} for name in ("sku", "total")}
    (folder / "plan.yaml").write_text(yaml.safe_dump({"tables": tables, "actuals": {"path": "counts.csv"}}))
    return folder / "plan.yaml", monthly


@pytest.mark.parametrize(
    ("over_time", "counted_by"), [*((mode, "date") for mode in MODES), ("last", "week"), ("first", "week")]
)
def test_the_actuals_of_a_stock_go_by_its_over_time_in_scores_and_charts(tmp_path, over_time, counted_by):
    plan, monthly = stock_history(tmp_path, over_time, counted_by)
    status, said = cli("backtest", plan, "--out", tmp_path / "out")
    assert status == 0, said
    [file] = (tmp_path / "out/scores").glob("*.parquet")
    scores = pd.read_parquet(file).query("level == 'table' and forecast == 'base'").set_index("table")
    assert scores["absolute_error"].tolist() == pytest.approx([0, 0], abs=1e-8) and scores.loc["total", "rows"] == 6
    assert scores.loc["total", ["actual", "all_actuals"]].tolist() == pytest.approx([monthly.sum()] * 2)
    assert cli("run", plan, "--out", tmp_path / "out")[0] == 0
    report = (current(tmp_path / "out") / "report.html").read_text().replace(" ", "")
    drawn = json.loads(re.search(r'"actuals":\[(\[.*?\])', report)[1])
    assert drawn[:6] == pytest.approx(monthly.tolist(), rel=1e-3)


def _is_working_day(counts):
    return counts["date"].dt.day_of_week < 5


def _ends_its_month(counts):
    return counts["date"] == counts.groupby(counts["date"].dt.month)["date"].transform("max")


@pytest.mark.parametrize(
    ("over_time", "kept", "months"),
    [
        ("last", lambda counts: counts[(counts["sku"] == "a") | (counts["date"] != "2027-05-31")], 5),
        ("last", lambda counts: counts[counts["date"] != "2027-05-31"], 5),
        ("last", lambda counts: counts[counts["date"].dt.is_month_end], 6),
        ("last", lambda counts: counts[_is_working_day(counts)].loc[_ends_its_month], 6),
        ("last", lambda counts: counts[counts["date"].dt.is_month_start], 0),
        ("first", lambda counts: counts[counts["date"].dt.is_month_end], 0),
        ("mean", lambda counts: counts[counts["date"].dt.is_month_end], 0),
        ("mean", lambda counts: counts[_is_working_day(counts)], 6),
        ("last", lambda counts: counts[counts["date"].dt.day_of_week == 3 * (counts["sku"] == "a")], 0),
    ],
)
def test_a_count_that_is_absent_is_no_empty_shelf(tmp_path, over_time, kept, months):
    plan, _ = stock_history(tmp_path, over_time, "date")
    kept(pd.read_csv(tmp_path / "counts.csv", parse_dates=["date"])).to_csv(tmp_path / "counts.csv", index=False)
    _, said = cli("backtest", plan, "--out", tmp_path / "out")
    scores = [pd.read_parquet(file) for file in (tmp_path / "out").glob("scores/*.parquet")]
    scored = [table.query("level == 'table' and forecast == 'base' and table == 'total'") for table in scores]
    assert sum(lines["rows"].sum() for lines in scored) == months, said
    assert all((lines["absolute_error"] < 0.002 * lines["actual"]).all() for lines in scored)
    assert "have no row in total" not in said


def test_a_stock_is_not_scored_against_sales(tmp_path):
    plan = Shop(tmp_path, snapshots=4).plan({"group": {"over_time": "last"}}, weighting="proportional", agree=[])
    assert "group is not scored: the actuals measure sku" in cli("backtest", plan, "--out", tmp_path / "out")[1]


def test_the_bias_of_a_stock_is_learned(tmp_path):
    shop = Shop(tmp_path)
    stocks = {"sku": {"over_time": "last"}, "group": {"over_time": "last"}}
    np.testing.assert_allclose(shop.run(stocks, "stock")["units"], shop.run()["units"], rtol=1e-9)


def test_from_python():
    stock = pd.DataFrame({"month": ["2027-01", "2027-02", "2027-03"], "units": [10, 20, 60]})
    tables = {"stock": stock, "target": pd.DataFrame({"quarter": ["2027-Q1"], "units": [50]})}
    result = reconcile(tables, over_time={"stock": "last"}, weighting="absolute")
    assert result.tables["stock"]["units"].tolist() == pytest.approx([10, 20, 55])


@pytest.mark.parametrize("over_time", MODES)
def test_a_period_that_a_table_lacks_has_no_stand_in(tmp_path, over_time):
    months = pd.DataFrame({"group": "g", "month": [f"2027-{month:02}" for month in range(1, 7)], "units": 10.0})
    holed, target = months.drop(index=3 if over_time == "first" else 2), "quarter,units\n2027-Q1,10\n2027-Q2,10\n"
    tables = {"sku": months.assign(sku="a"), "group": holed, "target": target}
    values, _ = solved(tmp_path, tables, over_time, unmatched="skip", agree=[["sku", "group"], ["group", "target"]])
    assert values["target"] == pytest.approx([10, 10])
    rule = {"name": "cap", "by": "quarter", "sum": "group", "at_most": 5}
    values, said = solved(tmp_path, {"group": holed}, over_time, rules=[rule])
    assert "leaves out 1 key" in said and values["group"][3 if over_time == "first" else 1] == 10


def test_a_fill_for_a_weekday_that_the_side_lacks_leaves_the_key_untied(tmp_path):
    days = pd.DataFrame({"group": "g", "date": pd.date_range("2027-03-01", periods=28), "units": 10.0})
    weeks = days.iloc[::7].rename(columns={"date": "week"}).drop(columns="group")
    tables = {"sku": days.assign(sku="a"), "group": days[days["date"].dt.day_of_week < 6], "target": weeks}
    values, _ = solved(tmp_path, tables, "last", unmatched="skip", agree=[["sku", "group"], ["group", "target"]])
    assert values["target"] == pytest.approx([10] * 4)


def test_the_coarsest_table_is_a_stock_in_rules_too(tmp_path):
    stock = pd.DataFrame({"month": [f"2027-{month:02}" for month in range(1, 13)], "units": 10.0})
    target = pd.DataFrame({"quarter": [f"2027-Q{quarter}" for quarter in range(1, 5)], "units": 10.0})
    rule = {"name": "cap", "by": "year", "sum": "target", "at_most": 8}
    values, _ = solved(tmp_path, {"stock": stock, "target": target}, "last", {"target": {}}, rules=[rule])
    assert values["target"] == pytest.approx([10, 10, 10, 8])


def test_an_override_of_a_closing_stock_beyond_the_horizon_is_skipped(tmp_path):
    override = {"table": "stock", "where": {"year": "2027"}, "total": 99}
    values, said = solved(tmp_path, STOCK, "last", overrides=[override])
    assert values["stock"] == pytest.approx([10, 20, 50]) and "lacks days that the last of its period needs" in said


def test_a_table_without_time_keeps_the_nearest_closing_stock(tmp_path):
    stock = STOCK["stock"] + "a,2027-04,90\n"
    _, said = solved(tmp_path, {"stock": stock, "target": STOCK["target"], "end": "units\n90\n"}, "last")
    assert "Its total of 90 is nearest to that of stock" in said
