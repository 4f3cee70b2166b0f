"""Quantiles, and a team's own band."""

from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from reconciliation import Refused, reconcile
from reconciliation.learning.quantiles import Outcomes, calibrated
from reconciliation.limits import Limits
from reconciliation.output.intervals import Intervals
from reconciliation.output.team_quantiles import level_of
from tests.support import cli, current, manifest, released, run
from tests.support.histories import LEVELS, QUANTILES, Shop, SteadyShop

SKU = pd.DataFrame({"sku": list("abc"), "units": [10.0, 30, 0], "p10": [8, 15, 0], "p90": [14, None, 2]})
TOTAL = pd.DataFrame({"units": [60.0]})


@pytest.mark.parametrize("weighting", ["learned", "relative", "square_root", "top_down"])
def test_they_hold_as_often_as_they_say(tmp_path, weighting):
    shop = Shop(tmp_path, snapshots=12)
    rows = shop.run(weighting=weighting, output={"quantiles": LEVELS[::-1]})
    assert list(rows.columns[3:-2]) == ["units", "units_base", *QUANTILES]
    assert [(rows["sold"] <= rows[name]).mean() for name in QUANTILES] == pytest.approx(LEVELS, abs=0.12)
    assert manifest(tmp_path / "out")["learned"]["tables"]["sku"]["held"] == pytest.approx(0.9, abs=0.05)
    assert "How sure the plan is" in (current(tmp_path / "out") / "report.html").read_text()
    assert "Its quantiles are 5%: " in cli("explain", tmp_path / "out", "sku")[1]


def test_a_series_that_was_missed_by_more_gets_a_wider_interval(tmp_path):
    Shop(tmp_path, snapshots=12).run(weighting="top_down", output={"quantiles": LEVELS})
    groups = released(tmp_path / "out", "group")
    widths = groups.eval("(units_p95 - units_p05) / units ** 0.5").groupby(groups["group"] < "g3").mean()
    assert widths[False] > 2 * widths[True]


@pytest.mark.parametrize("output", [{}, {"dtype": "float32"}, {"whole_units": True}, {"base": False}])
def test_they_keep_their_order_and_the_bounds(tmp_path, output):
    rows = Shop(tmp_path).run({"sku": {"lower": 12.5, "upper": 80.5}}, output={"quantiles": LEVELS, **output})
    found = rows[QUANTILES].to_numpy()
    ends = (13, 80) if "whole_units" in output else (12.5, 80.5)
    assert (np.diff(found) >= 0).all() and (found.min(), found.max()) == ends
    assert (found % 1 == 0).all() == ("whole_units" in output)


def test_actuals_too_coarse_for_a_table_leave_it_a_rule_of_thumb(tmp_path):
    shop = Shop(tmp_path)
    shop.sell(shop.truth.groupby(["group", "week"], as_index=False)[["rate", "units"]].sum())
    shop.run(output={"quantiles": [0.025, 0.975]})
    [warning] = manifest(tmp_path / "out")["warnings"]
    assert warning["tables"] == ["sku"] and "the actuals have no column sku" in warning["text"]
    assert list(released(tmp_path / "out", "group").columns[-2:]) == ["units_p02_5", "units_p97_5"]


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_a_band_moves_in_proportion(kind):
    tables = {"sku": kind(SKU), "total": TOTAL}
    settings = {"fixed": {"total": True}, "weighting": "proportional", "output": {"quantiles": [0.5]}}
    found = reconcile(tables, band={"sku": ["P10", "p90"]}, **settings)
    rows = pa.table(found.tables["sku"]).to_pandas()
    assert list(rows.columns) == [*SKU.columns, "units_base", "units_p50"]
    expected = [[15, 12, 21, 15], [45, 22.5, np.nan, 45], [0, 0, 2, 0]]
    assert rows[["units", "p10", "p90", "units_p50"]].to_numpy() == pytest.approx(np.array(expected), nan_ok=True)
    assert [warning["kind"] for warning in found.warnings] == ["history"]


def test_a_band_in_text_and_around_a_zero(tmp_path):
    tables = {"sku": "sku;units;low;high\na;0;0;2,5\nb;10;5,5;\n", "total": "units\n14\n"}
    status, said = run(
        tmp_path, tables, {"sku": {"band": ["low", "high"]}, "total": {"fixed": True}}, weighting="absolute"
    )
    assert status == 0, said
    rows = released(tmp_path / "out", "sku")[["units", "low", "high"]].to_numpy()
    assert rows == pytest.approx(np.array([[2, 2, 4.5], [12, 6.6, np.nan]]), nan_ok=True)


@pytest.mark.parametrize(
    ("sku", "settings", "message"),
    [
        (SKU, {"band": {"sku": ["p10", "p95"]}}, "no column `p95`"),
        (SKU, {"band": {"sku": ["p10", "units"]}}, "`units`, which has another use"),
        (SKU, {"output": {"quantiles": [5, 95]}}, "quantiles"),
        (
            SKU.rename(columns={"p10": "units_p10"}),
            {"band": {"sku": ["units_p10", "p90"]}, "output": {"quantiles": [0.1]}},
            "already has a column `units_p10`",
        ),
    ],
)
def test_plans_that_cannot_work(sku, settings, message):
    with pytest.raises(Refused, match=message):
        reconcile({"sku": sku, "total": TOTAL}, **settings)


@pytest.mark.parametrize(("column", "check"), [("units_p95", "quantiles"), ("p10", "rows")])
def test_a_changed_quantile_or_band_fails_validation(tmp_path, column, check):
    run(tmp_path, {"sku": SKU, "total": TOTAL}, {"sku": {"band": ["p10", "p90"]}}, output={"quantiles": LEVELS})
    started = cli("start", tmp_path / "plan.yaml", "--out", tmp_path / "again")[1].strip()
    assert [cli(stage, started)[0] for stage in ("constraints", "solve")] == [0, 0]
    written = pd.read_parquet(part := f"{started}/release/tables/sku/part-00000.parquet")
    written.assign(**{column: 1.01 * written[column]}).to_parquet(part)
    assert f"Validation failed on {check}" in cli("validate", started)[1]


def test_a_sample_of_the_series_calibrates_a_large_table(tmp_path):
    rows = Shop(tmp_path, snapshots=12).run(limits=Limits(learned_rows=120), output={"quantiles": LEVELS})
    assert [(rows["sold"] <= rows[name]).mean() for name in QUANTILES] == pytest.approx(LEVELS, abs=0.12)
    assert manifest(tmp_path / "out")["learned"]["tables"]["sku"]["matched"] > 0.95


def test_copied_and_encoded_parts_hold_the_same_quantiles(tmp_path):
    limits = Limits(batch_rows=64, page_rows=50)
    shop, output = Shop(tmp_path, 5), {"quantiles": LEVELS}
    copied = shop.run(limits=limits, output=output)
    assert shop.run(out="encoded", limits=replace(limits, buffered_rows=1), output=output).equals(copied)
    parts = [current(tmp_path / out) / "tables/sku/part-00000.parquet" for out in ("out", "encoded")]
    assert parts[0].read_bytes() != parts[1].read_bytes()


@pytest.mark.parametrize("knots", [[2.0], [1.0, 2.0, 5.0]])
def test_distances_are_linear_between_the_knots_and_level_beyond(knots):
    random = np.random.default_rng(0)
    values, spread, upper = random.lognormal(1, 2, 300), random.uniform(0.5, 2, 300), random.uniform(0, 50, 300)
    distances, roots = np.sort(random.normal(size=(3, len(knots))), axis=0), np.sqrt(values + 0.1)
    expected = [
        np.clip(values + roots * spread * np.interp(roots, knots, at_knots), 0, upper) for at_knots in distances
    ]
    found = Intervals(0.1, np.array(knots), distances).around(values, spread, 0.0, upper)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_an_empty_batch_has_empty_quantiles():
    intervals = Intervals(0.1, np.array([1.0, 2.0]), np.ones((2, 2)))
    assert intervals.around(np.zeros(0), np.zeros(0), 0.0, np.inf).shape == (2, 0)


@pytest.mark.parametrize(
    ("name", "level"),
    {
        "p05": 0.05,
        "P5": 0.05,
        "units_p97_5": 0.975,
        "q0.9": 0.9,
        "q025": 0.025,
        "90%": 0.9,
        "model-lo-80": 0.1,
        "Median": 0.5,
        "low": None,
        "q3": None,
        "shop12": None,
    }.items(),
)
def test_a_name_tells_a_level_only_if_it_plainly_does(name, level):
    assert level_of(name) == level


def test_without_history_they_are_the_teams_own():
    tables = {"sku": SKU.head(1), "total": pd.DataFrame({"units": [20.0]})}
    found = reconcile(tables, band={"sku": ["p10", "p90"]}, fixed={"total": True}, output={"quantiles": [0.1, 0.9]})
    assert found.tables["sku"][["units", "units_p10", "units_p90"]].to_numpy() == pytest.approx(
        np.array([[20, 16, 28]])
    )


def test_a_band_that_knows_which_weeks_are_uncertain_widens_those(tmp_path):
    shop, random = SteadyShop(tmp_path, snapshots=12, sku_noise=0.001), np.random.default_rng(0)
    risk = shop.truth[["sku", "week"]].assign(risk=random.choice([0.02, 0.3], len(shop.truth)))
    shop.sell(shop.truth.assign(units=shop.truth["rate"] * random.normal(1, risk["risk"])))

    def with_band(rows):
        rows = rows.merge(risk)
        return rows.eval("p05 = units * (1 - 1.645 * risk)\np95 = units * (1 + 1.645 * risk)").drop(columns="risk")

    shop.edit("sku", with_band)
    rows = shop.run({"sku": {"band": ["p05", "p95"]}}, output={"quantiles": LEVELS}).merge(risk)
    widths = rows.eval("(units_p95 - units_p05) / units").groupby(rows["risk"]).mean()
    assert widths[0.3] > 1.5 * widths[0.02] and widths[0.3] == pytest.approx(1, abs=0.3)


def slow_shop(folder):
    """Half of the SKUs sell 0.6 a week, and the others 200."""
    shop, random = Shop(folder, snapshots=10), np.random.default_rng(1)
    shop.truth["rate"] = np.where(shop.truth["sku"].str[1:].astype(int) < 30, 0.6, 200)
    shop.truth["units"] = random.poisson(shop.truth["rate"] * random.lognormal(0, 0.2, len(shop.truth))).astype(float)
    shop.sell(shop.truth[shop.truth["units"] > 0])
    rates = shop.truth.drop(columns="units").rename(columns={"rate": "units"})
    shop.edit("sku", lambda rows: rows.drop(columns="units").merge(rates))
    by_group = rates.groupby(["group", "week"], as_index=False)["units"].sum()
    shop.edit("group", lambda rows: rows.drop(columns="units").merge(by_group))
    return shop


def test_slow_movers_get_narrow_quantiles_from_the_value_before_rounding(tmp_path):
    shop = slow_shop(tmp_path)
    exact = shop.run(output={"quantiles": [0.1, 0.9]})
    assert exact.query("rate < 1")["units_p90"].mean() == pytest.approx(2, abs=0.6)
    whole = shop.run(out="whole", output={"quantiles": [0.1, 0.9], "whole_units": True})
    for name in ("units_p10", "units_p90"):
        assert whole[name].tolist() == exact[name].round().tolist() and not np.signbit(whole[name]).any()


def test_none_lies_below_what_is_already_sold(tmp_path):
    days = pd.DataFrame({"date": pd.date_range("2027-03-01", "2027-03-31"), "sku": "a", "units": 10.0})
    days[:29].to_parquet(tmp_path / "sales.parquet")
    tables = {"daily": days[29:], "monthly": pd.DataFrame({"sku": ["a"], "month": ["2027-03"], "units": [310.0]})}
    plan = {"actuals": {"path": "sales.parquet", "to_date": True}, "output": {"quantiles": [0.05, 0.95]}}
    status, said = run(tmp_path, tables, **plan)
    assert status == 0, said
    [(low, high)] = released(tmp_path / "out", "monthly")[["units_p05", "units_p95"]].to_numpy()
    assert low == 290 and high > 310


def test_many_slow_movers_do_not_widen_the_quantiles_of_the_few_fast_ones():
    random = np.random.default_rng(0)
    series, period = np.divmod(np.arange(2400), 8)
    rate = random.lognormal(-0.5, 1.8, 300)[series]
    sold, ones = random.poisson(rate).astype(float), np.ones(2400)
    past = Outcomes(period, period + 1, series.astype(np.uint64), rate, rate, sold, ones, np.zeros((2400, 0)))
    [p90] = calibrated(past, [0.9], by_series=False).intervals.around(np.array([0.6, 49]), ones[:2], 0.0, np.inf)
    assert p90[0] == pytest.approx(1.8, abs=0.4) and p90[1] == pytest.approx(58, abs=4)  # as Poisson's law has them
