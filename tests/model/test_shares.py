"""`shares: true`: a table gives the mix, and the others the level."""

import numpy as np
import pandas as pd
import pytest

from reconciliation import reconcile
from reconciliation.limits import DEFAULT_LIMITS
from tests.support import cli, current, manifest, planning, reference, released, run
from tests.support.histories import Shop
from tests.support.stores import SWEPT

MIX = "customer,month,units\nx,2027-01,0.2\ny,2027-01,0.3\nz,2027-01,0.5\nx,2027-02,60\ny,2027-02,40\nz,2027-02,0\n"
TABLES = {"mix": MIX, "total": "month,units\n2027-01,1000\n2027-02,10\n"}
SPLIT = [200, 300, 500, 6, 4, 0]


def solved(folder, tables=TABLES, mix=None, **plan):
    status, said = run(folder, tables, {"mix": {"shares": True} | (mix or {})}, **plan)
    assert status == 0, said
    return {name: released(folder / "out", name)["units"].to_numpy() for name in tables}, said


@pytest.mark.parametrize("weighting", ["relative", "proportional", "absolute", "square_root"])
def test_the_mix_is_kept_under_any_weighting(tmp_path, weighting):
    cap = [{"table": "mix", "where": {"customer": "x"}, "at_most": 1e4}]  # which puts x in classes of its own
    values, said = solved(tmp_path, weighting=weighting, overrides=cap)
    assert values["mix"] == pytest.approx(SPLIT) and values["total"] == pytest.approx([1000, 10], rel=1e-9)
    assert manifest(tmp_path / "out")["warnings"] == []


def test_readers_are_not_told_that_shares_were_far_apart(tmp_path):
    _, said = solved(tmp_path, validation={"change": 1e-6})
    assert "% apart" not in said and "mix gives only shares" in said
    report = (current(tmp_path / "out") / "report.html").read_text()
    assert "only shares" in report and manifest(tmp_path / "out")["tables"]["mix"]["moved"] is None
    explained = cli("explain", tmp_path / "out", "mix", "--where", "customer=x", "--where", "month=2027-01")[1]
    assert "Its base is only a share" in explained and "It follows mix = total" in explained


@pytest.mark.parametrize("seed", range(12))
def test_crossed_shares_give_clarabels_answer_in_two_stages(tmp_path, seed):
    random, (stores, skus) = np.random.default_rng(seed), (4, 5)
    store, sku = np.divmod(np.arange(stores * skus), skus)
    volume = 10.0 ** random.integers(0, 7)
    shares = random.lognormal(0, 0.7, len(sku)) * 10.0 ** random.integers(-4, 4)
    by_store, by_sku = (volume * random.lognormal(0, 0.4, size) / size for size in (stores, skus))
    tables = {
        "mix": pd.DataFrame({"store": store, "sku": sku, "units": shares}),
        "stores": pd.DataFrame({"store": range(stores), "units": by_store}),
        "skus": pd.DataFrame({"sku": range(skus), "units": by_sku}),
    }
    limits = [DEFAULT_LIMITS, planning.AS_IF_HUGE, SWEPT][seed % 3]
    values, _ = solved(tmp_path, tables, weighting="proportional", limits=limits)

    base, signs = np.append(by_store, by_sku) / volume, np.repeat([[1.0, -1.0]], [stores, skus], axis=1)
    totals = reference(base, signs, 1 / base)
    assert np.append(values["stores"], values["skus"]) / volume == pytest.approx(totals, rel=1e-6)
    sums = np.vstack([np.eye(stores)[:, store], np.eye(skus)[:-1, sku]])
    # Any multiple of the shares has the same optimum, since their grand total is settled.
    mix = reference(shares / shares.sum(), sums, shares.sum() / shares, b=totals[:-1])
    assert values["mix"] / volume == pytest.approx(mix, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize(
    ("mix", "plan", "expected"),
    [
        ({"upper": 400}, {}, [240, 360, 400, 6, 4, 0]),
        ({"lower": "least"}, {}, [600, 150, 250, 6, 4, 0]),
        ({"factor": 2}, {}, np.divide(SPLIT, 2)),
        ({}, {"overrides": [{"table": "mix", "where": {"customer": "z"}, "total": 750}]}, [100, 150, 750, 6, 4, 0]),
        ({}, {"overrides": [{"table": "total", "scale": 1.5}], "weighting": "proportional"}, np.multiply(SPLIT, 1.5)),
        ({}, {"output": {"whole_units": True}}, SPLIT),
        ({}, {"method": "dykstra"}, SPLIT),
        (
            {},
            {"rules": [{"name": "z", "sum": [{"table": "mix", "where": {"customer": "z"}}], "at_least": 750}]},
            [100, 150, 750, 6, 4, 0],
        ),
    ],
)
def test_other_settings_are_in_quantities(tmp_path, mix, plan, expected):
    rows = pd.DataFrame([line.split(",") for line in MIX.split()[1:]], columns=["customer", "month", "units"])
    rows = rows.astype({"units": float}).assign(**{"least": [600, 0, 0, 0, 0, 0]} if "lower" in mix else {})
    values, _ = solved(tmp_path, TABLES | {"mix": rows}, mix, **plan)
    assert values["mix"] == pytest.approx(expected, rel=1e-6) and manifest(tmp_path / "out")["warnings"] == []


def test_shares_without_a_level_draw_a_warning(tmp_path):
    _, said = solved(tmp_path, TABLES | {"mix": MIX + "x,2027-03,0.5\ny,2027-03,0.5\n"})
    assert "no other table gives a level for 2 rows: (month=2027-03)" in said


def test_an_override_gives_a_level_to_the_rows_that_it_names(tmp_path):
    tables, where = TABLES | {"mix": MIX + "x,2027-03,0.5\ny,2027-03,0.5\n"}, {"month": "2027-03"}
    values, said = solved(tmp_path, tables, overrides=[{"table": "mix", "where": where, "total": 50}])
    assert values["mix"][-2:] == pytest.approx([25, 25]) and "level for" not in said
    _, said = solved(tmp_path, tables, overrides=[{"table": "mix", "where": where | {"customer": "x"}, "total": 50}])
    assert "no other table gives a level for 1 row: (month=2027-03)." in said


def test_one_table_of_shares_passes_its_level_to_the_next(tmp_path):
    sizes = "size,month,units\nS,2027-01,25\nL,2027-01,75\nS,2027-02,1\nL,2027-02,1\n"
    tables, settings = {"sizes": sizes} | TABLES, {name: {"shares": True} for name in ("sizes", "mix")}
    status, said = run(tmp_path, tables, settings, agree=[["sizes", "mix"], ["mix", "total"]])
    assert status == 0 and manifest(tmp_path / "out")["warnings"] == [], said
    assert released(tmp_path / "out", "sizes")["units"].tolist() == pytest.approx([250, 750, 5, 5])


def test_two_tables_of_shares_may_not_decide_a_split_by_their_scales(tmp_path):
    sizes = "customer,size,units\nx,S,1\nx,L,3\ny,S,1\ny,L,1\nz,S,1\nz,L,1\n"
    status, said = run(tmp_path, {"sizes": sizes} | TABLES, {name: {"shares": True} for name in ("sizes", "mix")})
    assert status == 2 and "no third table settles how those divide by customer" in said


@pytest.mark.parametrize(("over_time", "total"), [("sum", 3000), ("mean", 700)])
def test_weeks_that_count_in_part_keep_the_mix(tmp_path, over_time, total):
    weeks = pd.DataFrame({"week": pd.date_range("2027-03-29", periods=5, freq="7D").strftime("%Y-%m-%d"), "units": 0.2})
    values, _ = solved(tmp_path, {"mix": weeks, "total": f"month,units\n2027-04,{total}\n"}, {"over_time": over_time})
    assert values["mix"] == pytest.approx(np.full(5, 700))
    assert "reconciled 700" in cli("explain", tmp_path / "out", "mix", "--where", "week=2027-03-29")[1]


def test_shares_that_fill_in_have_a_level(tmp_path):
    tables = {
        "mix": "group,sku,units\ng,a,0.5\ng,b,0.5\nh,c,0.3\nh,d,0.7\n",
        "groups": "group,units\ng,100\n",
        "total": "units\n1000\n",
    }
    values, said = solved(tmp_path, tables, unmatched="skip", agree=[["mix", "groups"], ["groups", "total"]])
    assert values["mix"] == pytest.approx([50, 50, 270, 630]) and "totals_apart" not in said and "level for" not in said


def test_shares_that_are_all_zero_drag_their_total_down_unless_they_are_spread(tmp_path):
    tables = TABLES | {"mix": MIX.replace(",60", ",0").replace(",40", ",0")}
    tables["total"] = tables["total"].replace(",10\n", ",900\n")
    assert "total keeps under a quarter of its forecast" in solved(tmp_path, tables)[1]
    assert solved(tmp_path, tables, all_zero="spread")[0]["mix"] == pytest.approx([200, 300, 500, 300, 300, 300])


@pytest.mark.parametrize(
    ("settings", "plan", "reason"),
    [
        ({"mix": {"shares": True, "fixed": True}}, {}, "takes no `fixed`"),
        ({"mix": {"shares": True, "factor": "price"}}, {}, "`price` would distort its mix"),
        ({"mix": {"shares": True}, "total": {"shares": True}}, {}, "no table gives the level"),
        ({"mix": {"shares": True}}, {"weighting": "top_down"}, "`top_down` decides by itself"),
        ({"mix": {"shares": True}}, {"output": {"quantiles": [0.1, 0.9]}}, "would compare it with the actuals"),
        ({"mix": {"shares": True}}, {"overrides": [{"table": "mix", "scale": 1.1}]}, "Give a `total` instead"),
    ],
)
def test_what_makes_no_sense_for_shares_is_refused(tmp_path, settings, plan, reason):
    status, said = run(tmp_path, TABLES, settings, **plan)
    assert status == 2 and reason in said


def test_from_python():
    mix, total = pd.DataFrame({"customer": ["x", "y"], "units": [1, 3]}), pd.DataFrame({"units": [1000]})
    result = reconcile({"mix": mix, "total": total}, shares={"mix": True})
    assert result.tables["mix"]["units"].tolist() == pytest.approx([250, 750])


def test_backtests_and_tuning_score_the_other_tables(tmp_path):
    shop = Shop(tmp_path)
    shop.edit("sku", lambda rows: rows.assign(units=rows["units"] / 1000))
    plan = shop.plan({"sku": {"shares": True}}, weighting="relative")
    status, said = cli("backtest", plan, "--out", tmp_path / "out")
    assert status == 0 and "it gives only shares" in said, said
    assert set(pd.read_parquet(tmp_path / "out" / "scores")["table"]) == {"group"}
    status, said = cli("tune", plan, "--out", tmp_path / "tuned")
    assert status == 0, said


def test_the_sales_so_far_count_toward_the_level(tmp_path):
    (tmp_path / "sold.csv").write_text(
        "customer,date,units\n" + "".join(f"x,2027-01-{n:02},10\n" for n in range(1, 11))
    )
    days = pd.date_range("2027-01-11", "2027-01-31").strftime("%Y-%m-%d")
    mix = pd.DataFrame({"customer": "x", "date": days, "units": 1.0})
    tables = {"mix": mix, "total": "month,units\n2027-01,520\n"}
    values, _ = solved(tmp_path, tables, actuals={"path": "sold.csv", "to_date": True})
    assert values["mix"] == pytest.approx(np.full(21, 20)) and values["total"] == pytest.approx([520])
