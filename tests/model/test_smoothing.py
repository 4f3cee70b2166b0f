"""`smooth`: neighbouring periods change alike."""

import numpy as np
import pandas as pd
import pytest

from reconciliation import reconcile
from reconciliation.backtests.fitting import Fitting, revised
from reconciliation.backtests.replay import Replayer
from reconciliation.backtests.scoring import overall, with_metrics
from reconciliation.backtests.search import Cases
from reconciliation.compute.workers import Workers
from reconciliation.limits import Limits
from reconciliation.plan import load_plan
from reconciliation.storage import locate
from tests.support import cli, manifest, planning, released, rules, run, stores, write_plan
from tests.support.histories import Shop, monday
from tests.support.smoothing import smooth_some

DAYS = pd.DataFrame({"date": pd.date_range("2027-01-01", "2027-02-28"), "units": 100.0})
TABLES = {"day": DAYS, "month": "month,units\n2027-01,2480\n2027-02,3360\n"}  # 80 a day, and then 120


def solved(folder, tables=TABLES, day=None, **plan):
    status, said = run(folder, tables, {"day": {"smooth": 0.9} | (day or {}), "month": {"fixed": True}}, **plan)
    assert status == 0, said
    return released(folder / "out", "day")["units"].to_numpy()


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("worlds", [planning, rules, stores], ids=lambda module: module.__name__)
def test_seeded_plans_give_clarabels_answer(tmp_path, worlds, seed):
    limits = stores.SWEPT if worlds is stores else planning.limits_of(seed)
    assert planning.fault(smooth_some(worlds.draw(seed), seed), tmp_path, limits) is None


def test_the_objective_is_the_loss_of_the_manual(tmp_path):
    values = solved(tmp_path, day={"importance": 4})
    changes = 2 * (values - 100) / 101
    loss = (changes[0] ** 2 + ((changes[1:] - 0.9 * changes[:-1]) ** 2).sum() / (1 - 0.9**2)) / 2
    assert manifest(tmp_path / "out")["figures"]["objective"] == pytest.approx(loss, rel=1e-9)
    assert values[:31].sum() == pytest.approx(2480) and abs(np.diff(values)).max() < 4


@pytest.mark.parametrize("smooth", [0.9999, 0.999999, 0.99999999])
def test_near_one_the_differences_alone_count(tmp_path, smooth):
    sums = np.repeat(np.eye(2), [31, 28], axis=1)
    differences = np.diff(np.eye(59), axis=0)
    system = np.block([[differences.T @ differences, sums.T], [sums, np.zeros((2, 2))]])
    denton = np.linalg.solve(system, np.append(np.zeros(59), [2480, 3360]))[:59]
    assert solved(tmp_path, day={"smooth": smooth}) == pytest.approx(denton, rel=max(30 * (1 - smooth), 1e-6))


def test_the_order_of_rows_and_a_cap_with_room_change_nothing(tmp_path):
    shuffled = DAYS.sample(frac=1, random_state=0)
    cap = [{"table": "day", "where": {"month": "2027-01"}, "at_most": 1e6}]
    values = solved(tmp_path / "shuffled", TABLES | {"day": shuffled}, overrides=cap, limits=planning.AS_IF_HUGE)
    assert values == pytest.approx(solved(tmp_path / "sorted")[shuffled.index], rel=1e-9)


def test_a_day_without_demand_is_passed_over_like_one_without_a_row(tmp_path):
    days = pd.concat([DAYS.assign(group="a"), DAYS.assign(group="b")], ignore_index=True)
    is_closed = (days["group"] == "a") & (days["date"].dt.day_of_week == 6)
    months = "group,month,units\na,2027-01,2000\na,2027-02,3000\nb,2027-01,3100\nb,2027-02,2800\n"
    zeros = days.assign(units=days["units"] * ~is_closed)
    with_zeros = solved(tmp_path / "zeros", {"day": zeros, "month": months}, weighting="proportional")
    without = solved(tmp_path / "absent", {"day": days[~is_closed], "month": months}, weighting="proportional")
    assert not with_zeros[is_closed].any() and with_zeros[~is_closed] == pytest.approx(without, rel=1e-9)
    assert without[26] - without[25] < 10  # from 30 January to 1 February. Flat months would jump by 48


def test_the_days_after_held_ones_begin_where_those_end(tmp_path):
    values = solved(tmp_path, TABLES | {"day": DAYS.assign(held=DAYS.index < 7)}, {"fixed": "held"})
    assert (values[:7] == 100).all() and 90 < values[7] < 100 and values[18] < 70


@pytest.mark.parametrize("output", [{"dtype": "float32"}, {"whole_units": True}])
def test_rounded_output_is_proven(tmp_path, output):
    values = solved(tmp_path / "rounded", day={"smooth": 0.999}, output=output)
    assert abs(values - solved(tmp_path / "plain", day={"smooth": 0.999})).max() < 1


def test_tables_that_agree_stay_as_they_are(tmp_path):
    days = DAYS.assign(units=np.random.default_rng(0).uniform(1, 9, len(DAYS)))
    months = days.groupby(days["date"].dt.strftime("%Y-%m").rename("month"))["units"].sum().reset_index()
    assert solved(tmp_path, {"day": days, "month": months}) == pytest.approx(days["units"], rel=1e-12)


def test_an_override_alone_fades_into_the_days_around_it(tmp_path):
    override = {"table": "day", "where": {"date": "2027-01-11"}, "total": 150}
    status, said = run(tmp_path, {"day": DAYS}, {"day": {"smooth": 0.5}}, overrides=[override])
    assert status == 0, said
    assert released(tmp_path / "out", "day")["units"][8:13].tolist() == pytest.approx([112.5, 125, 150, 125, 112.5])
    explained = cli("explain", tmp_path / "out", "day", "--where", "date=2027-01-12")[1]
    assert "the periods before and after it pulled it by +25" in explained


def test_shares_follow_a_smoothed_table(tmp_path):
    mix = pd.concat([DAYS.assign(store="x", units=1.0), DAYS.assign(store="y", units=3.0)])
    settings = {"day": {"smooth": 0.9}, "month": {"fixed": True}, "mix": {"shares": True}}
    status, said = run(tmp_path / "mix", TABLES | {"mix": mix}, settings)
    assert status == 0, said
    alone = solved(tmp_path / "alone")
    assert released(tmp_path / "mix/out", "mix")["units"].to_numpy() == pytest.approx(np.append(alone, 3 * alone) / 4)


@pytest.mark.parametrize("change", [np.pad([1.0, -1.0], (5, 52)), "as without smoothing"])
def test_validation_fails_any_other_values_that_add_up(tmp_path, change):
    plan = write_plan(tmp_path, TABLES, {"day": {"smooth": 0.9}, "month": {"fixed": True}})
    started = cli("start", plan, "--out", tmp_path / "out")[1].strip()
    assert [cli(stage, started)[0] for stage in ("constraints", "solve", "validate")] == [0, 0, 0]
    path = f"{started}/release/tables/day/part-00000.parquet"
    rows = pd.read_parquet(path)
    values = np.repeat([80.0, 120.0], [31, 28]) if isinstance(change, str) else rows["units"] + change / 10
    rows.assign(units=values).to_parquet(path)
    status, said = cli("validate", started)
    assert (status, "failed on optimality" in said, "failed on coherence" in said) == (3, True, False)


@pytest.mark.parametrize(
    ("day", "plan", "reason"),
    [
        ({"smooth": 1}, {}, "from 0 up to but not 1"),
        ({"smooth": -0.1}, {}, "from 0 up to but not 1"),
        ({"smooth": float("nan")}, {}, "smooth"),
        ({"smooth": True}, {}, "valid number"),
        ({"shares": True}, {}, "low `importance`"),
        ({}, {"weighting": "top_down"}, "decides every row by itself"),
        ({}, {"weighting": "learned", "output": {"quantiles": [0.5]}}, "replays that know nothing of it"),
        ({}, {"method": "admm"}, "method: newton"),
        ({}, {"limits": Limits(smoothed_rows=50)}, "59 rows"),
    ],
)
def test_what_cannot_be_smoothed_is_refused(tmp_path, day, plan, reason):
    status, said = run(tmp_path, TABLES, {"day": {"smooth": 0.9} | day}, **plan)
    assert status == 2 and reason in said


@pytest.mark.parametrize(
    ("table", "reason"), [("sku,units\na,1\nb,2\n", "no column of periods"), ("month,units\nDec,1\nJan,2\n", "no days")]
)
def test_it_needs_periods_in_a_known_order(tmp_path, table, reason):
    status, said = run(tmp_path, {"sku": table, "total": "units\n4\n"}, {"sku": {"smooth": 0.5}})
    assert status == 2 and reason in said


def test_the_hour_that_comes_twice_keeps_its_place(tmp_path):
    times = pd.date_range("2027-10-31", periods=50, freq="30min", tz="Europe/Berlin")
    hours = pd.DataFrame({"date": [time.isoformat() for time in times], "units": 100.0})
    override = {"table": "day", "where": {"date": "2027-11-01"}, "total": 500}
    hours.loc[len(hours)] = "2027-11-01T00:00:00+01:00", 100.0
    plan = {"time": {"zone": "Europe/Berlin"}, "overrides": [override]}
    assert run(tmp_path, {"day": hours}, {"day": {"smooth": 0.9}}, **plan)[0] == 0
    assert released(tmp_path / "out", "day")["units"].tolist() == pytest.approx(
        100 + 400 * 0.9 ** np.arange(50, -1, -1)
    )


@pytest.mark.parametrize(
    ("labels", "is_warned"), [(np.arange(59) % 7 == 0, True), (np.where(np.arange(59) < 20, "old", "new"), False)]
)
def test_a_column_that_cuts_a_series_again_and_again_draws_a_warning(tmp_path, labels, is_warned):
    solved(tmp_path, TABLES | {"day": DAYS.assign(kind=labels)})
    assert ("wherever `kind` changes" in str(manifest(tmp_path / "out")["warnings"])) == is_warned


def test_from_python(tmp_path):
    months = pd.DataFrame({"month": ["2027-01", "2027-02"], "units": [2480, 3360]})
    result = reconcile({"day": DAYS, "month": months}, smooth={"day": 0.9}, fixed={"month": True})
    assert result.tables["day"]["units"].to_numpy() == pytest.approx(solved(tmp_path))


def test_the_search_for_importances_solves_the_smoothed_problem(tmp_path):
    plan = load_plan(Shop(tmp_path).plan({"sku": {"smooth": 0.8, "importance": 3}}, weighting="proportional"))
    fitting = Fitting(Replayer(locate(tmp_path / "scratch"), Workers(1), False), [monday(0)], monday(9), "rmse", 1)
    searched = Cases([fitting._case(plan, monday(0))], Workers(1)).error({"sku": 0.2, "group": 1}, "rmse")
    scores = fitting.replayer.open(plan, monday(0)).scores(revised(plan, {"sku": 0.2}))
    exact = with_metrics(scores.query("level == 'table' and forecast == 'reconciled'"))["rmse"]
    assert searched == pytest.approx(overall(exact), rel=1e-6)
