"""`make promises`: what version 1.0.0 stored, and a program written for it, with today's code.

It installs that version from git. pytest collects this file only when it is named.
"""

import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from benchmarks import harness
from reconciliation.pages import accuracy, comparison, releases, rows
from reconciliation.release.store import Store
from scripts.local_airflow import LocalAirflow
from tests.pages.test_pages import site_of, text_of
from tests.support import cli, manifest, released

HERE = Path(__file__).parent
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


def said(*command, **options):
    return subprocess.check_output(list(map(str, command)), text=True, cwd=HERE, **options)


@pytest.fixture(scope="module")
def old():
    """Its command."""
    harness.WORK.mkdir(exist_ok=True)
    (command,) = harness.released()
    assert "1.0.0" in said(command.with_name("python"), "-c", "import reconciliation as r; print(r.__version__)")
    return command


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
    then, now = (json.loads(said(one, "program.py", shop / "out")) for one in (old.with_name("python"), sys.executable))
    assert then.keys() == now.keys() and len(then) == 17
    for name, values in then.items():
        assert now[name] == [pytest.approx(one, rel=1e-6) if isinstance(one, float) else one for one in values], name


def test_every_public_name_is_still_there(old, shop, tmp_path):
    # The old packages' folder alone, since Airflow is installed only beside today's.
    (only := tmp_path / "packages").mkdir()
    for name in ("reconciliation", "reconciliation_airflow"):
        (only / name).symlink_to(next(old.parents[1].glob(f"lib/*/site-packages/{name}")))
    environment = LocalAirflow(tmp_path / "airflow", shop / "plan.yaml", shop / "out").environment
    then = said(old.with_name("python"), "surface.py", "engine")
    then += said(sys.executable, "surface.py", "airflow", env=environment | {"PYTHONPATH": str(only)})
    now = "".join(said(sys.executable, "surface.py", part, env=environment) for part in ("engine", "airflow"))
    then, now = ({line for line in one.splitlines() if line.startswith("has ")} for one in (then, now))
    assert "has route /accuracy" in now - then
    assert sorted(then - now) == []


def test_its_plans_give_the_same_numbers(old, shop, tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    for number, plan in enumerate((tmp_path / "plan.yaml", shop / "plan.yaml", shop / "out/tuned.yaml")):
        said(old, "run", plan, "--out", then := tmp_path / f"then{number}")
        assert cli("run", plan, "--out", now := tmp_path / f"now{number}")[0] == 0
        assert cli("explain", then, next(iter(manifest(then)["tables"])))[0] == 0
        for table in manifest(then)["tables"]:
            pd.testing.assert_frame_equal(released(now, table), released(then, table), rtol=1e-6, atol=1e-6)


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
        assert [cli(arguments[0], one.folder, *arguments[1:])[0] for one in (trial, current, earlier)] == [0] * 3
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
    assert done.returncode == 2 and "has format 2" in done.stderr and "Upgrade" in done.stderr
