"""A file of overrides gives what the same overrides give in the plan, however it was saved."""

import datetime as dt
import io

import pandas as pd
import pytest

from reconciliation import Refused, limits
from reconciliation.backtests.snapshots import as_of
from reconciliation.plan import load_plan
from reconciliation.plan.changes import changed_plan
from tests.support import cli, manifest, released, run, write_plan

TABLES = {
    "sku": "group,sku,week,units\n"
    + "".join(f"Toys,{sku},2027-03-{day:02},{day + 20}\n" for sku in ("007", "yoyo") for day in (1, 8, 15)),
    "group": "group,week,units\nToys,2027-03-01,50\nToys,2027-03-08,60\nToys,2027-03-15,70\n",
}
IN_THE_PLAN = [
    {"table": "group", "where": {"week": "2027-03-15"}, "total": 80.5},
    {"table": "sku", "where": {"sku": "007"}, "at_most": 70},
    {"table": "sku", "where": {"sku": "yoyo", "week": "2027-03-01"}, "scale": 1.25},
]
CLEAN = """table,sku,week,total,scale,at_most,owner,reason
group,,2027-03-15,80.5,,,sales,Trade fair
sku,007,,,,70,buying,
sku,yoyo,2027-03-01,,1.25,,,
"""
AS_TYPED = """Overrides for March

Table;SKU;Week;Total;Scale;At most;Owner;Reason
Group;;15.03.2027;80,5;;;sales;Trade fair
;;;;;;;
sku;007; ;;;70;buying;
SKU;yoyo;2027-03-01;;1,25;;;
"""
FRAME = pd.read_csv(io.StringIO(CLEAN), dtype={"sku": str}, parse_dates=["week"])
SAVED = {
    "clean.csv": (lambda path: path.write_text(CLEAN), "line 2"),
    "typed.csv": (lambda path: path.write_text(AS_TYPED, "utf-16"), "line 4"),
    "book.xlsx": (lambda path: FRAME.to_excel(path, index=False, startrow=2), "line 4"),
    "rows.parquet": (FRAME.to_parquet, "row 1"),
}


def with_file(folder, text, **settings):
    folder.mkdir(exist_ok=True)
    (folder / "overrides.csv").write_text(text)
    return run(folder, TABLES, overrides=[{"path": "overrides.csv", **settings}])


@pytest.mark.parametrize("name", SAVED)
def test_a_file_gives_what_the_plan_would(tmp_path, name):
    save, place = SAVED[name]
    save(tmp_path / name)
    assert run(tmp_path / "plain", TABLES, overrides=IN_THE_PLAN)[0] == 0
    status, said = run(tmp_path, TABLES, overrides=[{"path": name}])
    assert status == 0, said
    for table in TABLES:
        expected = released(tmp_path / "plain/out", table)["units"].tolist()
        assert released(tmp_path / "out", table)["units"].tolist() == pytest.approx(expected)
    assert manifest(tmp_path / "out")["overrides"][0].endswith(f"to 80.5 (by sales: Trade fair; {name}, {place})")


@pytest.mark.parametrize(
    "row, words",
    [
        ("skus,007,,5,,,,", ["overrides.csv, line 5: there is no table skus. Did you mean `sku`?"]),
        (",007,,5,,,,", ["overrides.csv, line 5: table: this is required"]),
        ("sku,007,,,,,,", ["overrides.csv, line 5: give either `total`"]),
        ("sku,007,,5,2,,,", ["overrides.csv, line 5: give either `total`"]),
        ("sku,007,,,-1,,,", ["overrides.csv, line 5: scale"]),
        ("sku,007,,,10%,,,", ["overrides.csv", "10% on line 5"]),
        ("sku,008,,5,,,,", ["overrides.csv, line 5", "sku has no `sku` 008"]),
        ("group,007,,5,,,,", ["group has no dimension `sku`, which `overrides.csv` names"]),
    ],
)
def test_a_mistake_names_its_file_and_line(tmp_path, row, words):
    status, said = with_file(tmp_path, f"{CLEAN}{row}\n")
    assert status == 2 and all(word in said for word in words), said


def test_a_file_may_be_empty_but_not_absent_or_too_long(tmp_path, monkeypatch):
    assert with_file(tmp_path, "table,total\n")[0] == 0
    assert manifest(tmp_path / "out")["overrides"] == []
    assert "has no column `table`" in with_file(tmp_path, "sku,total\nyoyo,5\n")[1]
    assert "gone.csv is missing" in run(tmp_path, TABLES, overrides=[{"path": "gone.csv"}])[1]
    monkeypatch.setattr(limits, "OVERRIDES_IN_A_FILE", 2)
    assert "has 3 overrides; the limit is 2" in with_file(tmp_path, CLEAN)[1]


def test_the_settings_of_any_file_apply(tmp_path):
    text = "Tabelle,sku,total,status,note\nsku,yoyo,50,agreed,x\nsku,007,1,draft,y\n"
    settings = {"rename": {"Tabelle": "table"}, "only": {"status": "agreed"}, "ignore": ["note", "status"]}
    status, said = with_file(tmp_path, text, **settings)
    assert status == 0, said
    assert manifest(tmp_path / "out")["overrides"] == ["override of sku (sku=yoyo) to 50 (overrides.csv, line 2)"]


def test_an_edited_file_makes_a_new_release_and_diff_names_only_what_changed(tmp_path):
    with_file(tmp_path, CLEAN)
    header, _, *rest = CLEAN.splitlines()
    with_file(tmp_path, "\n".join([header, *rest]))
    said = cli("diff", tmp_path / "out/previous", tmp_path / "out")[1]
    [change] = [line for line in said.splitlines() if "plan:" in line]
    assert "without the override of group" in change


def test_a_backtest_takes_only_the_rows_that_are_dated_for_its_snapshot(tmp_path):
    (tmp_path / "o.csv").write_text("table,total,from,to\nsku,1,,\nsku,2,01/03/2027,15/03/2027\nsku,3,16/03/2027,\n")
    plan = load_plan(write_plan(tmp_path, TABLES, overrides=[{"path": "o.csv"}]))
    for day, totals in {1: [2], 15: [2], 22: [3]}.items():
        assert [override.total for override in as_of(plan, dt.date(2027, 3, day)).overrides] == totals
    assert as_of(plan, dt.date(2027, 1, 4)).listed_overrides == []


def test_a_planners_request_cannot_name_a_file(tmp_path):
    plan = load_plan(write_plan(tmp_path, TABLES, overrides=[{"path": "o.csv"}]))
    assert len(changed_plan(plan, {"overrides": IN_THE_PLAN}).listed_overrides) == 4
    with pytest.raises(Refused, match="Only the plan itself"):
        changed_plan(plan, {"overrides": [{"path": str(tmp_path / "sku.csv")}]})


def test_the_stages_keep_the_file_as_it_was_when_the_run_opened(tmp_path):
    (tmp_path / "o.csv").write_text(CLEAN)
    plan = write_plan(tmp_path, TABLES, overrides=[{"path": "o.csv"}])
    [folder] = cli("start", plan, "--out", tmp_path / "out")[1].splitlines()
    (tmp_path / "o.csv").unlink()
    for stage in ("pull", "constraints", "solve", "validate", "publish"):
        assert cli(stage, folder)[0] == 0
    assert len(manifest(tmp_path / "out")["overrides"]) == 3
