"""`make promises`: what version 1.0.0 stored, and a program written for it, with today's code.

pytest collects this file only when it is named.
"""

import subprocess

import pytest

from reconciliation.pages import accuracy, comparison, releases, rows
from reconciliation.release.store import Store
from tests.pages.test_pages import site_of, text_of
from tests.promises.installed import assert_same_answers, assert_same_numbers, installed, public_names, said
from tests.support import cli

PLAN = """
tables:
  sku: {path: sku.csv, upper: most, ignore: [note]}
  group: {path: group.csv, importance: 1000}
lookups: [{path: catalog.csv, key: sku}]
overrides: [{table: sku, where: {supplier: Acme}, total: 44}]
"""
FILES = {
    "sku.csv": "sku,week,units,most,note\nkite,2027-03-01,30,33,a\nyoyo,2027-03-01,10,,b\nball,2027-03-01,5,,c\n",
    "group.csv": "group,week,units\nToys,2027-03-01,60\nPool,2027-03-01,4\n",
    "catalog.csv": "sku,group,supplier\nkite,Toys,Acme\nyoyo,Toys,Other\nball,Pool,Acme\n",
    "plan.yaml": PLAN,
}


@pytest.fixture(scope="module")
def old():
    return installed("1.0.0")


@pytest.fixture(scope="module")
def shop(old, tmp_path_factory):
    """Two published releases, a trial, and scores. In mid-month, since 1.0.0 lacked a tie on a month's first day."""
    folder = tmp_path_factory.mktemp("shop")
    said(old, "sample", folder, "--snapshots", 4, "--last-snapshot", "2027-03-15")
    for arguments in (["run", "--snapshot", "2027-03-08"], ["run"], ["backtest"], ["tune"]):
        said(old, arguments[0], folder / "plan.yaml", "--out", folder / "out", *arguments[1:])
    (folder / "other.yaml").write_text((folder / "plan.yaml").read_text().replace("importance: 1000", "importance: 9"))
    said(old, "run", folder / "other.yaml", "--out", folder / "out", "--trial")
    return folder


def test_the_program_gets_the_same_answers(old, shop):
    assert_same_answers(old, "program_1_0.py", shop / "out", findings=17)


def test_every_public_name_is_still_there(old, shop, tmp_path):
    then, now = public_names(old, shop, tmp_path)
    assert "has route /accuracy" in now - then
    assert sorted(then - now) == []


def test_its_plans_give_the_same_numbers(old, shop, tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    for number, plan in enumerate((tmp_path / "plan.yaml", shop / "plan.yaml", shop / "out/tuned.yaml")):
        said(old, "run", plan, "--out", then := tmp_path / f"then{number}")
        assert cli("run", plan, "--out", now := tmp_path / f"now{number}")[0] == 0
        assert_same_numbers(then, now)


def test_its_releases_and_scores_serve_every_command_and_page(shop, tmp_path):
    store, site = Store(out := shop / "out"), site_of(shop / "out")
    trial, current, earlier = store.releases()
    assert store.states() == {trial.id: "trial", current.id: "current", earlier.id: "published"}
    for arguments in (
        ["verify"],
        ["show"],
        ["explain", "weekly_sku"],
        ["export", "daily_sort", "--out", tmp_path / "a.csv"],
    ):
        assert [cli(arguments[0], release.folder, *arguments[1:])[0] for release in (trial, current, earlier)] == [
            0
        ] * 3
    assert "the importance of daily_group was 1,000, is 9" in cli("diff", out, trial.folder)[1]
    assert "Largest movers" in comparison.comparison(site, trial.id) and trial.id in releases.overview(site, [])
    assert "pulled it by" in rows.details(site, earlier.id, {"explain": ["1"]})
    assert "weekly_sku , the team's own" in text_of(accuracy.accuracy(site))

    assert [cli(command, shop / "plan.yaml", "--out", out)[0] for command in ("run", "backtest")] == [0, 0]
    assert "previous release could not" not in (store.current().folder / "report.html").read().decode()
    assert cli("rollback", out)[0] == cli("prune", out, "--days", 0)[0] == cli("verify", out)[0] == 0
    assert store.current().id == current.id and earlier.exists() and not trial.exists()


def test_it_asks_for_an_upgrade_to_open_todays_release(old, shop, tmp_path):
    assert cli("run", shop / "plan.yaml", "--out", tmp_path)[0] == 0
    done = subprocess.run([old, "explain", tmp_path, "weekly_sku"], capture_output=True, text=True)
    assert done.returncode == 2 and "has format 3" in done.stderr and "Upgrade" in done.stderr
