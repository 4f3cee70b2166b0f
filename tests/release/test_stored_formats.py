"""An example of each released format, which every later version must open. The examples are never made again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from reconciliation import load_constraints
from reconciliation.backtests.scores import stored_scores
from reconciliation.storage import locate
from tests.support import cli, manifest, released

VERSION_1, VERSION_2 = (Path(__file__).parent / f"version{number}" for number in (1, 2))


def misses(out):
    stored = load_constraints(out)
    y = np.concatenate(
        [released(out, table).filter(["units", "revenue"]).to_numpy().ravel() for table in stored.tables]
    )
    return stored.matrix() @ y - stored.b


def test_a_release_of_format_1_opens_whole(tmp_path):
    out = shutil.copytree(VERSION_1 / "out", tmp_path / "out")
    assert [cli(command, out)[0] for command in ("verify", "show", "releases")] == [0, 0, 0]
    assert "pulled it by" in cli("explain", out, "weekly", "--where", "sku=kite")[1]
    assert misses(out) == pytest.approx(0, abs=1e-9)


def test_a_plan_of_format_1_gives_the_same_numbers(tmp_path):
    assert cli("run", VERSION_1 / "plan.yaml", "--out", tmp_path)[0] == 0
    for table in ("weekly", "daily"):
        assert released(tmp_path, table)["units"].tolist() == pytest.approx(
            released(VERSION_1 / "out", table)["units"].tolist()
        )


def test_a_release_of_format_2_opens_whole(tmp_path):
    out = shutil.copytree(VERSION_2 / "out", tmp_path / "out")
    assert manifest(out)["format"] == 2
    assert [cli(command, out)[0] for command in ("verify", "show", "releases")] == [0, 0, 0]
    said = cli("explain", out, "demand", "--where", "sku=kite", "--where", "week=2027-02-15")[1]
    expected = [
        "past errors corrected it",
        "which was rounded",
        "sold already",
        "demand × price",
        "It binds",
        "90%: 35",
    ]
    assert [words for words in expected if words not in said] == []
    assert misses(out) == pytest.approx([0, 0, 0, 0, 1, 0], abs=1e-9)  # whole units miss the revenue
    assert stored_scores(locate(out))["matched_actuals"].notna().all()


def test_the_plan_of_that_release_still_runs_and_is_compared_with_it(tmp_path):
    assert cli("run", VERSION_2 / "plan.yaml", "--out", fresh := tmp_path / "fresh")[0] == 0
    assert misses(fresh)[:4] == pytest.approx(0, abs=1e-9)
    assert "of 6 common rows changed, 0 added, 0 removed" in cli("diff", VERSION_2 / "out", fresh)[1]


@pytest.mark.parametrize(
    ("name", "newer"),
    [("latest.json", 2), ("releases/*/manifest.json", 4), ("releases/*/constraints/constraints.json", 4)],
)
def test_a_newer_format_is_refused(tmp_path, name, newer):
    (path,) = shutil.copytree(VERSION_1 / "out", tmp_path / "out").glob(name)
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format": newer}))
    status, said = cli("explain", tmp_path / "out", "weekly")
    assert (status, f"format {newer}" in said, "Upgrade" in said) == (2, True, True)
