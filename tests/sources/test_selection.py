"""`only`, `stack` and lists of sheets, in tables, lookups and the actuals."""

import pandas as pd
import pytest

from tests.sources.reading import read, workbook
from tests.support import SMALL, cli, manifest, released, run, write_plan

LEVELS = "place,kind,units\nUS,mean,60\nOhio,mean,15\nUtah,mean,30\nUtah,p90,25\n"
TOTAL = "units\n60\n"
HELD = {"total": {"fixed": True}}
EXACT = {"weighting": "proportional", "epsilon": 0}


def units(folder, table):
    return released(folder / "out", table)["units"].round(6).tolist()


@pytest.mark.parametrize("as_parquet", [False, True])
def test_only_keeps_the_rows_that_have_a_label_in_every_column(tmp_path, as_parquet):
    (tmp_path / "levels.csv").write_text(LEVELS)
    rows = pd.read_csv(tmp_path / "levels.csv") if as_parquet else LEVELS
    settings = {
        "states": {"only": {"kind": "mean"}, "exclude": {"place": "US"}},
        "nation": {"only": {"Place": ["US"], "kind": ["mean"]}, "ignore": ["place"], "fixed": True},
    }
    assert run(tmp_path, {"states": rows, "nation": rows}, settings, SMALL, **EXACT)[0] == 0
    assert (units(tmp_path, "states"), units(tmp_path, "nation")) == ([20, 40], [60])
    assert not manifest(tmp_path / "out")["warnings"]


def test_only_can_pick_the_rows_without_a_label(tmp_path):
    rows = "store,units\n,60\na,10\nb,20\n"
    settings = {
        "stores": {"exclude": {"store": [""]}},
        "total": {"only": {"store": [""]}, "ignore": "store", "fixed": True},
    }
    assert run(tmp_path, {"stores": rows, "total": rows}, settings, **EXACT)[0] == 0
    assert units(tmp_path, "stores") == [20, 40]


@pytest.mark.parametrize(
    ("only", "status", "words"),
    [
        ({"place": ["Ohio", "utah"]}, 2, "Spell it so under `only`"),
        ({"place": ["Ohio", "Texas"]}, 0, "`only` names `place` Texas, which matches no row. It has US, Utah"),
        ({"place": "Texas"}, 2, "no usable rows. Deliver it again, or check its `only`"),
        ({"state": "Ohio"}, 2, "no column `state`, which `only` calls for"),
    ],
)
def test_a_mistake_under_only_is_named(tmp_path, only, status, words):
    found, text = run(tmp_path, {"states": LEVELS, "total": TOTAL}, {"states": {"only": only}})
    assert found == status and words in text


@pytest.mark.parametrize("spelling", ["State", "state.", "ｓｔａｔｅ"])
def test_rows_that_spell_a_kept_label_otherwise_are_not_lost_in_silence(tmp_path, spelling):
    tables = {"states": f"level,place,units\nstate,Ohio,5\n{spelling},Utah,1\n", "total": "units\n6\n"}
    settings = {"only": {"level": "state"}}
    assert f"as {spelling!r} in `level`, and those rows are left out" in run(tmp_path, tables, {"states": settings})[1]
    assert "Warnings" not in run(tmp_path, tables, {"states": settings | {"exclude": {"level": spelling}}})[1]


def test_a_level_that_keeps_its_label_is_told_to_ignore_it(tmp_path):
    settings = {"states": {"exclude": {"place": "US", "kind": "p90"}}, "nation": {"only": {"place": "US"}}}
    assert "set `ignore: [place]` for nation" in run(tmp_path, {"states": LEVELS, "nation": LEVELS}, settings)[1]


ZONES = {"zone": ["North", "South"]}
STACKED = {"sku": ["a", "a", "b"], "zone": ["North", "South", "South"], "units": [1.5, 2.0, 4.0]}


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("sku,North,South\na,1.5,2\nb,,4\n", "a.csv"),
        ("Zones\n\nsku;NORTH; south;Total\na;1,5;2;3,5\nb;;4;4\n", "a.csv"),
        (workbook([["sku", "North", "South"], ["a", 1.5, 2], ["b", None, 4]]), "a.xlsx"),
    ],
)
def test_stacked_columns_become_rows(tmp_path, content, name):
    assert read(tmp_path, content, name, stack=ZONES) == STACKED


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("sku,North,Suoth\na,1,2\n", "no column South, which `stack` lists. Did you mean `Suoth`?"),
        ("sku,North,South,East\na,1,2,3\n", "numbers in the column East, which `stack` does not list"),
        ("sku,zone,North,South\na,x,1,2\n", "`stack` would make another of that name"),
        ("sku,units\na,1\n", "none of the columns that `stack` lists"),
    ],
)
def test_no_column_is_lost_from_a_stack(tmp_path, content, words):
    status, text = run(tmp_path, {"sku": content, "total": TOTAL}, {"sku": {"stack": ZONES}})
    assert status == 2 and words in text


def test_parquet_lookups_and_actuals_are_stacked_and_filtered_too(tmp_path):
    (tmp_path / "prices.csv").write_text("sku,list,North,South\na,old,9,9\na,new,1,2\n")
    (tmp_path / "depots.csv").write_text("sku,North,South\na,Leeds,Bath\n")
    (tmp_path / "sales.csv").write_text("sku,date,kind,North,South\na,2027-03-01,sold,1,2\na,2027-03-01,lost,50,50\n")
    days = pd.DataFrame({"sku": "a", "date": pd.date_range("2027-03-02", periods=6), "North": 1, "S": 2.0})
    key = {"key": ["sku", "zone"], "stack": ZONES}
    status, text = run(
        tmp_path,
        {"days": days, "revenue": "depot,week,units\nLeeds,2027-03-01,5\nBath,2027-03-01,30\n"},
        {"days": {"stack": ZONES, "rename": {"S": "South"}, "fixed": True}},
        lookups=[
            {"path": "prices.csv", "value": "price", "only": {"list": "new"}, **key},
            {"path": "depots.csv", "value": "depot", **key},
        ],
        actuals={"path": "sales.csv", "stack": ZONES, "only": {"kind": "sold"}, "to_date": True},
        agree=[{"tables": ["days", "revenue"], "factor": {"days": "price"}}],
    )
    assert status == 0, text
    assert units(tmp_path, "revenue") == [7 * 1 * 1, 7 * 2 * 2] and not manifest(tmp_path / "out")["warnings"]


def test_a_misspelt_period_can_be_renamed(tmp_path):
    settings = {"sku": {"wide": "month", "rename": {"Fbe 27": "2027-02"}}}
    assert run(tmp_path, {"sku": "sku,2027-01,Fbe 27\na,1,2\n", "total": TOTAL}, settings)[0] == 0


def run_on_sheets(folder, sheets, **settings):
    (folder / "book.xlsx").write_bytes(workbook([["Read me"]], **sheets))
    plan = write_plan(folder, {"sku": "", "total": TOTAL}, HELD | {"sku": {"path": "book.xlsx", **settings}}, **EXACT)
    return cli("run", plan, "--out", folder / "out")


def test_listed_sheets_are_one_table_whatever_their_layout(tmp_path):
    sheets = {
        "A": [["sku", "units"], ["a", 10]],
        "B": [["Plan"], [], ["Units", "SKU"], [20, "b"]],
        "C": [["sku", "units"], ["c", 9]],
    }
    assert run_on_sheets(tmp_path, sheets, sheet=["A", "b"])[0] == 0
    assert units(tmp_path, "sku") == [20, 40] and len(manifest(tmp_path / "out")["inputs"]["sku"]) == 1
    assert "has no sheet D" in run_on_sheets(tmp_path, sheets, sheet=["A", "D"])[1]
    assert "lists a name twice" in run_on_sheets(tmp_path, sheets, sheet=["A", "a"])[1]
    years = {"2027": [["sku", "2027-12"], ["a", 10]], "2028": [["sku", "2028-01", "2028-02"], ["a", 5, 15]]}
    assert run_on_sheets(tmp_path, years, sheet=[2027, 2028], wide="month")[0] == 0
    assert units(tmp_path, "sku") == [20, 10, 30]


def test_the_titles_of_sheets_can_be_labels(tmp_path):
    sheets = {"North": [["sku", "units"], ["a", 20]], "South": [["sku", "units"], ["a", 30]]}
    assert "`rename: {sheet: region}`" in run_on_sheets(tmp_path, sheets, sheet=list(sheets))[1]
    assert run_on_sheets(tmp_path, sheets, sheet=list(sheets), rename={"sheet": "region"})[0] == 0
    assert released(tmp_path / "out", "sku")["region"].tolist() == ["North", "South"]
    assert not manifest(tmp_path / "out")["warnings"]


def test_a_list_of_sheets_reads_a_text_file_once(tmp_path):
    status, text = run(tmp_path, {"sku": "sku,units\na,60\n", "total": TOTAL}, {"sku": {"sheet": ["A", "B"]}})
    assert status == 0 and "it is not a workbook" in text and units(tmp_path, "sku") == [60]
