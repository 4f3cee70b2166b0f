"""A release answers to its id, its name, `current` and `previous`."""

import pandas as pd
import pytest

from tests.support import cli, current, write_plan


def reconciled(folder, total, *options):
    tables = {
        "sku": pd.DataFrame({"group": "Toys", "sku": ["kite", "yoyo"], "units": [30, 10]}),
        "group": pd.DataFrame({"group": ["Toys"], "units": [total]}),
    }
    status, said = cli("run", write_plan(folder, tables, {"group": {"fixed": True}}), "--out", folder / "out", *options)
    assert status == 0, said
    return next(line for line in said.splitlines() if line.startswith("  Release ")).rpartition("/")[2], said


def shown_id(path):
    status, said = cli("show", path)
    assert status == 0, said
    return said.rpartition("Release  ")[2].splitlines()[0].rpartition("/")[2]


@pytest.fixture
def ids(tmp_path):
    return {
        "previous": reconciled(tmp_path, 50)[0],
        "current": reconciled(tmp_path, 60)[0],
        "Upside 5%": reconciled(tmp_path, 70, "--trial", "--name", "Upside 5%")[0],
    }


def test_a_release_answers_to_all_that_it_is_called(tmp_path, ids):
    out = tmp_path / "out"
    assert len(set(ids.values())) == 3
    for name, release_id in ids.items():
        for path in (out / name, out / name.upper(), out / "releases" / name, out / release_id):
            assert shown_id(path) == release_id
    assert f"From {ids['previous']} to {ids['Upside 5%']}" in cli("diff", out / "previous", out / "upside 5%")[1]
    listed = [line for line in cli("releases", out)[1].splitlines() if "Upside 5%" in line]
    assert [line.split()[:2] for line in listed] == [[ids["Upside 5%"], "trial"]]
    assert cli("rollback", out, "--to", "upside 5%")[0] == 0
    assert current(out).name == ids["Upside 5%"]


def test_a_name_moves_to_the_newer_release_and_says_so(tmp_path, ids):
    newer, said = reconciled(tmp_path, 80, "--trial", "--name", "upside 5%")
    assert f"which was that of {ids['Upside 5%']}" in said
    assert shown_id(tmp_path / "out" / "Upside 5%") == newer
    assert "which was" not in reconciled(tmp_path, 80, "--trial", "--name", "upside 5%")[1]


def test_a_misspelt_name_is_refused_with_the_nearest(tmp_path, ids):
    status, said = cli("show", tmp_path / "out" / "upsde 5%")
    assert status == 2 and "Did you mean `Upside 5%`?" in said


def test_a_named_trial_is_pruned_only_once_its_name_is_forgotten(tmp_path, ids):
    out, unnamed = tmp_path / "out", reconciled(tmp_path, 90, "--trial")[0]

    def stored():
        return {folder.name for folder in (out / "releases").iterdir() if not folder.name.startswith(".")}

    assert cli("prune", out, "--days", "0", "--forget", "downside")[0] == 2
    assert ids["Upside 5%"] in cli("prune", out, "--days", "0", "--dry-run", "--forget", "upside 5%")[1]
    assert stored() == {*ids.values(), unnamed}
    cli("prune", out, "--days", "0")
    assert stored() == set(ids.values())
    cli("prune", out, "--days", "0", "--forget", "upside 5%")
    assert stored() == {ids["previous"], ids["current"]}
    assert cli("show", out / "Upside 5%")[0] == 2


@pytest.mark.parametrize("name", ["", "Current", "previous", "../up", "a/b", " a", "a" * 81, "undated-" + "0" * 16])
def test_an_unusable_name_is_refused_before_any_work(tmp_path, name):
    plan = write_plan(tmp_path, {"sku": pd.DataFrame({"sku": ["kite"], "units": [1]})})
    status, said = cli("run", plan, "--out", tmp_path / "out", "--name", name)
    assert status == 2 and "cannot name a release" in said and "Pulled" not in said


def test_current_and_previous_are_refused_until_there_are_such(tmp_path):
    reconciled(tmp_path, 50, "--trial")
    assert "has no published release" in cli("show", tmp_path / "out" / "current")[1]
    assert "no earlier published release" in cli("show", tmp_path / "out" / "previous")[1]
    assert "neither a release nor an output folder" in cli("show", tmp_path / "out")[1]
