import signal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.pipeline.faults import child
from tests.pipeline.faults.site import NEW, OLD, sku_part
from tests.support import cli, write_plan


def flipped(data):
    middle = len(data) // 2
    return data[:middle] + bytes([data[middle] ^ 0xFF]) + data[middle + 1 :]


def truncated(data):
    return data[: len(data) // 2]


def test_a_truncated_input_part(site, rehearsal):
    part = site.root / "in" / NEW / "sku/Pool.parquet"
    whole = part.read()
    part.write(truncated(whole))
    refused = site.run(NEW)
    assert (refused.status, site.published()) == (2, OLD), refused.text
    assert "Pool.parquet is not a whole, readable Parquet file" in refused.text
    part.write(whole)
    site.finish(NEW)
    rehearsal.assert_same_release(site)


@pytest.mark.parametrize(("storage", "damage"), [("folder", flipped), ("folder", truncated), ("s3", truncated)])
def test_a_damaged_checkpoint(site, rehearsal, damage):
    assert site.run(NEW, (child.on_work, "checkpoint", 0, child.die)).status == -signal.SIGKILL
    checkpoint = site.run_folder(NEW) / "checkpoint.npz"
    checkpoint.write(damage(checkpoint.read()))
    resumed = site.finish(NEW)
    assert "checkpoint.npz is damaged" in resumed.text
    assert not resumed.did("pull") and not resumed.did("constraints")
    rehearsal.assert_same_release(site)


@pytest.mark.parametrize("storage", ["folder"])
def test_a_truncated_output_part_alone_is_written_again(site, rehearsal):
    site.run(NEW, (child.signal_at, "publish", 0, 0))
    part = site.run_folder(NEW) / "release/tables/sku/part-00001.parquet"
    part.write(truncated(part.read()))
    assert site.finish(NEW).work == ["write sku 1", "validate"]
    rehearsal.assert_same_release(site)


@pytest.mark.parametrize("storage", ["folder"])
@pytest.mark.parametrize("kept", [None, "answer.npz", "parts.json"])
def test_a_run_folder_that_is_damaged_throughout(site, rehearsal, kept):
    """As after a power cut, which may leave any file short that was not flushed."""
    site.run(NEW, (child.signal_at, "publish", 0, 0))
    for entry in site.run_folder(NEW).files():
        if not entry.url.endswith(f"/{kept}"):
            file = type(site.out)(entry.url)
            file.write(truncated(file.read()))
    site.finish(NEW)
    rehearsal.assert_same_release(site)


@pytest.mark.parametrize(
    ("storage", "after"), [("folder", "pull"), ("folder", "solve"), ("folder", "validate"), ("s3", "solve")]
)
def test_an_input_replaced_during_the_run(site, rehearsal, after):
    part = site.root / "in" / NEW / "sku/Pool.parquet"
    refused = site.run(NEW, (child.on_work, after, 0, child.overwrite, part.url, sku_part("Pool", seed=1)))
    assert (refused.status, site.published()) == (2, OLD), refused.text
    assert "Pool.parquet changed during the run" in refused.text
    site.finish(NEW)
    assert site.current().id != rehearsal.id


@pytest.mark.parametrize("storage", ["folder"])
def test_a_part_added_during_the_run(site):
    part = site.root / "in" / NEW / "sku/Late.parquet"
    refused = site.run(NEW, (child.on_work, "solve", 0, child.overwrite, part.url, sku_part("Late", seed=1)))
    assert (refused.status, site.published()) == (2, OLD), refused.text
    assert "Late.parquet changed during the run" in refused.text


def test_verify_finds_changed_missing_and_foreign_files(site):
    assert site.start(["verify", site.out]).wait().status == 0
    tables = site.current().folder / "tables"
    (tables / "sku/part-00000.parquet").write(flipped((tables / "sku/part-00000.parquet").read()))
    (tables / "sku/part-00001.parquet").delete()
    (tables / "sku/copy.parquet").write(b"")
    verified = site.start(["verify", site.out]).wait()
    assert verified.status == 3
    for fault in ("part-00000.parquet has changed", "part-00001.parquet is missing", "copy.parquet is not in the"):
        assert fault in verified.text


@pytest.mark.parametrize("damage", ["text", "page header"])
def test_damage_that_arrow_reads_past(tmp_path, damage):
    plan = write_plan(tmp_path, {"coarse": "units\n3\n", "fine": ""}, {"fine": {"path": "fine.parquet"}})
    path = tmp_path / "fine.parquet"
    pq.write_table(pa.table({"sku": ["Toys", "Pool"], "units": [1.0, 2.0]}), path, compression="none")
    data = bytearray(path.read_bytes().replace(b"Toys", b"Toy\xff") if damage == "text" else path.read_bytes())
    for column in range(2) if damage == "page header" else []:
        data[pq.read_metadata(path).row_group(0).column(column).data_page_offset + 1] = 2  # an index page
    path.write_bytes(data)
    status, text = cli("check", plan)
    assert status == 2 and "fine.parquet is not a whole, readable Parquet file" in text
