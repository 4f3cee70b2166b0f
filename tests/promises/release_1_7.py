"""`make promises`: what version 1.7.0 stored, and a program written for it, with today's code.

pytest collects this file only when it is named.
"""

import subprocess

import pandas as pd
import pytest
import yaml

from reconciliation.pages import accuracy, comparison, rows
from reconciliation.release.store import Store
from tests.pages.test_pages import site_of, text_of
from tests.promises.installed import assert_same_answers, assert_same_numbers, installed, public_names, said
from tests.support import cli, manifest, released

SNAPSHOT = "2027-03-15"
CAP = {"table": "monthly_family", "where": {"family": "Appliances"}, "at_most": 700}
BY_REVENUE = {"tables": ["weekly_sku", "finance"], "by": ["family", "week"], "factor": {"weekly_sku": "price"}}
WITH_FACTORS = {
    "lookups": [{"path": "prices.csv", "key": "sku"}],
    "agree": [["weekly_sku", "daily_group"], ["daily_group", "monthly_family"], BY_REVENUE],
}
# Each changes the sample's plan, which counts the sales so far.
FEATURES = {
    "learned": {"weighting": "learned", "output": {"quantiles": [0.1, 0.9]}},
    "factors": WITH_FACTORS,
    "caps": {"overrides": [CAP, {"table": "weekly_sku", "at_least": 1}], "weighting": "square_root"},
    "whole_units": {"output": {"whole_units": True}},
    "together": {**WITH_FACTORS, "overrides": [CAP], "weighting": "square_root", "output": {"whole_units": True}},
}


@pytest.fixture(scope="module")
def old():
    return installed("1.7.0")


@pytest.fixture(scope="module")
def shop(old, tmp_path_factory):
    """A plan for each feature, with the release that 1.7.0 makes of it. `out` has the sample's own, and its scores."""
    folder = tmp_path_factory.mktemp("shop")
    said(old, "sample", folder, "--rows", 6000, "--snapshots", 10, "--last-snapshot", SNAPSHOT)
    skus = pd.read_parquet(folder / "snapshots" / SNAPSHOT / "weekly_sku")
    skus["price"] = 2 + skus["sku"] % 7
    skus[["sku", "price"]].drop_duplicates().to_csv(folder / "prices.csv", index=False)
    revenue = skus.assign(units=1.05 * skus["units"] * skus["price"]).groupby(["family", "week"], observed=True)
    revenue["units"].sum().to_csv(folder / "finance.csv")
    sample = yaml.safe_load((folder / "plan.yaml").read_text())
    for name, settings in FEATURES.items():
        plan = sample | settings
        if "agree" in settings:
            tied = {table: sample["tables"][table] for table in ("weekly_sku", "daily_group", "monthly_family")}
            plan["tables"] = tied | {"finance": {"path": "finance.csv", "importance": 100}}
        (folder / f"{name}.yaml").write_text(yaml.safe_dump(plan, sort_keys=False))
        said(old, "run", folder / f"{name}.yaml", "--out", folder / name)
    for command in ("run", "backtest"):
        said(old, command, folder / "plan.yaml", "--out", folder / "out")
    return folder


def test_the_releases_have_the_features(shop):
    assert manifest(shop / "learned")["learned"]["power"] is not None
    assert "units_p90" in released(shop / "learned", "weekly_sku")
    assert ["weekly_sku × price"] in [block["factors"] for block in manifest(shop / "factors")["blocks"]]
    assert [cap["binds"] for cap in manifest(shop / "caps")["caps"]] == ["at_most", None]
    assert (released(shop / "whole_units", "weekly_sku")["units"] % 1 == 0).all()


@pytest.mark.parametrize("feature", FEATURES)
def test_the_program_gets_the_same_answers(old, shop, feature):
    assert_same_answers(old, "program_1_7.py", shop / feature, findings=21)


def test_every_public_name_is_still_there(old, shop, tmp_path):
    then, now = public_names(old, shop, tmp_path)
    assert "has reconcile solve --validate" in now - then
    assert sorted(then - now) == []


@pytest.mark.parametrize("feature", FEATURES)
def test_its_releases_say_today_what_they_said_then(old, shop, feature, tmp_path):
    out = shop / feature
    for arguments in (["verify"], ["show"], ["explain", "weekly_sku"], ["explain", "monthly_family"], ["diff", out]):
        assert cli(arguments[0], out, *arguments[1:]) == (0, said(old, arguments[0], out, *arguments[1:]))
    said(old, "export", out, "weekly_sku", "--out", tmp_path / "then.csv")
    assert cli("export", out, "weekly_sku", "--out", tmp_path / "now.csv")[0] == 0
    assert (tmp_path / "now.csv").read_bytes() == (tmp_path / "then.csv").read_bytes()
    assert "pulled it by" in rows.details(site_of(out), Store(out).current().id, {"explain": ["1"]})


@pytest.mark.parametrize("feature", [feature for feature in FEATURES if feature not in ("learned", "together")])
def test_its_plans_give_the_same_numbers(shop, feature, tmp_path):
    assert cli("run", shop / f"{feature}.yaml", "--out", tmp_path)[0] == 0
    assert_same_numbers(shop / feature, tmp_path)


def test_its_plan_with_whole_prices_rounds_the_same_optimum_and_misses_less(shop, tmp_path):
    assert cli("run", shop / "together.yaml", "--out", tmp_path)[0] == 0
    then, now = (manifest(out)["figures"] for out in (shop / "together", tmp_path))
    assert now["objective"] == pytest.approx(then["objective"], rel=1e-9)
    assert now["residual_norm"] < then["residual_norm"]
    then, now = (released(out, "weekly_sku")["units"] for out in (shop / "together", tmp_path))
    assert abs(now - then).max() == 1


def test_its_learned_plan_gives_the_same_rows_and_it_asks_for_an_upgrade_to_open_them(old, shop, tmp_path):
    """The values differ, since 1.7.0 believed all that it learned. The quantiles are calibrated otherwise."""
    assert cli("run", shop / "learned.yaml", "--out", tmp_path)[0] == 0
    then, now = released(shop / "learned", "weekly_sku"), released(tmp_path, "weekly_sku")
    values = ["units", "units_p10", "units_p90"]
    assert now.drop(columns=values).equals(then.drop(columns=values))
    assert list(now) == list(then) and now["units"].sum() == pytest.approx(then["units"].sum(), rel=0.05)
    done = subprocess.run([old, "explain", tmp_path, "weekly_sku"], capture_output=True, text=True)
    assert done.returncode == 2 and "has format 3" in done.stderr and "Upgrade" in done.stderr


def test_todays_runs_go_on_in_its_output_folder(shop):
    out = shop / "out"
    store, site = Store(out), site_of(out)
    earlier = store.current()
    assert "weekly_sku , the team's own" in text_of(accuracy.accuracy(site))
    assert cli("run", shop / "learned.yaml", "--out", out)[0] == 0
    assert f"Against {earlier.id}" in (store.current().folder / "report.html").read().decode()
    assert "Largest movers" in comparison.comparison(site, earlier.id)
    assert cli("rollback", out)[0] == cli("verify", out)[0] == 0
    assert store.current().id == earlier.id
