"""Files as Spark, Databricks and Delta write them, and releases as other programs read them."""

import datetime as dt
import gzip
import json
import lzma
from decimal import Decimal

import deltalake
import duckdb
import fastparquet
import numpy as np
import openpyxl
import pandas as pd
import polars
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from reconciliation.errors import Refused
from reconciliation.plan import load_plan
from reconciliation.sources.delivery import snapshot_dates
from reconciliation.storage import locate
from tests.sources.reading import converted, read, workbook
from tests.support import cli, current, manifest, released, run, write_plan

LONG = 123456789012345678


def run_on(folder, path="sku", **settings):
    plan = write_plan(folder, {"sku": "", "total": "units\n90\n"}, {"sku": {"path": path, **settings}})
    return cli("run", plan, "--out", folder / "out")


def write(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path)


def parts(folder):
    return sorted((current(folder / "out") / "tables/sku").iterdir())


@pytest.mark.parametrize("name", ["sku.parquet", "sku.parquet.gz"])
def test_a_far_timestamp_of_spark_stays_what_it_is(tmp_path, name):
    never = dt.datetime(9999, 12, 31)
    table = pa.table({"sku": ["a"], "valid_to": pa.array([never], pa.timestamp("us")), "units": [90.0]})
    pq.write_table(table, tmp_path / "sku.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    (tmp_path / "sku.parquet.gz").write_bytes(gzip.compress((tmp_path / "sku.parquet").read_bytes()))
    assert run_on(tmp_path, name, ignore="valid_to")[0] == 0
    assert pq.read_table(parts(tmp_path)[0])["valid_to"][0].as_py().replace(tzinfo=None) == never


@pytest.mark.parametrize("encoding", ["PLAIN", "DELTA_BINARY_PACKED"])
@pytest.mark.parametrize("more_files", [0, 70])
def test_other_readers_get_the_same_release(tmp_path, encoding, more_files):
    ids = np.random.default_rng(0).integers(0, 2**60, 355)
    days = pd.to_datetime(["2027-03-01"] * len(ids)).as_unit("ns")
    given = pa.table({"sku": ids, "store": (ids % 2**31).astype(np.int32), "date": days, "units": ids % 3})
    (tmp_path / "sku").mkdir()
    step = len(given) // (1 + more_files)
    for start in range(0, len(given), step):
        encodings = dict.fromkeys(given.column_names, encoding)
        pq.write_table(
            given[start : start + step],
            tmp_path / f"sku/{start:03}.parquet",
            use_dictionary=False,
            column_encoding=encodings,
        )
    assert run_on(tmp_path)[0] == 0
    [path] = map(str, parts(tmp_path))
    assert pq.read_schema(path).field("date").type == pa.timestamp("us")  # Spark reads no nanoseconds
    ours = pq.read_table(path).to_pydict()
    assert ours["sku"] == ids.tolist()
    assert duckdb.read_parquet(path).df().to_dict("list") == ours
    assert polars.read_parquet(path).to_dict(as_series=False) == ours
    assert fastparquet.ParquetFile(path).to_pandas().to_dict("list") == ours


def test_a_plan_may_still_spell_a_time_to_the_nanosecond(tmp_path):
    write(tmp_path / "sku/0.parquet", date=pd.date_range("2027-03-01", periods=2, unit="ns"), units=[90.0, 5.0])
    assert run_on(tmp_path, exclude={"date": "2027-03-02 00:00:00.000000000"})[0] == 0
    assert released(tmp_path / "out", "sku")["units"].tolist() == [90]


@pytest.mark.parametrize(
    ("other", "label"),
    [
        (pa.array([Decimal(LONG + 1)], pa.decimal128(20)), str(LONG + 1)),
        (pa.array([2**63 + 1], pa.uint64()), str(2**63 + 1)),
        (pa.array([7.0]), "7"),
    ],
)
def test_long_ids_are_not_rounded_where_files_differ_in_type(tmp_path, other, label):
    write(tmp_path / "sku/0.parquet", sku=[LONG], units=[40])
    write(tmp_path / "sku/1.parquet", sku=other, units=[50.5])
    assert run_on(tmp_path)[0] == 0
    assert cli("export", tmp_path / "out", "sku", "--out", tmp_path / "sku.xlsx")[0] == 0
    assert [row[0] for row in openpyxl.load_workbook(tmp_path / "sku.xlsx").active.values][1:] == [str(LONG), label]


@pytest.mark.parametrize(
    ("rows", "labels"),
    [
        (r'"12\" thin",1' + '\n"b",2', ['12" thin', "b"]),
        (r'"12\"",1' + "\n" + r'"\"A\", \\ b",2', ['12"', '"A", \\ b']),
        (r'"12\", wide",1' + "\n" + r'"\"x\"",2', ['12", wide', '"x"']),
        (r'"C:\temp\",1' + "\n" + r'"a\""b\\",2', ["C:\\temp\\", 'a\\"b\\\\']),
    ],
)
def test_a_backslash_escapes_a_quote_only_where_nothing_else_reads(tmp_path, rows, labels):
    assert read(tmp_path, f"sku,units\n{rows}\n") == {"sku": labels, "units": [1, 2]}


WHOLE = b"sku,units\nkite,300\n"


@pytest.mark.parametrize(
    "content",
    [
        WHOLE + b"yoyo,1\0",
        WHOLE + bytes(9),
        WHOLE + bytes(2**21),
        gzip.compress(WHOLE) + bytes(40),
        lzma.compress(WHOLE) + bytes(40),
    ],
    ids=range(5),
)
def test_a_tail_of_zeros_is_refused(tmp_path, content):
    with pytest.raises(Refused, match="ends in zero bytes"):
        read(tmp_path, content)
    assert read(tmp_path, WHOLE + b"\0") == read(tmp_path, gzip.compress(WHOLE) + gzip.compress(b""))


def test_hidden_rows_count_with_a_note(tmp_path):
    def hide(book):
        for line in (3, 9):
            book.active.row_dimensions[line].hidden = True

    table, notes = converted(tmp_path, workbook([["sku", "units"], ["a", 1], ["b", 2]], hide), "a.xlsx")
    assert len(table) == 2 and len(notes) == 1 and "read 1 hidden row too (3)" in notes[0]


def test_codes_that_differ_only_as_text_are_two_things(tmp_path):
    (tmp_path / "catalog.csv").write_text("sku,group\n1.1,Toys\n2.5,Pool\n")
    plan = {"lookups": [{"path": "catalog.csv", "key": "sku"}]}
    groups = "group,units\nToys,1\nPool,1\n"
    status, text = run(tmp_path, {"sku": "sku,units\n1.10,1\n2.5,1\n", "groups": groups}, **plan)
    assert status == 2 and "sku=1.10" in text
    assert run(tmp_path, {"sku": "sku,units\n1.10,1\n2.50,1\n", "groups": groups}, **plan)[0] == 0
    assert run(tmp_path, {"sku": "sku,units\n1.10,1\n2.5,1\n", "other": "sku,units\n1.1,1\n2.5,1\n"})[0] == 2


def commit(table, version, *added):
    lines = []
    for path, labels in added:
        add = {"path": path, "partitionValues": labels, "size": (table / path).stat().st_size}
        lines.append(json.dumps({"add": add | {"modificationTime": 0, "dataChange": True}}))
    (table / f"_delta_log/{version:020}.json").write_text("\n".join(lines))


def test_the_columns_of_a_delta_table_are_those_of_its_log(tmp_path):
    table = tmp_path / "sku"
    deltalake.write_deltalake(table, pa.table({"sku": ["a"], "units": [45.0]}))
    deltalake.write_deltalake(
        table, pa.table({"sku": ["b"], "units": [45.0], "cap": [5.0]}), mode="append", schema_mode="merge"
    )
    write(table / "more.parquet", sku=["c"], units=[0.0], _change_type=["insert"])
    commit(table, 2, ("more.parquet", {}))
    assert run_on(tmp_path, upper="cap")[0] == 0
    found = released(tmp_path / "out", "sku").set_index("sku")
    assert list(found) == ["units", "cap", "units_base"] and found["units"]["b"] == 5 and found["units"]["a"] > 45


def test_the_partitions_of_a_delta_table_are_those_of_its_log(tmp_path):
    table = tmp_path / "sku"
    deltalake.write_deltalake(
        table, pa.table({"run": ["2027-03-01"], "sku": ["a"], "units": [40.0]}), partition_by="run"
    )
    for name, units in (("Xy/b", 50.0), ("Zz/c", 90.0)):
        write(table / f"{name}.parquet", sku=[name[-1]], units=[units])
    commit(table, 1, ("Xy/b.parquet", {"run": "2027-03-01"}), ("Zz/c.parquet", {"run": "2027-03-08"}))
    for path, skus in (("sku/run=2027-03-01", ["a", "b"]), ("sku/run={snapshot}", ["c"])):
        assert run_on(tmp_path, path)[0] == 0
        assert sorted(released(tmp_path / "out", "sku")["sku"]) == skus
    assert list(map(str, snapshot_dates(load_plan(tmp_path / "plan.yaml")))) == ["2027-03-01", "2027-03-08"]


def test_only_the_parts_that_databricks_committed_count(tmp_path):
    names = {"a": "part-0-tid-1-x-1-c000", "retried": "part-0-tid-1-x-2-c000", "aborted": "part-0-tid-2-y-1-c000"}
    for sku, name in names.items():
        write(tmp_path / f"sku/{name}.parquet", sku=[sku], units=[90.0])
    for number in (1, 2):
        (tmp_path / f"sku/_started_{number}").touch()
    assert "only parts that Spark has not committed" in run_on(tmp_path)[1]
    (tmp_path / "sku/_committed_1").write_text(json.dumps({"added": [f"{names['a']}.parquet"], "removed": []}))
    assert run_on(tmp_path)[0] == 0 and released(tmp_path / "out", "sku")["sku"].tolist() == ["a"]
    assert any("which Spark has not committed" in note for note in manifest(tmp_path / "out")["notes"])


@pytest.mark.parametrize("path", ["sku", "sku/run=1"])
def test_only_the_parts_in_the_log_of_a_stream_count(tmp_path, path):
    for sku in "abc":
        write(tmp_path / f"sku/run=1/part-{sku}.parquet", sku=[sku], units=[45.0])
    (tmp_path / "sku/_spark_metadata").mkdir()
    for batch, sku in (("8", "gone"), ("9.compact", "a"), ("10", "b")):
        line = json.dumps({"path": f"s3a://elsewhere/run=1/part-{sku}.parquet", "action": "add"})
        (tmp_path / "sku/_spark_metadata" / batch).write_text(f"v1\n{line}")
    assert run_on(tmp_path, path)[0] == 0 and released(tmp_path / "out", "sku")["sku"].tolist() == ["a", "b"]
    (tmp_path / "sku/run=1/part-b.parquet").unlink()
    assert "lacks part-b.parquet, which its _spark_metadata lists" in run_on(tmp_path)[1]


@pytest.mark.parametrize(
    "address", ["gs://bucket/out", "abfss://a@b/out", "S3://bucket/out", "s3:/bucket", "dbfs:/out"]
)
def test_an_address_of_other_storage_is_no_local_folder(tmp_path, monkeypatch, address):
    monkeypatch.chdir(tmp_path)
    plan = write_plan(tmp_path / "in", {"sku": "units\n1\n", "total": "units\n1\n"})
    status, text = cli("run", plan, "--out", address)
    assert status == 2 and "neither a path nor an s3:// address" in text
    assert [path.name for path in tmp_path.iterdir()] == ["in"]
    assert locate("runs/a:/b").url == str(tmp_path / "runs/a:/b")
