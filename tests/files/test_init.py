import datetime as dt

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from reconciliation.cli.drafting import draft_plan
from reconciliation.errors import Refused
from reconciliation.plan import load_plan
from tests.files.reading import workbook


def planned(folder, files, given=None):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, dict):
            pq.write_table(pa.table(content), folder / name)
        else:
            (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    path = folder / "plans" / "plan.yaml"
    path.parent.mkdir(exist_ok=True)
    text = draft_plan([str(folder / name) for name in given or files], str(path))
    assert str(folder) not in text
    path.write_text(text)
    return load_plan(path)


def test_values_wide_tables_catalogs_and_renames_are_guessed(tmp_path):
    months = [dt.date(2027, 1, 1), dt.date(2027, 2, 1)]
    plan = planned(
        tmp_path,
        {
            "sku.parquet": {"units": [1.5, 2.0], "sku": [7, 8], "month": ["2027-01", "2027-02"], "rank": [1, 2]},
            "groups.csv": "Forecast\n\ngroup;month;Qty\nToys;2027-01;1,5\nPool;2027-02;2\n",
            "finance.xlsx": workbook([["product group", *months, "Total"], ["Toys", 1, 2, 3], ["Pool", 3, 4, 7]]),
            "items.csv": "group,sku\nToys,7\nToys,8\nPool,9\n",
            "actuals.csv": "sku,month,units\n7,2026-12,3\n",
        },
    )
    assert (plan.value, list(plan.tables)) == ("units", ["sku", "groups", "finance"])
    assert plan.tables["sku"].path == str(tmp_path / "sku.parquet")
    assert plan.tables["groups"].value == "Qty"
    assert (plan.tables["finance"].wide, plan.tables["finance"].rename) == ("month", {"product group": "group"})
    assert [(lookup.key, lookup.path) for lookup in plan.lookups] == [("sku", str(tmp_path / "items.csv"))]
    assert plan.actuals.path == str(tmp_path / "actuals.csv")


def test_folders_of_snapshots_tables_and_parts(tmp_path):
    files = {
        f"data/{date}/{name}": content
        for date in ("2027-01-04", "2027-01-11")
        for name, content in {
            "sku/group=Toys/part.parquet": {"sku": ["a"], "units": [1.0]},
            "store/part-0.csv": "store,units\n1,2\n",
            "store/part-1.csv": "store,units\n2,2\n",
            "store/_SUCCESS": "",
            "group.csv": "group,units\nToys,3\n",
        }.items()
    }
    plan = planned(tmp_path, files, ["data"])
    paths = {name: table.path.removeprefix(f"{tmp_path}/data/") for name, table in plan.tables.items()}
    assert paths == {"group": "{snapshot}/group.csv", "sku": "{snapshot}/sku", "store": "{snapshot}/store"}


@pytest.mark.parametrize("odd", ["null", "a: b #c", "{x}, [y]", 'it\'s "q" \\', "- é\u2028*", "007", "two\nlines 😀"])
def test_any_name_survives_yaml(tmp_path, odd):
    files = {f"{odd}.parquet": {"g": ["a"], odd: [1.5]}, f"b/{odd}.parquet": {odd + "x": ["a"], odd: [1.5]}}
    plan = planned(tmp_path, files)
    assert plan.value == odd
    assert [table.path for table in plan.tables.values()] == [str(tmp_path / name) for name in files]


def test_what_is_no_table_is_refused(tmp_path):
    with pytest.raises(Refused, match="(?s)no tables at .*absent.*cannot be read as Parquet"):
        planned(tmp_path, {"notes.pdf": "text"}, ["absent", "notes.pdf"])
    with pytest.raises(Refused, match="has a column of forecasts"):
        planned(tmp_path, {"items.csv": "sku,group\na,Toys\n"})
