"""`weighting: learned`."""

import re
import shutil
from dataclasses import replace
from functools import partialmethod
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from reconciliation import load_constraints, reconcile
from reconciliation.learning import candidates, loading
from reconciliation.learning.archive import newest
from reconciliation.learning.errors import Expected
from reconciliation.learning.outline import Outline
from reconciliation.learning.weights import class_weights
from reconciliation.limits import Limits
from reconciliation.sources.parts import Part
from tests.support import cli, current, manifest, reference, released
from tests.support.histories import GROUPS, LEVELS, Shop, monday
from tests.support.planning import AS_IF_HUGE
from tests.support.weights import weighed_rows


@pytest.fixture
def shop(tmp_path):
    return Shop(tmp_path)


def error(rows, column="units", by=("group", "week")):
    totals = rows.groupby(list(by))[[column, "sold"]].sum()
    return np.linalg.norm(totals[column] - totals["sold"])


def test_it_finds_the_bias_and_whom_to_trust(shop):
    rows, out = shop.run(), shop.folder / "out"
    found, groups = manifest(out), released(out, "group")
    assert found["warnings"] == [] and len(found["learned"]["snapshots"]) == 7
    assert found["learned"]["tables"]["sku"]["runs_high"] == pytest.approx(0.2, abs=0.03)
    moved = (groups["units"] / groups["units_base"] - 1).abs().groupby(groups["group"] < "g3").mean()
    assert moved[True] < moved[False] / 2
    assert rows["units_base"].tolist() == pd.read_parquet(shop.file("sku", shop.last))["units"].tolist()
    for rule in ("relative", "proportional", "absolute"):
        assert error(rows) < 0.8 * error(shop.run(out=rule, weighting=rule))
    page = (current(out) / "report.html").read_text()
    assert "% high" in page and "Who is trusted where" in page
    assert "past errors corrected it by -" in cli("explain", out, "sku", "--where", "sku=s0")[1]


@pytest.mark.parametrize("is_huge", [False, True])
@pytest.mark.parametrize("has_prices", [False, True])
def test_it_is_clarabels_optimum_with_bounds_holds_importances_and_overrides(shop, is_huge, has_prices):
    limits = replace(AS_IF_HUGE, learned_rows=60) if is_huge else Limits(learned_rows=1000)

    def with_settings(rows):
        number = rows["sku"].str[1:].astype(int)
        return rows.assign(held=number == 3, least=0.85 * rows["units"] * (number % 4 == 0), trust=1 + number % 3)

    shop.edit("sku", with_settings)
    settings = {"sku": {"fixed": "held", "lower": "least", "importance": "trust"}, "group": {"importance": 3}}
    plan = {"overrides": [{"table": "sku", "where": {"sku": ["s1", "s2"]}, "scale": 0.5}]}
    if has_prices:
        shop.edit("sku", lambda rows: rows.assign(price=1 + rows["sku"].str[1:].astype(int) % 7))
        for week in range(shop.last + 1):
            rows = pd.read_parquet(shop.file("sku", week))
            revenue = (0.8 * rows["units"] * rows["price"]).groupby(rows["week"]).sum()
            shop.deliver("finance", week, revenue.rename("revenue").reset_index())
        settings["finance"] = {"value": "revenue"}
        plan["agree"] = [["sku", "group"], {"tables": ["sku", "finance"], "factor": {"sku": "price"}}]
    assert (shop.run(settings, limits=limits, **plan).eval("units == least and least > 0")).any()

    stored = load_constraints(shop.folder / "out")
    matrix = stored.matrix()
    forecast, correction, variance, lower, values, _ = weighed_rows(shop.folder / "out")
    base = forecast + correction
    free = variance > 0
    b = stored.b - matrix[:, ~free] @ base[~free]
    assert values[free] == pytest.approx(reference(base[free], matrix[:, free], 1 / variance[free], b, lower[free]))
    assert values[~free].tolist() == released(shop.folder / "out", "sku").query("held")["units_base"].tolist()


def test_a_candidate_is_mint_with_its_dense_covariance():
    random, ones = np.random.default_rng(0), np.ones(12)
    matrix, base, last = (
        sp.csr_array(random.integers(-1, 2, (5, 12)).astype(float)),
        random.random(12),
        np.arange(12) % 2,
    )
    outline = Outline(
        0 * last, np.arange(12, dtype=np.uint64), 0 * last, last, last, base, ones, ones, matrix, np.zeros(5)
    )
    variance, loadings = random.lognormal(size=12), random.uniform(-0.5, 0.5, (12, 3))
    solver = candidates.Candidates(
        outline, Expected(ones, 1.0, 0 * ones, variance, 1.0, ones, loadings), tolerance=1e-10
    )
    correlation = 0.8 * loadings @ loadings.T * (last[:, None] == last)
    np.fill_diagonal(correlation, 1)
    moves = (correlation * np.sqrt(np.outer(variance, variance))) @ matrix.T
    expected = base - moves @ np.linalg.solve(matrix @ moves, matrix @ base)
    assert solver.totals(candidates.Covariance(1, 0.8), base[:, None])[:, 0] == pytest.approx(expected, abs=1e-7)


def test_actuals_from_the_snapshot_on_change_nothing(shop):
    before = shop.run(output={"quantiles": LEVELS})
    is_later = shop.truth["week"] >= monday(shop.last)
    spoilt = shop.truth.assign(
        units=shop.truth["units"].where(~is_later, np.nan), sku=shop.truth["sku"].where(~is_later, "x")
    )
    for name, actuals in (("spoilt", spoilt), ("cut", shop.truth[~is_later])):
        shop.sell(actuals)
        assert shop.run(out=name, output={"quantiles": LEVELS}).equals(before)
    shop.sell(shop.truth.assign(units=shop.truth["units"] * np.where(shop.truth["week"] == monday(2), 1.1, 1)))
    restated = shop.run(output={"quantiles": LEVELS})
    assert not restated.equals(before) and restated.equals(shop.run(out="fresh", output={"quantiles": LEVELS}))


def test_a_backtest_scores_what_a_run_would_have_released(shop):
    plan, date = shop.plan(), monday(5)
    assert cli("backtest", plan, "--out", shop.folder / "out", "--from", date, "--to", date)[0] == 0
    scores = pd.read_parquet(shop.folder / "out/scores").query("table == 'sku' and level == 'table'")
    for week in (6, 7):
        shutil.rmtree(shop.file("sku", week).parent)
    rows = shop.run()
    assert scores["squared_error"].tolist() == pytest.approx(
        [error(rows, column, ("sku", "week")) ** 2 for column in ("units_base", "units")]
    )


def test_a_weekly_run_reads_only_the_new_snapshot_and_gives_the_same_bits(shop):
    plan, out = shop.plan(output={"quantiles": LEVELS}), shop.folder / "out"
    assert cli("run", plan, "--out", out, "--snapshot", monday(shop.last - 1))[0] == 0
    (out / f"runs/learned/{monday(1)}/replay").write_bytes(b"damaged")
    with patch.object(loading, "sample_rows", wraps=loading.sample_rows) as read:
        rows = shop.run(output={"quantiles": LEVELS})
    assert read.call_count == 1
    started = cli("start", plan, "--out", shop.folder / "again")[1].strip()
    assert [cli(stage, started)[0] for stage in ("pull", "constraints", "solve", "validate", "publish")] == [0] * 5
    assert released(shop.folder / "again", "sku").equals(rows.drop(columns=["rate", "sold"]))
    assert manifest(shop.folder / "again")["id"] == manifest(out)["id"]


def files_read(work):
    with patch.object(Part, "_read", autospec=True, side_effect=Part._read) as read:
        result = work()
    return result, {call.args[1].entry.url for call in read.call_args_list}


def sell_by_week(shop, weeks, change=lambda rows: rows):
    (shop.folder / "sold").mkdir(exist_ok=True)
    for week in weeks:
        rows = shop.truth[shop.truth["week"] == monday(week)].drop(columns="rate")
        change(rows).to_parquet(shop.folder / f"sold/{week}.parquet", index=False)


def test_a_weekly_run_reads_only_the_last_month_of_the_actuals_and_a_new_sku_costs_nothing(shop):
    catalog = shop.truth[["sku", "group"]].drop_duplicates().assign(price=1)
    catalog.to_parquet(shop.folder / "catalog.parquet")
    shop.edit("sku", lambda rows: rows.drop(columns="group"))
    sell_by_week(shop, range(shop.last - 1), lambda rows: rows.drop(columns="group"))
    plan = {"actuals": {"path": "sold"}, "lookups": [{"path": "catalog.parquet", "key": "sku"}]}
    plan["output"] = {"quantiles": LEVELS}
    assert cli("run", shop.plan(**plan), "--out", shop.folder / "out", "--snapshot", monday(shop.last - 1))[0] == 0
    sell_by_week(shop, [shop.last - 1], lambda rows: rows.drop(columns="group"))
    catalog = pd.concat([catalog, pd.DataFrame({"sku": ["new"], "group": ["a0"]})])[::-1].assign(price=2)
    catalog.to_parquet(shop.folder / "catalog.parquet")
    rows, read = files_read(lambda: shop.run(**plan))
    assert {url.rpartition("/")[2] for url in read if "/sold/" in url} == {"5.parquet", "6.parquet"}  # April
    assert {url.split("/")[-2] for url in read if "/snapshots/" in url} == {str(monday(6)), str(monday(7))}
    assert rows.equals(shop.run(out="fresh", **plan))

    catalog.loc[catalog["sku"] == "s0", "group"] = "g1"
    catalog.to_parquet(shop.folder / "catalog.parquet")
    regrouped = shop.run(**plan)
    assert regrouped.equals(shop.run(out="regrouped", **plan)) and not regrouped.equals(rows)


def test_actuals_that_are_corrected_or_sent_twice_are_not_taken_from_memory(shop):
    sell_by_week(shop, range(shop.last))
    before = shop.run(actuals={"path": "sold"})
    sell_by_week(shop, [1], lambda rows: rows.assign(units=1.3 * rows["units"]))
    after = shop.run(actuals={"path": "sold"})
    assert after.equals(shop.run(out="fresh", actuals={"path": "sold"})) and not after.equals(before)
    shutil.copy(shop.folder / "sold/1.parquet", shop.folder / "sold/late.parquet")
    status, said = cli("run", shop.plan(actuals={"path": "sold"}), "--out", shop.folder / "out")
    assert status == 2 and "60 duplicate keys" in said


def test_the_order_of_day_and_month_is_settled_by_all_actuals(shop):
    """The horizon's actuals, 03/05/2027 alone, would read either way."""
    before = shop.run()
    sold = shop.truth[(shop.truth["week"] < monday(shop.last)) | (shop.truth["week"] == monday(9))]
    shop.sell(sold.assign(week=[f"{day:%d/%m/%Y}" for day in sold["week"]]))
    assert np.allclose(shop.run()["units"], before["units"]) and "shows no actuals" not in shop.said


def test_quantiles_that_are_asked_for_later_use_what_was_learned(shop):
    limits, output = Limits(learned_rows=100), {"quantiles": LEVELS}
    shop.run(limits=limits)
    assert shop.run(limits=limits, output=output).equals(shop.run(out="fresh", limits=limits, output=output))


def test_any_number_of_threads_gives_the_same_bits(shop, monkeypatch):
    always_threaded = partialmethod(candidates.Candidates.__init__, worth_threads=0)
    monkeypatch.setattr(candidates.Candidates, "__init__", always_threaded)
    assert shop.run(out="one", compute={"threads": 1}).equals(shop.run(compute={"threads": 3}))


def test_a_changed_past_snapshot_makes_another_release(shop):
    before, first = shop.run(), manifest(shop.folder / "out")["id"]
    shop.edit("sku", lambda rows: rows.assign(units=1.3 * rows["units"]), [4])
    assert not shop.run().equals(before) and manifest(shop.folder / "out")["id"] != first


def test_new_and_dead_series_and_a_new_table(shop):
    for table in ("sku", "group"):
        shop.edit(table, lambda rows: rows[rows["group"] != "g0"], range(shop.last))
        shop.edit(table, lambda rows: rows.assign(units=rows["units"] * (rows["group"] != "g1")), [shop.last])
    shop.truth.loc[(shop.truth["group"] == "g1") & (shop.truth["week"] >= monday(shop.last - 1)), "units"] = 0
    shop.sell(shop.truth)
    total = shop.truth[shop.truth["week"].between(monday(shop.last), monday(shop.last + 2))]
    shop.deliver("total", shop.last, (1.1 * total.groupby("week")["units"].sum()).reset_index())
    rows = shop.run({"total": {}})
    totals = rows.groupby("group")[["units", "sold"]].sum()
    assert totals.loc["g1", "units"] < 0.5 and totals.loc["g0", "units"] == pytest.approx(
        totals.loc["g0", "sold"], rel=0.1
    )
    assert "total is taken to be as accurate as the other tables" in shop.said


@pytest.mark.parametrize("sampled", [10_000, 100])
def test_actuals_of_a_wider_range_draw_a_warning(shop, sampled):
    more = shop.truth.assign(sku=shop.truth["sku"] + " spare", units=0.3 * shop.truth["units"])
    shop.sell(pd.concat([shop.truth, more]))
    shop.run(limits=Limits(learned_rows=sampled))
    share = re.search(r"\[history\] (\d+)% of the actuals under the keys of sku meet none of its rows", shop.said)
    assert share and (sampled == 100 or share[1] == "23")


def test_a_week_that_the_actuals_lack_is_not_one_without_sales(shop):
    shop.sell(shop.truth[shop.truth["week"] != monday(4)])
    shop.run()
    found = manifest(shop.folder / "out")["learned"]["tables"]["sku"]
    assert (found["periods"], found["runs_high"]) == (6, pytest.approx(0.2, abs=0.03))


def test_a_past_snapshot_that_is_refused_is_left_out_with_a_note(shop):
    shop.edit("sku", lambda rows: pd.concat([rows, rows]), [2])
    shop.run()
    assert f"Nothing is learned from the snapshot of {monday(2)}" in shop.said and "from 6 snapshots" in shop.said


@pytest.mark.parametrize("plan", [{"actuals": None}, {}])
def test_with_too_little_history_it_falls_back_and_warns(tmp_path, plan):
    shop = Shop(tmp_path, snapshots=3)
    shop.run(**plan)
    assert [warning["kind"] for warning in manifest(tmp_path / "out")["warnings"]] == ["history"]
    assert cli("run", shop.plan(**plan, validation={"warnings": "refuse"}), "--out", tmp_path / "out")[0] == 3


@pytest.mark.parametrize("weighting", ["learned", "square_root"])
def test_without_history_a_tied_total_gives_way_by_the_root_of_its_volume(weighting):
    tables = {"part": pd.DataFrame({"part": ["a", "b"], "units": [9.0, 16]}), "whole": pd.DataFrame({"units": [49.0]})}
    found = reconcile(tables, weighting=weighting)
    assert ("history" in [warning["kind"] for warning in found.warnings]) == (weighting == "learned")
    assert found.tables["part"]["units"].tolist() == pytest.approx([9 * 35 / 25, 16 * 35 / 25])


def test_actuals_in_another_unit_draw_a_warning_and_misspelt_ones_a_refusal(shop):
    shop.sell(shop.truth.assign(units=12 * shop.truth["units"]))
    shop.run()
    assert "[history] Past forecasts were far from the actuals" in shop.said
    shop.sell(shop.truth.replace({"group": {"g2": "G2"}}))
    status, said = cli("run", shop.plan(), "--out", shop.folder / "out")
    assert status == 2 and "nearly the same: G2 and g2" in said


def test_teams_that_were_always_right_and_teams_that_sold_nothing(shop):
    shop.edit("sku", lambda rows: rows.drop(columns="units").merge(shop.truth.drop(columns="rate")))
    shop.edit(
        "group",
        lambda rows: rows.drop(columns="units").merge(
            shop.truth.groupby(["group", "week"], as_index=False)["units"].sum()
        ),
    )
    rows = shop.run(output={"quantiles": LEVELS})
    assert rows["units"].to_numpy() == pytest.approx(rows["sold"]) == rows["units_p95"].to_numpy()
    shop.sell(shop.truth.assign(units=0.0))
    assert np.isfinite(shop.run(output={"quantiles": LEVELS})["units_p95"]).all()
    assert "[history] Past forecasts were far from the actuals" in shop.said


@pytest.mark.parametrize("plan", [{"method": "dykstra"}, {"all_zero": "spread"}, {"output": {"whole_units": True}}])
def test_it_works_with_other_settings(shop, plan):
    usual = shop.run(out="usual")
    assert abs(shop.run(**plan)["units"] - usual["units"]).max() < (1 if "output" in plan else 1e-4)


def test_a_problem_too_large_to_replay_still_loses_its_bias(shop):
    rows = shop.run(limits=Limits(replayed_classes=10), output={"quantiles": LEVELS})
    assert manifest(shop.folder / "out")["learned"]["tables"]["sku"]["replayed_error"] is None
    assert rows["units"].sum() == pytest.approx(rows["sold"].sum(), rel=0.05)


def test_old_snapshots_leave_a_quarter_at_a_time():
    assert [newest(list(range(count)), 8)[0] for count in range(7, 14)] == [0, 0, 2, 2, 4, 4, 6]


def test_init_writes_learned_only_with_history(tmp_path):
    for snapshots, weighting in ((8, "learned"), (2, "square_root")):
        folder = Shop(tmp_path / weighting, snapshots).folder
        status, said = cli("init", folder / "snapshots", folder / "actuals.parquet", "--out", folder / "plan.yaml")
        assert status == 0 and f"\nweighting: {weighting}\n" in (folder / "plan.yaml").read_text(), said


@pytest.mark.parametrize("has_calendar", [False, True])
def test_past_fiscal_months_count_only_where_their_days_are_known(tmp_path, has_calendar):
    def filed(rows, days):
        return rows.assign(month="P" + ((pd.to_datetime(rows[days]) - pd.Timestamp(monday(0))).dt.days // 28).map(str))

    shop = Shop(tmp_path, snapshots=21)
    truth = filed(shop.truth, "week")
    for week in range(21):
        for table in ("sku", "group"):
            shop.file(table, week).unlink()
        if week % 4 == 0:
            rows = truth[truth["week"].between(monday(week), monday(week + 7))]
            shop.deliver("sku", week, rows[["group", "sku", "week", "month", "units"]])
            shop.deliver("group", week, rows.groupby(["group", "month"], as_index=False)["units"].sum())
    filed(pd.DataFrame({"date": pd.date_range(monday(0), periods=168)}), "date").to_parquet(tmp_path / "days.parquet")
    shop.run(lookups=[{"path": "days.parquet", "key": "date"}] * has_calendar)
    found = manifest(tmp_path / "out")
    assert found["warnings"] == [] and found["learned"]["tables"]["group"]["error"] == (0 if has_calendar else None)
    assert ("no calendar under `lookups` gives the days of its past months" in shop.said) != has_calendar


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("factor", [1, "pack"])
def test_keys_that_are_corrected_and_end_at_zero_pass_validation(tmp_path, monkeypatch, factor, dtype):
    """Their values are what rounding leaves of the correction, beside forecasts of nothing."""

    def corrected(*given):
        weights = class_weights(*given)
        weights.offset[: 3 * GROUPS] += np.random.default_rng(0).uniform(0, 0.1, 3 * GROUPS)
        return weights

    shop = Shop(tmp_path)
    shop.edit("sku", lambda rows: rows.assign(pack=1 + rows.index % 3 / 100) if factor == "pack" else rows)
    for table in ("sku", "group"):
        shop.edit(table, lambda rows: rows.assign(units=rows["units"] * (rows["group"] == "g0")), [shop.last])
    monkeypatch.setattr("reconciliation.learning.from_history.class_weights", corrected)
    rows = shop.run({"sku": {"factor": factor}, "group": {"fixed": True}}, epsilon=1, output={"dtype": dtype})
    assert rows.query("group != 'g0'")["units"].max() < 1e-12
