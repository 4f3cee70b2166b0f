"""A part holds the same table whether its columns were copied as bytes or encoded again."""

import datetime as dt
import gc
from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import yaml

from reconciliation.output import write
from reconciliation.output.splicing import CannotCopy, Splicer
from tests.support import cli, current, manifest

ROWS = 15_000


def sku_table(rows=ROWS):
    number = np.arange(rows)
    sometimes = number % 7 == 0
    return pa.table(
        {
            "group": pa.array(["Toys", "Gärten", "合"]).take(number % 3),
            "units": np.random.default_rng(0).lognormal(size=rows).astype(np.float32),
            "sku": number,
            "store": pa.array(["north", "south"]).take(number // 3 % 2).dictionary_encode(),
            "size": (number % 5).astype(np.uint8),
            "note": pa.array([f"line {row}" for row in number], pa.large_string(), mask=sometimes),
            "launch": pa.array([dt.date(2026, 1, 1 + row % 28) for row in number], mask=sometimes),
            "saved": pa.array(number * 1000, pa.timestamp("ms", "Europe/Berlin")),
            "price": pa.array([Decimal(int(row)) / 100 for row in number], pa.decimal128(12, 2)),
            "new": sometimes,
        }
    )


def deliver(folder, files, sku=None, **plan):
    """`files` are the SKU table's, each with its options for pyarrow."""
    (folder / "sku").mkdir(parents=True)
    for number, (table, options) in enumerate(files):
        pq.write_table(table, folder / f"sku/{number:02}.parquet", **options)
    (folder / "group.csv").write_text("group,units\nToys,9000\nGärten,4000\n合,100\n")
    ignored = [name for name in files[0][0].column_names if name not in ("group", "sku", "store", "size", "units")]
    tables = {"sku": {"path": "sku", "ignore": ignored, **(sku or {})}, "group": {"path": "group.csv"}}
    (folder / "plan.yaml").write_text(yaml.safe_dump({"tables": tables, **plan}))
    return folder / "plan.yaml"


def cannot_copy(*_):
    raise CannotCopy


def written_both_ways(plan, monkeypatch):
    """The SKU table, and whether all of it was copied."""
    encoded, encode, tables = [], write._encode, []
    monkeypatch.setattr(write, "_encode", lambda *given: encoded.append(given[1].table) or encode(*given))
    assert cli("run", plan, "--out", plan.parent / "usual")[0] == 0
    was_copied = "sku" not in encoded
    monkeypatch.setattr(write, "_splice", cannot_copy)
    assert cli("run", plan, "--out", plan.parent / "encoded")[0] == 0
    for out in ("usual", "encoded"):
        parts = sorted((current(plan.parent / out) / "tables/sku").iterdir())
        tables.append(pa.concat_tables(pq.read_table(part, page_checksum_verification=True) for part in parts))
    assert tables[0].schema == tables[1].schema
    assert tables[0].to_pydict() == tables[1].to_pydict()
    return tables[0], was_copied


@pytest.mark.parametrize(
    ("options", "is_copied"),
    [
        ({}, True),
        ({"compression": "zstd", "data_page_version": "2.0", "write_page_checksum": True}, True),
        ({"compression": "gzip", "row_group_size": 5000, "data_page_size": 999, "write_page_index": True}, True),
        ({"compression": "none", "use_dictionary": False, "column_encoding": {"sku": "DELTA_BINARY_PACKED"}}, False),
        ({"dictionary_pagesize_limit": 512, "write_batch_size": 100}, True),
        ({"compression": "brotli"}, False),
        ({"row_group_size": 400}, True),
        ({"store_decimal_as_integer": True}, False),
    ],
)
def test_every_column_comes_through(tmp_path, monkeypatch, options, is_copied):
    given = sku_table()
    found, was_copied = written_both_ways(deliver(tmp_path, [(given, options)]), monkeypatch)
    assert was_copied == is_copied
    assert found.column_names == [*given.column_names, "units_base"]
    assert found["units_base"].equals(given["units"])
    assert found.drop_columns(["units", "units_base"]).to_pydict() == given.drop_columns("units").to_pydict()
    assert found["saved"].type == given["saved"].type


@pytest.mark.parametrize("output", [{}, {"base": False, "dtype": "float32"}])
def test_many_files_with_many_columns_in_any_order(tmp_path, monkeypatch, output):
    given = sku_table(17 * 4200)
    for number in range(8):
        given = given.append_column(f"extra {number}", given["size"])
    files = [given.slice(start, 4200) for start in range(0, len(given), 4200)]
    files[3] = files[3].select(given.column_names[::-1])
    found, was_copied = written_both_ways(deliver(tmp_path, [(file, {}) for file in files], output=output), monkeypatch)
    assert was_copied
    assert found["sku"].equals(given["sku"]) and found["note"].equals(given["note"])


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table.set_column(2, "sku", table["sku"].cast(pa.int32())),
        lambda table: table.cast(table.schema.set(2, pa.field("sku", pa.int64(), nullable=False))),
        lambda table: table.drop_columns("note"),
    ],
)
def test_files_that_store_a_column_differently_are_encoded(tmp_path, monkeypatch, change):
    given = sku_table()
    plan = deliver(tmp_path, [(given[:7000], {}), (change(given[7000:]), {})])
    found, was_copied = written_both_ways(plan, monkeypatch)
    assert not was_copied
    assert found["sku"].equals(given["sku"])


def test_excluded_rows_stay_out(tmp_path, monkeypatch):
    plan = deliver(tmp_path, [(sku_table(), {})], {"exclude": {"store": ["south"]}})
    found, _ = written_both_ways(plan, monkeypatch)
    assert found["store"].to_pylist() == ["north"] * (ROWS // 2)


@pytest.mark.parametrize("has_room", [True, False])
def test_many_small_files_are_compacted_and_give_the_same_table(tmp_path, monkeypatch, has_room):
    given, settings = sku_table().append_column("tags", [[[1, 2]] * ROWS]), {"exclude": {"store": ["south"]}}
    whole = deliver(tmp_path / "whole", [(given, {})], settings)
    files = [(given.slice(start, 150), {}) for start in range(0, ROWS, 150)]
    files[5] = files[5][0].set_column(2, "sku", files[5][0]["sku"].cast(pa.int32())), {}
    pieces = deliver(tmp_path / "pieces", files, settings)
    started = Path(cli("start", pieces, "--out", pieces.parent / "out")[1].strip())
    with monkeypatch.context() as while_pulling:
        if not has_room:
            while_pulling.setattr("reconciliation.storage.folder.Folder.free_bytes", lambda _: 10)
        assert cli("pull", started)[0] == 0
    assert len(list(started.glob("parsed/sku/*"))) == has_room
    assert [cli("run", plan, "--out", plan.parent / "out")[0] for plan in (whole, pieces)] == [0, 0]
    expected, found = (pq.read_table(current(plan.parent / "out") / "tables/sku") for plan in (whole, pieces))
    assert found.schema == expected.schema
    assert found.drop_columns("units").to_pydict() == expected.drop_columns("units").to_pydict()
    assert found["units"].to_numpy() == pytest.approx(expected["units"].to_numpy(), rel=1e-12)
    assert len(manifest(pieces.parent / "out")["inputs"]["sku"]) == 100


def test_a_damaged_column_is_not_passed_on_though_it_is_ignored(tmp_path):
    plan, file = deliver(tmp_path, [(sku_table(), {"write_page_checksum": True})]), tmp_path / "sku/00.parquet"
    with file.open("r+b") as stream:
        stream.seek(pq.read_metadata(file).row_group(0).column(5).data_page_offset + 200)
        stream.write(bytes(range(50)))
    status, said = cli("run", plan, "--out", tmp_path / "out")
    assert (status, "00.parquet is not a whole, readable Parquet file" in said) == (2, True)


def test_values_are_cut_to_the_row_groups_and_must_match_them(tmp_path):
    labels, values = np.arange(300_000), np.random.default_rng(0).random(300_000)
    pq.write_table(pa.table({"sku": labels}), tmp_path / "in.parquet", row_group_size=200_000)
    schema = pa.schema([("units", pa.float64(), False), ("sku", pa.int64())])

    def spliced(values):
        sink = pa.BufferOutputStream()
        splicer = Splicer(sink.write, schema, 0, [[half] for half in np.array_split(values, 2)])
        with pa.OSFile(str(tmp_path / "in.parquet")) as stream:
            splicer.add(stream, [0, 1], ["sku"])
        splicer.finish()
        return pq.read_table(sink.getvalue())

    assert spliced(values).equals(pa.table([values, labels], schema=schema))
    with pytest.raises(ValueError, match="more values than rows"):
        spliced(np.append(values, 1))
    with pytest.raises(ValueError, match="fewer values than rows"):
        spliced(values[1:])


def test_no_footer_waits_for_the_garbage_collector(tmp_path):
    """The command seldom collects, so a thousand files' footers would pile up."""
    plan = deliver(tmp_path, [(sku_table(2**16), {})])
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        assert cli("run", plan, "--out", tmp_path / "out")[0] == 0
        gc.collect()
        assert pq.FileMetaData not in set(map(type, gc.garbage))
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
