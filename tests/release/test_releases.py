"""Publishing, rolling back, pruning and reading releases."""

import csv
import datetime as dt
import subprocess
import sys
import time

import openpyxl
import pytest

from reconciliation.errors import Refused
from reconciliation.limits import Limits
from reconciliation.release.store import Store
from reconciliation.storage.folder import Folder
from tests.support import cli, current, manifest, released, run, write_plan
from tests.support.tables import COARSE, FINE, PAIR


def publish(folder, toys, *options):
    plan = write_plan(folder, PAIR | {"coarse": COARSE.replace("60", str(toys))}, weighting="absolute")
    assert cli("run", plan, "--out", folder / "out", *options)[0] == 0
    return current(folder / "out").name if (folder / "out/latest.json").exists() else None


def stored(folder):
    return sorted(path.name for path in (folder / "out/releases").iterdir())


def test_the_same_content_makes_no_second_release(tmp_path):
    first = publish(tmp_path, 60)
    before = (current(tmp_path / "out") / "manifest.json").read_bytes()
    assert [publish(tmp_path, 60)] == stored(tmp_path) == [first]
    assert (current(tmp_path / "out") / "manifest.json").read_bytes() == before
    assert publish(tmp_path, 61) != first
    assert publish(tmp_path, 60) == first


def test_publishing_a_trial_only_moves_the_pointer(tmp_path):
    assert publish(tmp_path, 60, "--trial") is None
    assert "trial" in cli("releases", tmp_path / "out")[1]
    assert stored(tmp_path) == [publish(tmp_path, 60)]


def test_an_older_snapshot_does_not_move_the_pointer(tmp_path):
    newer = publish(tmp_path, 60, "--snapshot", "2027-03-08")
    assert publish(tmp_path, 61, "--snapshot", "2027-03-01") == newer


def test_a_retry_never_undoes_a_rollback(tmp_path):
    first, second, third = (publish(tmp_path, toys) for toys in (60, 61, 62))
    assert cli("rollback", tmp_path / "out")[0] == 0
    assert publish(tmp_path, 62) == second
    assert cli("rollback", tmp_path / "out")[0] == 0
    assert publish(tmp_path, 61) == first
    assert cli("rollback", tmp_path / "out")[0] == cli("rollback", tmp_path / "out", "--to", "../..")[0] == 2
    assert cli("rollback", tmp_path / "out", "--to", third)[0] == 0
    assert current(tmp_path / "out").name == third


def test_prune_removes_trials_and_work_only(tmp_path):
    published = sorted(publish(tmp_path, toys) for toys in (60, 61))
    publish(tmp_path, 62, "--trial")
    assert "Nothing to remove" in cli("prune", tmp_path / "out")[1]
    assert cli("prune", tmp_path / "out", "--days", 0, "--dry-run")[0] == 0
    assert len(stored(tmp_path)) == 3
    (tmp_path / "out/runs/experiment-1").mkdir()
    assert cli("prune", tmp_path / "out", "--days", 0)[0] == 0
    assert (stored(tmp_path), list((tmp_path / "out/runs").iterdir())) == (
        published,
        [tmp_path / "out/runs/experiment-1"],
    )


def late_plan(folder, stand_in, **plan):
    for date, names in (("2027-03-01", PAIR), ("2027-03-08", ["fine"])):
        write_plan(folder / date, {name: PAIR[name] for name in names})
    settings = {name: {"path": f"{{snapshot}}/{name}.csv", "stand_in": stand_in} for name in PAIR}
    return write_plan(folder, PAIR, settings, **plan)


@pytest.mark.parametrize("command", ["run", "start", "check"])
@pytest.mark.parametrize(("stand_in", "remedy"), [(True, "Name the snapshot 2027-03-08"), (False, "`stand_in: true`")])
def test_a_newer_snapshot_that_is_not_complete_is_named(tmp_path, command, stand_in, remedy):
    arguments = [command, late_plan(tmp_path, stand_in), *([] if command == "check" else ["--out", tmp_path / "out"])]
    status, printed = cli(*arguments)
    last = printed.splitlines()[-1]
    assert status == 0 and remedy in last
    assert "takes the snapshot of 2027-03-01, since that of 2027-03-08 is not complete. coarse is missing" in last
    assert "2027-03-08" not in cli(*arguments, "--snapshot", "2027-03-01")[1]


def test_a_stand_in_is_a_warning_that_stops_no_plan(tmp_path):
    plan = late_plan(tmp_path, stand_in=True, validation={"warnings": "refuse"})
    status, printed = cli("run", plan, "--out", tmp_path / "out", "--snapshot", "2027-03-08")
    assert status == 0 and "with 1 warning" in printed
    assert manifest(tmp_path / "out")["stand_ins"] == {"coarse": "2027-03-01"}
    (warning,) = manifest(tmp_path / "out")["warnings"]
    assert (warning["kind"], warning["tables"]) == ("stand_in", ["coarse"])
    assert (current(tmp_path / "out") / "report.html").read_text().count("2027-03-01 stands in") == 1


def time_now():
    time.sleep(0.002)  # the pointer's times are in milliseconds
    return dt.datetime.now(dt.UTC)


@pytest.mark.parametrize("was_published", [True, False])
def test_an_old_request_does_not_undo_a_later_correction(tmp_path, was_published):
    store, asked_at = Store(tmp_path / "out"), time_now()
    if was_published:
        publish(tmp_path, 61, "--trial")  # so the correction is the older of the two
    publish(tmp_path, 60, *([] if was_published else ["--trial"]))
    first = store.releases()[0]
    correction = publish(tmp_path, 61)

    assert f"{correction} was published for the same snapshot" in store.make_current_or_hold_back(first, asked_at)
    with pytest.raises(Refused, match=f"has changed to {correction}"):
        store.rollback(first.id, asked_at=asked_at)
    assert store.current().id == correction
    assert store.make_current_or_hold_back(first, time_now()) is None


def test_of_two_open_requests_the_later_release_ends_as_the_current_one(tmp_path):
    store, asked_at = Store(tmp_path / "out"), time_now()
    publish(tmp_path, 60)
    publish(tmp_path, 61, "--trial")
    assert store.make_current_or_hold_back(store.releases()[0], asked_at) is None


def test_explain_gives_the_pull_the_other_team_and_the_bound(tmp_path):
    assert (
        run(tmp_path, PAIR | {"coarse": COARSE.replace("60", "10")}, {"coarse": {"fixed": True}}, weighting="absolute")[
            0
        ]
        == 0
    )
    said = cli("explain", tmp_path / "out", "fine", "--where", "sku=yoyo")[1]
    expected = [
        "Base 10, reconciled 0",
        "lower bound, 0",
        "gone to -10",
        "group=Toys pulled it by -20",
        "fine said 40, coarse said 10",
    ]
    assert [words for words in expected if words not in said] == []
    assert "held" in cli("explain", tmp_path / "out", "coarse")[1]
    assert cli("explain", tmp_path / "out", "fine", "--where", "sku=nothing")[0] == 2


def test_diff_matches_rows_by_key(tmp_path):
    old = tmp_path / "out/releases" / publish(tmp_path, 40)
    assert (
        run(
            tmp_path,
            {
                "fine": "group,sku,units\nGarden,rake,5\nToys,yoyo,10\nToys,kite,33\n",
                "coarse": "group,units\nToys,43\nGarden,4\n",
            },
        )[0]
        == 0
    )
    said = " ".join(cli("diff", old, tmp_path / "out")[1].split())
    assert "fine: 1 of 2 common rows changed, 1 added, 1 removed" in said
    assert "sku=kite 30 to 33 +3" in said
    assert "weighting was absolute, is relative" in said
    by_class = cli("diff", old, tmp_path / "out", limits=Limits(compared_rows=1))[1]
    assert "group=Toys 40 to 43 +3" in " ".join(by_class.split())


def test_an_exported_label_never_becomes_a_formula(tmp_path):
    labels = ["=1+1", "+1+1", "-1+1", "@SUM(A1)", "007"]
    fine = FINE.replace("sku", "=sku") + "".join(f"Garden,{label},1\n" for label in labels)
    assert run(tmp_path, PAIR | {"fine": fine})[0] == 0
    for name in ("slice.csv", "slice.xlsx"):
        assert cli("export", tmp_path / "out", "fine", "--where", "group=Garden", "--out", tmp_path / name)[0] == 0
    rows = list(csv.reader((tmp_path / "slice.csv").read_text("utf-8-sig").splitlines()))
    assert [row[1] for row in rows] == ["'=sku", "hose", "'=1+1", "'+1+1", "'-1+1", "'@SUM(A1)", "007"]
    assert [float(row[2]) for row in rows[1:]] == released(tmp_path / "out", "fine")["units"][2:].tolist()
    cells = openpyxl.load_workbook(tmp_path / "slice.xlsx").active["B"]
    assert [(cell.value, cell.data_type) for cell in cells] == [(label, "s") for label in ["=sku", "hose", *labels]]


def test_help_loads_none_of_the_numerical_stack():
    script = "import sys, reconciliation.cli; print({'numpy', 'pyarrow', 'pandas', 'boto3'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_a_pointer_write_whose_reply_is_lost_is_no_failure(tmp_path, monkeypatch):
    publish(tmp_path, 60, "--trial")
    store, write = Store(tmp_path / "out"), Folder.replace_if
    monkeypatch.setattr(Folder, "replace_if", lambda *given, **options: not write(*given, **options))
    release = store.releases()[0]
    assert store.make_current_or_hold_back(release) is None and store.current().id == release.id
