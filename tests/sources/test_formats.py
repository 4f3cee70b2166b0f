"""Formats and column types as real tools write them, from delivery to release."""

import bz2
import datetime as dt
import gzip
import io
import lzma
import pickle
import tarfile
import uuid
from decimal import Decimal

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from reconciliation.limits import DEFAULT_LIMITS, Limits
from tests.sources.writers import xlsx, zipped
from tests.support import cli, manifest, released, write_plan

FINE = pa.table({"group": ["A", "A", "B"], "sku": ["a", "b", "c"], "units": [1.0, 2.0, 4.0]})
CSV = b"group,sku,units\nA,a,1\nA,b,2\nB,c,4\n"
COARSE = "group,units\nA,3.75\nB,5\n"
ANSWER = [1.25, 2.25, 4.5]


def reconciled(folder, name, content, coarse=COARSE, settings=None, limits=DEFAULT_LIMITS, **plan):
    """Return the fine table's units, or else all that the command printed."""
    (folder / name).write_bytes(content)
    settings = {"fine": {"path": name, **(settings or {})}}
    path = write_plan(folder, {"fine": "", "coarse": coarse}, settings, weighting="absolute", **plan)
    status, text = cli("run", path, "--out", folder / "out", limits=limits)
    assert status in (0, 2), text
    return text if status else pytest.approx(list(released(folder / "out", "fine")["units"]))


def saved(write, *arguments, **options):
    buffer = io.BytesIO()
    write(*arguments, buffer, **options)
    return buffer.getvalue()


def parquet(**columns):
    return saved(pq.write_table, pa.table(FINE.to_pydict() | columns))


def tar():
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        archive.addfile(tarfile.TarInfo("fine.csv"))
    return buffer.getvalue()


POLARS = pl.from_arrow(FINE).with_columns(pl.col("group").cast(pl.Categorical))
READ = {
    "fine.csv.zst": pa.compress(CSV[:20], "zstd", asbytes=True) + pa.compress(CSV[20:], "zstd", asbytes=True),
    "fine.csv.bz2": bz2.compress(CSV),
    "fine.csv.xz": lzma.compress(CSV),
    "fine.lz4": pa.compress(CSV, "lz4", asbytes=True),
    "fine.gz": gzip.compress(CSV),
    "fine": CSV.replace(b",", b"|"),
    "text.xls": CSV.decode().replace(",", "\t").encode("utf-16"),
    "fine.zip": zipped({"x/fine.csv": CSV, "__MACOSX/x/._fine.csv": b"\0", "README.txt": "Hello"}),
    "gzip.zip": zipped({"fine.csv.gz": gzip.compress(CSV)}),
    "book.zip": zipped({"fine.xlsx": xlsx([FINE.column_names, *zip(*FINE.to_pydict().values())])}),
    "fine.parquet.gz": gzip.compress(parquet()),
    "parquet.csv": parquet(),
    "fine.feather": saved(FINE.to_pandas().set_axis([7, 3, 9]).to_feather),
    "fine.arrow": saved(POLARS.write_ipc, compression="zstd"),
    "fine.arrows": saved(POLARS.write_ipc_stream),
    "delta.parquet": saved(pq.write_table, FINE, use_dictionary=False, column_encoding={"sku": "DELTA_BYTE_ARRAY"}),
    "half.parquet": parquet(sku=pa.array([1, 2, 3]).cast(pa.float16()), units=FINE["units"].cast(pa.float16())),
    "bands.parquet": saved(FINE.to_pandas().assign(sku=pd.interval_range(0, 3)).to_parquet),
}


@pytest.mark.parametrize("name", READ)
def test_each_format_gives_the_clean_files_release(tmp_path, name):
    assert reconciled(tmp_path, name, READ[name]) == ANSWER


@pytest.mark.parametrize("name", [name for name in READ if name not in ("fine", "text.xls")])
def test_a_file_that_was_cut_short_is_refused(tmp_path, name):
    assert "again" in reconciled(tmp_path, name, READ[name][:-8])


NOT_READ = {
    "fine.json": b'{"group": "A", "units": 1}\n',
    "page.xls": b"<html><table><tr><td>units",
    "fine.xml": b'<?xml version="1.0"?><Workbook>',
    "fine.orc": b"ORC\x11\x00\x00",
    "fine.avro": b"Obj\x01\x04",
    "fine": pickle.dumps(FINE),
    "fine.tar.gz": gzip.compress(tar()),
    "fine.docx": zipped({"[Content_Types].xml": "", "word/document.xml": ""}),
}


@pytest.mark.parametrize("name", NOT_READ)
def test_another_format_is_refused_with_those_that_are_read(tmp_path, name):
    assert "formats that are read are Parquet" in reconciled(tmp_path, name, NOT_READ[name])


@pytest.mark.parametrize("misleading_name", ["fine.parquet", "fine.dat"])
@pytest.mark.parametrize("name", NOT_READ)
def test_another_format_is_refused_under_any_name(tmp_path, name, misleading_name):
    assert isinstance(reconciled(tmp_path, misleading_name, NOT_READ[name]), str)


ARCHIVES = {
    "holds a.csv, b.csv": zipped({"a.csv": CSV, "b.csv": CSV}),
    "within archives": gzip.compress(gzip.compress(gzip.compress(CSV))),
}


@pytest.mark.parametrize("name", ["fine.parquet", "fine.dat"])
@pytest.mark.parametrize("cause", ARCHIVES)
def test_an_archive_must_hold_one_table(tmp_path, cause, name):
    assert cause in reconciled(tmp_path, name, ARCHIVES[cause])


@pytest.mark.parametrize("pack", [bz2.compress, lambda rows: zipped({"a": rows}), pa.Codec("zstd").compress])
def test_every_archive_has_the_limit_on_its_unpacked_size(tmp_path, pack):
    content = pack(CSV + b"A,a,1\n" * 100_000)
    assert "unpacks to more than" in reconciled(tmp_path, "fine", content, limits=Limits(unpacked_free_bytes=2**16))


IDS = [uuid.UUID(int=number << 100) for number in (1, 1, 2)]
KEYS = {
    "floats": (pa.array([4006381333931.0, 4006381333931.0, 12.0]), "4006381333931", "12"),
    "floats as text": (pa.array(["7.0", "7.0", "12.0"]), "7", "12"),
    "decimals": (pa.array(map(Decimal, ["8.5", "8.5", "12"]), pa.decimal128(18, 3)), "8.5", "12"),
    "whole numbers": (pa.array([4006381333931, 4006381333931, 12]), "4006381333931.0", "12.0"),
    "uuids": (pa.array([key.bytes for key in IDS], pa.uuid()), IDS[0], IDS[2]),
    "bare uuids": (pa.array([key.bytes for key in IDS], pa.binary(16)), IDS[0], IDS[2]),
}


@pytest.mark.parametrize("kind", KEYS)
def test_a_key_matches_its_text_in_ties_and_lookups(tmp_path, kind):
    keys, first, second = KEYS[kind]
    assert reconciled(tmp_path, "a.parquet", parquet(group=keys), f"group,units\n{first},3.75\n{second},5\n") == ANSWER
    (tmp_path / "catalog.csv").write_text(f"code,group\n{first},A\n{second},B\n")
    content = saved(pq.write_table, FINE.drop_columns("group").append_column("code", keys))
    assert reconciled(tmp_path, "b.parquet", content, lookups=[{"path": "catalog.csv", "key": "code"}]) == ANSWER


def test_numbers_that_a_table_tells_apart_stay_apart(tmp_path):
    assert (
        reconciled(tmp_path, "a.parquet", parquet(group=["1.1", "1.1", "1.10"]), "group,units\n1.10,5\n1.1,3.75\n")
        == ANSWER
    )


def test_duckdbs_second_version_of_parquet(tmp_path):
    duckdb.from_arrow(FINE).query("fine", f"COPY fine TO '{tmp_path}/duck' (FORMAT parquet, PARQUET_VERSION v2)")
    assert reconciled(tmp_path, "fine.parquet", (tmp_path / "duck").read_bytes()) == ANSWER


def timed(name, column, **options):
    return saved(pq.write_table, FINE.drop_columns("group").append_column(name, column), **options)


@pytest.mark.parametrize(
    ("grain", "frequency", "labels"),
    [
        ("date", "D", ["2027-03-01", "2027-03-02"]),
        ("week", "W", ["2027-W09", "2027-W10"]),
        ("month", "M", ["2027-03", "2027-04"]),
        ("quarter", "Q", ["2027-Q1", "2027-Q2"]),
        ("quarter", "Q-JAN", ["FY2028 Q1", "FY2028 Q2"]),
        ("year", "Y", ["2027.0", "2028.0"]),
    ],
)
def test_pandas_periods_are_their_periods(tmp_path, grain, frequency, labels):
    column = pa.array(pd.period_range("2027-03-01", periods=2, freq=frequency)[[0, 0, 1]])
    coarse = "{},units\n{},3.75\n{},5\n".format(grain, *labels)
    assert reconciled(tmp_path, "fine.parquet", timed(grain, column), coarse) == ANSWER


DAYS = "date,units\n2027-03-01,3.75\n2027-03-02,5\n"
SPARK = {"use_deprecated_int96_timestamps": True, "store_schema": False}


def moments(*start):
    return pa.array([dt.datetime(*start) + dt.timedelta(days) for days in (0, 0, 1)])


@pytest.mark.parametrize(
    ("start", "zone", "options"),
    [
        ((2027, 2, 28, 23), "Europe/Berlin", SPARK),
        ((2027, 2, 28, 23, 30), "Europe/Berlin", SPARK),
        ((2027, 3, 1, 0), None, SPARK),
        ((2027, 3, 1, 0), "America/Chicago", SPARK),
        ((2027, 2, 28, 23), "Europe/Berlin", {}),  # every time is midnight there, if it is UTC
        ((2027, 3, 1, 23, 30), "Europe/Berlin", {"use_deprecated_int96_timestamps": True}),  # Arrow's are local
    ],
)
def test_instants_fall_on_their_local_day(tmp_path, start, zone, options):
    assert (
        reconciled(tmp_path, "a.parquet", timed("date", moments(*start), **options), DAYS, time={"zone": zone})
        == ANSWER
    )


def test_sparks_instants_need_a_zone(tmp_path):
    assert "zone: Europe/Berlin" in reconciled(
        tmp_path, "a.parquet", timed("date", moments(2027, 2, 28, 23), **SPARK), DAYS
    )


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("Comment", ["ask buying", "", "ok"]),
        ("Bemerkung", [None, None, None]),
        ("Why", [None, "Promo moved to May", None]),
    ],
)
def test_comments_are_carried_along(tmp_path, name, cells):
    assert reconciled(tmp_path, "fine.parquet", parquet(**{name: cells})) == ANSWER
    assert list(released(tmp_path / "out", "fine")[name].fillna("")) == [cell or "" for cell in cells]
    assert any("holds comments" in note for note in manifest(tmp_path / "out")["notes"])


@pytest.mark.parametrize("cells", [["Home and Garden", None, None], [None, "North", None]])
def test_labels_with_gaps_are_no_comments(tmp_path, cells):
    assert "with an empty `region`" in reconciled(tmp_path, "fine.parquet", parquet(region=cells))


def test_text_that_turns_to_delta_encoding_in_a_later_row_group(tmp_path):
    rows = "SELECT 'A' AS \"group\", 's' || if(i < 300000, i % 3, i) AS sku, i AS line"
    rows += ", 1.0::double AS units FROM range(500000) t(i)"
    duckdb.sql(f"COPY ({rows}) TO '{tmp_path}/duck' (FORMAT parquet, PARQUET_VERSION v2, ROW_GROUP_SIZE 100000)")
    footer = pq.read_metadata(tmp_path / "duck")
    assert ["DELTA" in str(footer.row_group(number).column(1).encodings) for number in (0, 4)] == [False, True]
    assert (
        reconciled(tmp_path, "a.parquet", (tmp_path / "duck").read_bytes(), "group,units\nA,500000\n") == [1] * 500_000
    )
