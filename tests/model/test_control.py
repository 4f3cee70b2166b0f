"""Holds, bounds, importance by row, and overrides."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from reconciliation import NoResult, Refused, reconcile
from reconciliation.api.frames import reconcile_within
from tests.support import SMALL, cli, manifest, reference, released, run, write_plan
from tests.support.tables import PAIR, all_pairs, retail, stacked

MONTHS = {"plan": pd.DataFrame({"month": ["2027-03", "2027-04"], "units": [10.0, 20]})}


@pytest.mark.parametrize("seed", range(4))
def test_all_controls_together_reach_the_optimum_on_the_streaming_path(seed):
    tables, random = retail(seed), np.random.default_rng(seed)
    sku, base = tables["sku"], stacked(tables)
    rows, others = len(sku), len(base) - len(sku)
    sku["trust"], sku["held"] = random.uniform(1, 5, rows), (random.random(rows) < 0.05) & (sku["units"] >= 0)
    sku["floor"] = np.where(random.random(rows) < 0.3, sku["units"].clip(lower=0) * 0.7, np.nan)
    sku["cap"] = np.where(random.random(rows) < 0.5, abs(sku["units"]) * random.choice([1, 1.1], rows), np.nan)
    chosen = sku["sku"].isin([3, 4, 50]) & (sku["store"] == "b")
    sku.loc[chosen, ["cap", "held"]] = np.nan, False
    result = reconcile_within(
        SMALL,
        tables,
        importance={"sku": "trust", "store": 3},
        lower={"sku": "floor", "group": None},
        upper={"sku": "cap"},
        fixed={"sku": "held"},
        overrides=[{"table": "sku", "where": {"sku": [3, 4, 50], "store": "b"}, "total": 90}],
    )
    weights = np.concatenate([sku["trust"], np.ones(12), np.full(4, 3)]) / (abs(base) + 1) ** 2
    lower = np.concatenate([sku["floor"].fillna(0), np.full(12, -np.inf), np.zeros(4)])
    upper = np.concatenate([sku["cap"].fillna(np.inf), np.full(others, np.inf)])
    held, ties = np.flatnonzero(sku["held"]), all_pairs(tables)
    matrix = sp.vstack([ties, sp.eye_array(len(base), format="csr")[held], np.append(chosen, np.zeros(others))[None]])
    b = np.concatenate([np.zeros(ties.shape[0]), base[held], [90]])
    assert stacked(result.tables) == pytest.approx(reference(base, matrix, weights, b, lower, upper), abs=1e-5)
    assert (stacked(result.tables)[held] == base[held]).all()


def test_a_constant_bound_holds_for_each_row_of_a_bin():
    tables = {
        "fine": pd.DataFrame({"sku": range(6), "units": [5, 5.5, 6, 20, 21, 22]}),
        "all": pd.DataFrame({"units": [63]}),
    }
    result = reconcile(tables, lower={"fine": 4}, upper={"fine": 17}, fixed={"all": True}, weighting="absolute")
    assert result.tables["fine"]["units"].tolist() == pytest.approx([4, 4, 4, 17, 17, 17])


def test_a_conflict_names_its_few_keys_and_its_size(tmp_path):
    overrides = [{"table": "fine", "where": {"sku": "kite"}, "total": 75}]
    status, said = run(tmp_path, PAIR, {"coarse": {"fixed": True}}, overrides=overrides)
    assert status == 3
    assert all(words in said for words in ("conflict by 15 units", "group=Toys", "sku=kite"))
    assert "Garden" not in said
    assert not (tmp_path / "out" / "latest.json").exists()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"lower": {"plan": 15}, "fixed": {"plan": True}}, "held at a value"),
        ({"lower": {"plan": 3}, "upper": {"plan": 2}}, "above their upper"),
    ],
)
def test_a_row_that_contradicts_itself_is_named(settings, words):
    with pytest.raises(NoResult, match=f"{words}.*month=2027-03"):
        reconcile(MONTHS, **settings)


def test_an_override_whose_period_has_passed_is_skipped_and_reported():
    result = reconcile(MONTHS, overrides=[{"table": "plan", "where": {"month": "2027-02"}, "total": 1}])
    assert result.tables["plan"]["units"].tolist() == [10, 20]
    assert any("period has passed" in note for note in result.notes)


@pytest.mark.parametrize("where", [{"month": "2027-09"}, {"month": "2027-03", "sku": ["a", "typo"]}])
def test_an_override_that_matches_nothing_is_refused(where):
    with pytest.raises(Refused, match="match no row"):
        reconcile({"plan": MONTHS["plan"].assign(sku="a")}, overrides=[{"table": "plan", "where": where, "total": 1}])


def test_labels_in_a_plan_stay_text(tmp_path):
    plan = write_plan(tmp_path, {"t": "country,sku,units\nNO,007,1\nNO,7,1\n"})
    plan.write_text(plan.read_text() + "overrides: [{table: t, where: {country: NO, sku: 007}, total: 1e3}]")
    assert cli("run", plan, "--out", tmp_path / "out")[0] == 0
    assert released(tmp_path / "out", "t")["units"].tolist() == pytest.approx([1000, 1])


@pytest.mark.parametrize(("snapshot", "total"), [("2027-03-01", 45), ("2027-03-08", 9), ("2027-03-15", 45)])
def test_snapshots_limit_when_an_override_applies(tmp_path, snapshot, total):
    override = {"table": "fine", "total": 9, "snapshots": {"from": "2027-03-02", "to": "2027-03-08"}}
    plan = write_plan(tmp_path, {"fine": PAIR["fine"]}, overrides=[override])
    assert cli("run", plan, "--out", tmp_path / "out", "--snapshot", snapshot)[0] == 0
    assert released(tmp_path / "out", "fine")["units"].sum() == pytest.approx(total)
    assert len(manifest(tmp_path / "out")["overrides"]) == (total == 9)
