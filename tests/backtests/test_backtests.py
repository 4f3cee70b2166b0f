"""Backtests and tuning, on made-up history whose errors are known."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
import yaml

from reconciliation.backtests.tune import tune
from reconciliation.plan import load_plan
from tests.support import cli, write_plan
from tests.support.histories import Shop, monday

FIRST = dt.date(2027, 3, 1)


def history(folder, snapshots=6, noise=(10, 1), importance=1, **plan):
    """Two teams forecast the same stores and days, with errors of the given sizes."""
    random = np.random.default_rng(0)
    actuals = pd.merge(
        pd.DataFrame({"store": range(40)}),
        pd.DataFrame({"date": pd.date_range(FIRST, periods=7 * snapshots + 14)}),
        how="cross",
    )
    actuals["units"] = random.uniform(100, 200, len(actuals))
    (folder / "history").mkdir(parents=True)
    actuals.to_parquet(folder / "actuals.parquet")
    for week in range(snapshots):
        date = FIRST + dt.timedelta(weeks=week)
        ahead = actuals[(actuals["date"] - pd.Timestamp(date)).dt.days.between(1, 14)]
        for team, size in zip(("rough", "sharp"), noise):
            ahead.assign(units=ahead["units"] + random.normal(0, size, len(ahead))).to_parquet(
                folder / f"history/{team}-{date}.parquet"
            )
    tables = {team: {"path": f"history/{team}-{{snapshot}}.parquet"} for team in ("rough", "sharp")}
    tables["sharp"]["importance"] = importance
    content = {"weighting": "absolute", "tables": tables, "actuals": {"path": "actuals.parquet"}, **plan}
    (folder / "plan.yaml").write_text(yaml.safe_dump(content))
    return folder / "plan.yaml"


def test_scores_by_hand(tmp_path):
    weekly = "group,week,units\nA,2027-03-01,10\nB,2027-03-01,4\nC,2027-03-01,1\n"
    weekly += "A,2027-03-08,9\nB,2027-03-08,9\nC,2027-03-08,9\n"
    (tmp_path / "sold.csv").write_text(
        "group,sku,date,units\nA,a,2027-03-01,5\nA,b,2027-03-07,3\nB,c,2027-03-02,8\nA,a,2027-03-09,99\n"
    )
    plan = write_plan(
        tmp_path, {"weekly": weekly, "twin": weekly}, {"weekly": {"upper": 8}}, actuals={"path": "sold.csv"}
    )
    assert cli("backtest", plan, "--out", tmp_path / "out")[0] == 0
    scores = pd.read_parquet(tmp_path / "out/scores").query("table == 'weekly'")
    whole = scores.query("level == 'table'").set_index("forecast")[
        ["rows", "zero_actuals", "mape", "wape", "rmse", "bias"]
    ]
    assert whole.loc["base"].tolist() == pytest.approx([3, 1, (2 / 8 + 4 / 8) / 2, 7 / 16, 7**0.5, -1 / 16])
    assert whole.loc["reconciled", "wape"] == pytest.approx(5 / 16)
    assert scores.query("level == 'segment' and forecast == 'base'")["error"].tolist() == [2, -4, 1]
    assert set(scores.query("level == 'horizon'")["horizon_weeks"]) == {1}


def test_rows_outside_any_class_column_meet_their_actuals(sample_plan, tmp_path):
    assert cli("backtest", sample_plan, "--out", tmp_path, "--snapshot", "2027-03-01", "--keep-rows")[0] == 0
    sold = pd.read_parquet(sample_plan.replace("plan.yaml", "actuals"))
    sold["week"] = pd.to_datetime(sold["date"]).dt.to_period("W").dt.start_time.dt.date
    rows = pd.read_parquet(next(tmp_path.glob("releases/*/tables/weekly_sku")))
    rows = (
        rows[rows["week"] < sold["week"].max()]
        .join(sold.groupby(["sku", "week"])["units"].sum().rename("sold"), on=["sku", "week"])
        .fillna(0)
    )
    score = pd.read_parquet(tmp_path / "scores").query(
        "table == 'weekly_sku' and level == 'table' and forecast == 'reconciled'"
    )
    assert score["wape"].item() == pytest.approx(abs(rows["units"] - rows["sold"]).sum() / rows["sold"].sum())
    assert not (tmp_path / "latest.json").exists()


def test_a_backtest_compares_sets_skips_gaps_and_redoes_only_what_changed(tmp_path):
    plan = history(tmp_path, 4, overrides=[{"table": "sharp", "total": 0}])
    for team in ("rough", "sharp"):
        (tmp_path / f"history/{team}-2027-03-08.parquet").unlink()
    weights, command = (
        tmp_path / "weights.yaml",
        ("backtest", plan, "--out", tmp_path / "out", "--weights", tmp_path / "weights.yaml"),
    )
    weights.write_text("trusting: {importance: {sharp: 100}}")
    status, said = cli(*command)
    assert (status, "Skipped 2027-03-08: there is no snapshot" in said) == (0, True)
    rmse = (
        pd.read_parquet(tmp_path / "out/scores")
        .query("level == 'table' and forecast == 'reconciled'")
        .groupby("weights")["rmse"]
        .mean()
    )
    assert rmse.to_dict() == pytest.approx({"current": 5, "trusting": 1}, rel=0.1)  # so the undated override is ignored
    weights.write_text("trusting: {importance: {sharp: 50}}")
    said = cli(*command)[1]
    assert (said.count("current: unchanged"), said.count("trusting: scored")) == (3, 3)
    assert [
        path.name for path in (tmp_path / "out").rglob("*") if path.is_file() and path.parent.name != "scores"
    ] == []


@pytest.mark.parametrize("metric", ["wape", "rmse", "mape"])
def test_ten_times_smaller_errors_earn_a_hundred_times_the_importance(tmp_path, metric):
    plan = history(tmp_path)
    before = plan.read_text()
    assert cli("tune", plan, "--out", tmp_path / "out", "--metric", metric, "--no-weightings")[0] == 0
    tuned = load_plan(tmp_path / "out/tuned.yaml").tables
    assert 70 < tuned["sharp"].importance / tuned["rough"].importance < 140
    assert cli("run", tmp_path / "out/tuned.yaml", "--out", tmp_path / "out")[0] == 0
    assert plan.read_text() == before
    assert "top_down" in (tmp_path / "out/tuning.html").read_text()
    assert cli("tune", tmp_path / "out/tuned.yaml", "--out", tmp_path / "out")[0] == 2


def test_later_actuals_never_enter_the_fit_and_worse_weights_are_not_taken(tmp_path):
    plan = history(tmp_path)
    honest = tune(load_plan(plan), tmp_path / "out", weightings=False, judged=1)
    # After the judged snapshot, the rough team turns out to be exactly right.
    actuals, last = pd.read_parquet(tmp_path / "actuals.parquet"), FIRST + dt.timedelta(weeks=5)
    rough = pd.read_parquet(tmp_path / f"history/rough-{last}.parquet")
    pd.concat([actuals[actuals["date"] <= pd.Timestamp(last)], rough]).to_parquet(tmp_path / "actuals.parquet")
    surprised = tune(load_plan(plan), tmp_path / "out", weightings=False, judged=1)
    assert surprised.candidate == honest.candidate == honest.plan
    assert load_plan(tmp_path / "out/tuned.yaml") == load_plan(plan)
    assert "current weights are kept" in (tmp_path / "out/tuned.yaml").read_text()


def test_the_weighting_can_be_tuned_too(tmp_path):
    plan = history(tmp_path, weighting="top_down")
    assert tune(load_plan(plan), tmp_path / "out", weightings=True).candidate.weighting == "absolute"


def test_tune_takes_learned_weights_where_a_team_has_a_bias(tmp_path):
    status, said = cli(
        "tune", Shop(tmp_path, 9).plan(weighting="relative"), "--out", tmp_path / "out", "--candidates", 20
    )
    assert status == 0 and "The learned weights are better" in said and "without reconciling" in said
    assert load_plan(tmp_path / "out/tuned.yaml").weighting == "learned"
    again = tune(load_plan(tmp_path / "out/tuned.yaml"), tmp_path / "again", weightings=False, candidates=5)
    assert again.plan.weighting == "learned" and again.errors["current"] < again.errors["base"]


def test_tune_says_when_reconciling_costs_accuracy(tmp_path):
    plan = history(tmp_path, 3)
    content = yaml.safe_load(plan.read_text())
    content["tables"]["rough"]["fixed"] = True
    plan.write_text(yaml.safe_dump(content))
    said = cli("tune", plan, "--out", tmp_path / "out", "--candidates", 5)[1]
    assert "Reconciling costs accuracy here" in said and "weights are better" not in said


def test_monthly_snapshots_have_no_gaps_and_a_range_chooses_among_them(tmp_path):
    for month in range(1, 6):
        (tmp_path / f"2027-{month:02}-01.csv").write_text(f"month,units\n2027-{month:02},9\n")
    (tmp_path / "sold.csv").write_text("month,units\n" + "".join(f"2027-{month:02},10\n" for month in range(1, 6)))
    (plan := tmp_path / "plan.yaml").write_text("tables: {all: {path: '{snapshot}.csv'}}\nactuals: {path: sold.csv}")
    said = cli("backtest", plan, "--out", tmp_path / "out", "--from", "2027-02-01", "--to", "2027-04-15")[1]
    assert "Skipped" not in said and said.count("current: scored") == 3
    assert (
        "Judging on 2027-04-01 to 2027-04-01" in cli("tune", plan, "--out", tmp_path / "out", "--to", "2027-04-15")[1]
    )
    assert cli("backtest", plan, "--out", tmp_path / "out", "--from", "2028-01-01")[0] == 2


@pytest.mark.parametrize(
    ("column", "respelt", "message"),
    [
        ("group", str.upper, "nearly the same: G0 and g0"),
        ("sku", lambda label: label.replace("s7", "s-007"), "nearly the same: s-007 and s7"),
        ("sku", lambda label: f"item {label}", "no label of `sku` in common"),
    ],
)
def test_actuals_that_are_spelt_otherwise_are_refused(tmp_path, column, respelt, message):
    shop = Shop(tmp_path, 2)
    shop.sell(shop.truth.assign(**{column: shop.truth[column].map(respelt)}))
    status, said = cli("backtest", shop.plan(weighting="relative"), "--out", tmp_path / "out")
    assert status == 2 and message in said


def test_the_share_of_actuals_that_meets_a_row_is_reported(tmp_path):
    shop = Shop(tmp_path, 1)
    shop.sell(shop.truth.replace({"sku": {"s7": "s700"}}))
    rows = shop.truth[shop.truth["week"] < monday(3)]
    share = rows.query("sku == 's7'")["units"].sum() / rows["units"].sum()
    status, said = cli("backtest", shop.plan(weighting="relative"), "--out", tmp_path / "out")
    assert status == 0 and f"{share:.1%} of the actuals have no row in sku" in said and "no row in group" not in said
