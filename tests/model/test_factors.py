"""Prices and pack sizes."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from reconciliation import NoResult, Refused, reconcile
from reconciliation.api.frames import reconcile_within
from reconciliation.limits import Limits
from tests.support import cli, manifest, reference, released, run
from tests.support.tables import stacked

SKU = pd.DataFrame({"group": list("aabb"), "sku": list("pqrs"), "price": [2.5, 10, 4, 1], "units": [30.0, 5, 12, 40]})
FINANCE = pd.DataFrame({"group": list("ab"), "units": [100.0, 99]})
TIE = [{"tables": ["sku", "finance"], "factor": {"sku": "price"}}]
BASE = stacked({"sku": SKU, "finance": FINANCE})
OPTIMUM = reference(BASE, sp.csr_array([[2.5, 10, 0, 0, -1, 0], [0, 0, 4, 1, 0, -1]]), 1 / (BASE + 1) ** 2)


def with_prices(sku=SKU, **settings):
    return reconcile({"sku": sku, "finance": FINANCE}, agree=TIE, **settings)


@pytest.mark.parametrize("method", ["newton", "lsqr", "dykstra", "admm"])
def test_every_method_takes_factors(method):
    assert stacked(with_prices(method=method).tables) == pytest.approx(OPTIMUM, rel=1e-6)


@pytest.mark.parametrize("price", [np.nan, 0, -1, np.inf])
@pytest.mark.parametrize("is_looked_up", [False, True])
def test_a_bad_factor_is_refused_with_its_key(price, is_looked_up):
    sku = SKU.assign(price=[2.5, price, 4, 1])
    with pytest.raises(Refused, match=r"sku has 1 row whose factor, `price`, is missing or not above zero.*sku=q"):
        with_prices(sku.drop(columns="price"), lookups={"sku": sku[["sku", "price"]]}) if is_looked_up else with_prices(
            sku
        )


@pytest.mark.parametrize(
    ("lookups", "message"),
    [
        ({"sku": SKU[["sku", "price"]][1:]}, r"sku=p\). Give each a positive number in the lookup"),
        ({"sku": SKU[["sku"]].assign(prices=1)}, "no column `price`.*Did you mean `prices`"),
        ({"sku": SKU[["sku", "price"]], "group": FINANCE[["group"]].assign(price=1)}, "Two lookups give sku"),
    ],
)
def test_a_lookup_must_give_each_row_one_factor(lookups, message):
    with pytest.raises(Refused, match=message):
        with_prices(SKU.drop(columns="price"), lookups=lookups)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"factor": {"sku": 0}}, "a factor must be above zero"),
        ({"factor": {"sku": "units"}}, "is the forecast"),
        ({"agree": [{"tables": ["sku", "finance"], "factor": {"skus": 2}}]}, "not in this tie. Did you mean `sku`"),
        ({"agree": TIE, "weighting": "top_down"}, "`top_down` splits a total by shares.*`price`"),
    ],
)
def test_plans_that_cannot_work(settings, message):
    with pytest.raises(Refused, match=message):
        reconcile({"sku": SKU, "finance": FINANCE}, **settings)


def test_a_price_list_as_people_save_it(tmp_path):
    (tmp_path / "prices.csv").write_text("SKU;Price;Note\np;2,50;x\nq;10,00;\nr;4;y\ns;1,0;\nt;;not sold\n")
    tables = {"sku": SKU.drop(columns="price"), "finance": FINANCE}
    status, said = run(tmp_path, tables, agree=TIE, lookups=[{"path": "prices.csv", "key": "sku"}])
    assert (status, manifest(tmp_path / "out")["warnings"]) == (0, []), said
    assert released(tmp_path / "out", "sku")["units"].to_numpy() == pytest.approx(OPTIMUM[:4])
    assert "on group, with sku × price" in said


def test_a_factor_by_a_column_that_is_looked_up_itself():
    bands = SKU[["sku"]].assign(band=list("wxyz")), SKU[["price"]].assign(band=list("wxyz"))
    found = with_prices(SKU.drop(columns="price"), lookups={"sku": bands[0], "band": bands[1]})
    assert stacked(found.tables) == pytest.approx(OPTIMUM)


@pytest.mark.parametrize("key", ["month", ("sku", "month")])
def test_a_factor_by_period(key):
    days = pd.DataFrame({"sku": "p", "date": pd.date_range("2027-01-01", "2027-02-28"), "units": 1.0})
    finance = pd.DataFrame({"month": ["2027-01", "2027-02"], "units": [31 * 2.2, 28 * 3.3]})
    prices = pd.DataFrame(
        {"month": ["Jan 2027", "Feb 2027"], "price": [2, 3]} | ({} if key == "month" else {"sku": "p"})
    )
    found = reconcile({"sku": days, "finance": finance}, agree=TIE, lookups={key: prices}, fixed={"finance": True})
    assert found.tables["sku"]["units"].to_numpy() == pytest.approx(1.1) and found.warnings == []


def test_a_number_works_in_a_tree():
    tables = {"thousands": FINANCE.assign(units=[0.07, 0.026]), "sku": SKU.drop(columns="price")}
    found = reconcile(tables, factor={"thousands": 1000}, weighting="top_down")
    assert found.tables["sku"]["units"].tolist() == pytest.approx([60, 10, 6, 20])


def test_rows_fill_in_with_their_own_factor():
    """The groups lack `b`, so the total is `a` and the cases of `b`."""
    tables = {
        "cases": SKU.rename(columns={"price": "pack"}),
        "group": pd.DataFrame({"group": ["a"], "units": [0.125]}),
        "total": pd.DataFrame({"units": [213.0]}),
    }
    found = reconcile(tables, factor={"cases": "pack", "group": 1000}, unmatched="skip")
    assert stacked(found.tables) == pytest.approx(stacked(tables))


def test_revenue_that_is_lacking_is_filled_in_at_its_prices():
    tables = {"sku": SKU, "finance": FINANCE[:1].assign(units=125.0), "board": pd.DataFrame({"units": [213.0]})}
    found = reconcile(tables, agree=[*TIE, ["finance", "board"]], unmatched="skip")
    assert stacked(found.tables) == pytest.approx(stacked(tables))


def test_a_new_range_takes_equal_parts_of_its_revenue():
    found = with_prices(SKU.assign(price=[5, 5, 4, 1], units=[0, 0, 12, 40.0]), all_zero="spread")
    assert found.tables["sku"]["units"][:2].tolist() == pytest.approx([10, 10], rel=1e-8)


def test_revenue_that_no_mix_can_reach_is_a_conflict():
    tables = {"sku": SKU, "finance": FINANCE.assign(units=[400.0, 99]), "group": FINANCE.assign(units=[35.0, 52])}
    with pytest.raises(NoResult, match="sku = finance for group=a"):
        reconcile(tables, agree=[*TIE, ["sku", "group"]], fixed={"finance": True, "group": True})


def test_a_changed_price_in_the_output_fails_validation(tmp_path):
    run(tmp_path, {"sku": SKU, "finance": FINANCE}, agree=TIE)
    started = cli("start", tmp_path / "plan.yaml", "--out", tmp_path / "again")[1].strip()
    assert [cli(stage, started)[0] for stage in ("constraints", "solve")] == [0, 0]
    part = f"{started}/release/tables/sku/part-00000.parquet"
    written = pd.read_parquet(part)
    written.assign(units=written["units"] + [1, -1, 0, 0]).to_parquet(part)
    assert "Validation failed on coherence" in cli("validate", started)[1]


def test_cases_are_scored_as_cases_and_revenue_not_at_all(tmp_path):
    random, weeks = np.random.default_rng(0), pd.date_range("2027-01-04", periods=8, freq="7D")
    rows = SKU.assign(pack=[1, 6, 12, 2]).merge(pd.DataFrame({"week": weeks}), how="cross")
    rows.assign(units=rows["units"] * rows["pack"]).drop(columns=["price", "pack"]).to_parquet(
        tmp_path / "sales.parquet"
    )
    for date in weeks[:4]:
        (folder := tmp_path / str(date.date())).mkdir()
        own = rows[rows["week"].between(date, date + pd.Timedelta(weeks=2))]
        own.assign(units=1.1 * own["units"]).to_parquet(folder / "sku.parquet")
        finance = (
            own.assign(revenue=own["units"] * own["pack"] * own["price"]).groupby(["group", "week"])["revenue"].sum()
        )
        (finance * random.lognormal(0, 0.01, len(finance))).reset_index().to_parquet(folder / "finance.parquet")
    (tmp_path / "plan.yaml").write_text(
        "tables: {sku: {path: '{snapshot}/sku.parquet', factor: pack}, "
        "finance: {path: '{snapshot}/finance.parquet', value: revenue}}\n"
        "agree: [{tables: [sku, finance], factor: {sku: price}}]\nactuals: {path: sales.parquet}\n"
        "overrides: [{table: sku, at_most: 1e6, snapshots: {from: 2027-01-01}}]"
    )
    status, said = cli("backtest", tmp_path / "plan.yaml", "--out", tmp_path / "out")
    assert status == 0 and "finance is not scored: it is in another measure" in said
    scores = pd.read_parquet(tmp_path / "out/scores").query("level == 'table' and forecast == 'base'")
    assert scores["wape"].to_numpy() == pytest.approx(0.1)
    status, said = cli("tune", tmp_path / "plan.yaml", "--out", tmp_path / "out", "--candidates", 15)
    assert status == 0 and "The tuned weights are better" in said, said


@pytest.mark.parametrize(("weighting", "trust"), [("relative", 1e8), ("proportional", 1e3), ("absolute", 1)])
@pytest.mark.parametrize("is_held", [False, True])
def test_tight_bounds_need_few_rows_kept(weighting, trust, is_held):
    """Finance wants more revenue than any mix within a tenth of the forecasts brings in, so few rows stay free."""
    random, group = np.random.default_rng(1), np.arange(30_000) % 6
    sku = pd.DataFrame({"group": group, "sku": range(len(group)), "price": random.lognormal(2, 0.8, len(group))})
    sku["units"] = random.lognormal(2, 1, len(sku))
    sku["least"], sku["most"] = 0.9 * sku["units"], 1.1 * sku["units"]
    tables = {"sku": sku, "group": (0.95 * sku.groupby("group")["units"].sum()).reset_index()}
    tables["finance"] = pd.DataFrame({"units": [1.2 * sku["units"] @ sku["price"]]})
    settings = {"agree": [*TIE, ["sku", "group"]], "lower": {"sku": "least"}, "upper": {"sku": "most"}}
    settings |= {"weighting": weighting, "importance": {"finance": trust}, "fixed": {"group": True, "finance": is_held}}
    if not is_held:
        whole = stacked(reconcile(tables, **settings).tables)
    limits = Limits(kept_rows=200, most_kept_rows=200, passes=12)
    if is_held:
        with pytest.raises(NoResult, match="These conflict by"):
            reconcile_within(limits, tables, **settings)
    else:
        assert stacked(reconcile_within(limits, tables, **settings).tables) == pytest.approx(whole, rel=1e-6)


def test_weights_that_outrun_the_digits_get_a_remedy():
    """With one price, revenue cannot move apart from units, and the two ties' multipliers all but cancel."""
    sku = SKU.assign(price=7.3)
    tables = {"sku": sku, "finance": FINANCE, "group": FINANCE.assign(units=[36.1, 50.7])}
    settings = {"agree": [*TIE, ["sku", "group"]], "fixed": {"group": True}, "weighting": "absolute"}
    assert reconcile(tables, **settings).tables["finance"]["units"].tolist() == pytest.approx([7.3 * 36.1, 7.3 * 50.7])
    with pytest.raises(NoResult, match="Bring the importances closer together"):
        reconcile(tables, importance={"finance": 1e11}, **settings)
