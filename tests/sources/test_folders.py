"""Folders that hold more than a table's rows: logs, manifests, markers and files that no longer count."""

import gzip
import json
import sys

import deltalake
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.sources.test_formats import ANSWER, COARSE, FINE
from tests.support import cli, released, write_plan

OLD = pa.table({"group": ["A"], "sku": ["old"], "units": [9.0]})
PARTS = [b"group|sku|units\nA|a|1\nA|b|2\n", b"group|sku|units\nB|c|4\n"]


def plan_for(folder, path="fine", **plan):
    return write_plan(
        folder / "plan", {"coarse": COARSE, "fine": ""}, {"fine": {"path": f"../{path}"}}, weighting="absolute", **plan
    )


def units(folder):
    return pytest.approx(list(released(folder / "out", "fine").sort_values("sku")["units"]))


def reconciled(folder, path="fine", **plan):
    status, text = cli("run", plan_for(folder, path, **plan), "--out", folder / "out")
    assert status in (0, 2), text
    return text if status else units(folder)


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def delta(folder, *tables, **options):
    for table in tables:
        deltalake.write_deltalake(folder / "fine", table, mode="overwrite", **options)
    return folder / "fine" / "_delta_log"


def commit(log, *actions):
    (log / f"{len(list(log.glob('*.json'))):020}.json").write_text("\n".join(map(json.dumps, actions)))


def action(log, kind):
    lines = (json.loads(line) for file in sorted(log.glob("*.json")) for line in file.read_text().splitlines())
    return [line[kind] for line in lines if kind in line][-1]


def protocol(feature):
    versions = {"minReaderVersion": 3, "minWriterVersion": 7}
    return {"protocol": versions | {"readerFeatures": [feature], "writerFeatures": [feature]}}


@pytest.mark.parametrize("partition_by", [None, ["group"], ["sku", "group"]])
def test_only_the_files_in_a_delta_log_count(tmp_path, partition_by):
    delta(tmp_path, OLD, FINE.set_column(1, "sku", pa.array(["a", "b 5%/é", "c"])), partition_by=partition_by)
    pq.write_table(OLD, tmp_path / "fine/never-committed.parquet")
    assert reconciled(tmp_path, delivery={"marker": "_SUCCESS"}) == ANSWER


def test_a_delta_checkpoint_stands_for_the_commits_before_it(tmp_path):
    log = delta(tmp_path, OLD, FINE[:2])
    deltalake.DeltaTable(log.parent).create_checkpoint()
    deltalake.write_deltalake(log.parent, FINE[2:], mode="append")
    (log / f"{0:020}.json").unlink()
    assert reconciled(tmp_path) == ANSWER


def test_a_partition_of_a_delta_table_can_be_a_snapshot(tmp_path):
    def dated(table, day):
        return table.append_column("run", pa.array([day] * len(table)))

    later = pa.concat_tables([dated(OLD, "2027-02-22"), dated(FINE, "2027-03-01")])
    delta(tmp_path, dated(OLD, "2027-03-01"), later, partition_by=["run"])
    assert reconciled(tmp_path, "fine/run={snapshot}") == ANSWER


def test_a_run_keeps_the_delta_version_that_it_began_with(tmp_path):
    delta(tmp_path, FINE)
    run = cli("start", plan_for(tmp_path), "--out", tmp_path / "out")[1].strip()
    delta(tmp_path, OLD)
    for stage in ("pull", "constraints", "solve", "validate", "publish"):
        assert cli(stage, run)[0] == 0
    assert units(tmp_path) == ANSWER


@pytest.mark.parametrize(
    ("storage", "place"), [("u", "ab^-aqEH.-t@S}K{vb[*k^"), ("i", "wi5b=000010000siXQKl0rr91000f55c8Xg0@@D72lkbi5=-{L")]
)
def test_deletion_vectors_are_refused_only_where_there_are_some(tmp_path, storage, place):
    commit(log := delta(tmp_path, FINE), protocol("deletionVectors"))
    assert reconciled(tmp_path) == ANSWER
    vector = {"storageType": storage, "pathOrInlineDv": place, "sizeInBytes": 40, "cardinality": 1}
    added = action(log, "add")
    commit(log, {"remove": {"path": added["path"], "dataChange": True}}, {"add": added | {"deletionVector": vector}})
    assert "deletion vectors" in reconciled(tmp_path)


def map_columns(log):
    metadata = action(log, "metaData")
    schema = json.loads(metadata["schemaString"])
    for number, field in enumerate(schema["fields"], 1):
        field["metadata"] = {"delta.columnMapping.id": number, "delta.columnMapping.physicalName": f"col-{number}"}
    mapped = {"schemaString": json.dumps(schema), "configuration": {"delta.columnMapping.mode": "name"}}
    commit(log, protocol("columnMapping"), {"metaData": metadata | mapped})


DELTA_FAULTS = {
    "column mapping": map_columns,
    "fromTheFuture": lambda log: commit(log, protocol("fromTheFuture")),
    "files elsewhere": lambda log: commit(log, {"add": action(log, "add") | {"path": "s3://elsewhere/a.parquet"}}),
    "Delta log holds": lambda log: (log.parent / action(log, "add")["path"]).unlink(),
    "cannot be read": lambda log: (log / f"{1:020}.json").unlink(),
    "Deliver all of it": lambda log: (log / f"{2:020}.json").write_text('{"add": {"pa'),
}


@pytest.mark.parametrize("cause", DELTA_FAULTS)
def test_a_delta_table_that_cannot_be_read_rightly_is_refused(tmp_path, cause):
    DELTA_FAULTS[cause](delta(tmp_path, OLD, OLD, FINE))
    assert cause in reconciled(tmp_path)


def test_delta_needs_its_extra(tmp_path, monkeypatch):
    delta(tmp_path, FINE)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    assert "[delta]" in reconciled(tmp_path)


@pytest.mark.parametrize(
    ("log", "path", "cause"),
    [
        ("fine/metadata/00001-a.metadata.json", "fine", "Iceberg"),
        ("fine/metadata/v1.metadata.json", "fine/data/run=1", "Iceberg"),
        ("fine/.hoodie/hoodie.properties", "fine", "Hudi"),
        ("fine/data/run=1/.hoodie_partition_metadata", "fine/data/run=1", "Hudi"),
        ("fine/data/_delta_log/00000000000000000000.json", "fine", "Delta table further down"),
    ],
)
def test_other_logs_are_refused(tmp_path, log, path, cause):
    write(tmp_path, {"fine/data/run=1/a.csv": PARTS[0], log: b"{}"})
    assert cause in reconciled(tmp_path, path)


def manifest(*names, **meta):
    return json.dumps({"entries": [{"url": f"s3://exports/x/{name}", "meta": meta} for name in names]}).encode()


NAMES = ["fine_0000_part_00.gz", "fine_0001_part_00.gz", "fine_0002_part_00.gz", "fine_0003_part_00.gz"]
UNLOADED = dict(zip(NAMES, [*map(gzip.compress, PARTS), gzip.compress(b""), b""]))


@pytest.mark.parametrize("path", ["x", "x/fine_", "x/fine", "x/fine_manifest"])
def test_an_unload_is_what_its_manifest_lists(tmp_path, path):
    write(tmp_path / "x", UNLOADED | {"fine_manifest": manifest(*NAMES), "fine_0004_part_00.gz": UNLOADED[NAMES[0]]})
    assert reconciled(tmp_path, path) == ANSWER
    (tmp_path / "x" / NAMES[1]).unlink()
    assert "which its manifest lists" in reconciled(tmp_path, path)


def test_a_prefix_takes_its_own_parts_and_can_be_dated(tmp_path):
    write(tmp_path, {f"fine_2027-03-01_{name[5:]}": part for name, part in UNLOADED.items()})
    write(tmp_path, {"fine_2027-03-01_old_0000_part_00": PARTS[0], "fine_2027-02-22_000": PARTS[0]})
    assert reconciled(tmp_path, "fine_{snapshot}_") == ANSWER


SPARK = {"part-0.csv": b"", "part-1.csv": PARTS[0], "part-2.csv": PARTS[1]}
FOLDERS = {
    "finished": (SPARK | {"_SUCCESS": b"", ".part-0.csv.crc": b"8 bytes."}, ANSWER),
    "replaced": (SPARK | {"part-0.csv": PARTS[0], "_committed_1": b'{"removed": ["part-0.csv"]}'}, ANSWER),
    "unfinished": (SPARK, "is empty"),
    "cut short": (SPARK | {"_SUCCESS": b"", ".part-0.csv.crc": b"twelve bytes"}, "is empty"),
    "leftover": ({"a.csv": PARTS[0], "a.csv.bak": PARTS[1]}, "may be a leftover"),
    "no header": ({"0000_part_00": b"A|a|1\nA|b|2\n"}, "HEADER"),
    "wrong size": ({"000": PARTS[0], "manifest": manifest("000", content_length=99)}, "manifest says 99"),
}


@pytest.mark.parametrize("kind", FOLDERS)
def test_a_folder_of_parts(tmp_path, kind):
    files, expected = FOLDERS[kind]
    write(tmp_path / "fine", files)
    assert reconciled(tmp_path) == ANSWER if expected is ANSWER else expected in reconciled(tmp_path)
