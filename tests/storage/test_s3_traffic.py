"""What a run asks of S3."""

import io
import os
from unittest.mock import patch

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from reconciliation.limits import Limits
from reconciliation.output.validation import validator
from reconciliation.pipeline import stages, writing
from reconciliation.pipeline.runs import Run, open_run
from reconciliation.plan import load_plan
from reconciliation.release.files import MANIFEST, MULTIPLIERS
from reconciliation.storage import copies, locate, s3
from reconciliation.storage.documents import read_arrays, write_arrays
from tests.support import cli, write_plan
from tests.support.sites import Site, tables_of
from tests.support.tables import PAIR, retail

pytestmark = pytest.mark.xdist_group("service")


def test_a_run_fetches_its_input_once_and_nothing_that_it_wrote(cloud):
    site = Site(cloud.bucket(), rows=100_000)
    site.edit_plan(actuals=None)
    pa.set_io_thread_count(1)
    delivered = sum(entry.size for entry in (site.sample / "snapshots").files())
    cloud.calm()
    release = site.reconcile(site.out)
    traffic = cloud.traffic.copy()
    assert delivered < traffic["read"] < 5 * delivered and pa.io_thread_count() == s3._IO_THREADS
    assert traffic["written"] < 1.5 * sum(entry.size for entry in release.folder.files())


def solved_by_stage(site):
    url = open_run(load_plan(site.plan), site.out, None).folder.url
    for stage in (stages.constraints, stages.solve_and_validate):
        stage(Run.at(url))
    return url


def test_a_later_validation_takes_what_the_solve_read_back(cloud, tmp_path):
    url = solved_by_stage(site := Site(cloud.bucket()))
    cloud.calm()
    status, said = cli("validate", url)
    assert status == 0 and "coherence" in said and cloud.traffic["read"] < 100_000
    assert cli("publish", url)[0] == 0
    ours, whole = site.store.current(), site.reconcile(tmp_path)
    assert (ours.manifest.checks, ours.manifest.tables) == (whole.manifest.checks, whole.manifest.tables)


@pytest.mark.parametrize(
    ("storage", "flags", "validates"),
    [("folder", [], False), ("folder", ["--validate"], True), ("s3", [], True), ("s3", ["--no-validate"], False)],
)
def test_solve_validates_if_asked_and_by_default_only_on_s3(cloud, tmp_path, storage, flags, validates):
    out = f"{cloud.bucket()}/out" if storage == "s3" else tmp_path / "out"
    url = cli("start", write_plan(tmp_path, PAIR), "--out", out)[1].strip()
    assert cli("constraints", url)[0] == 0
    with patch.object(writing, "tally_part", wraps=writing.tally_part) as read_back:
        status, said = cli("solve", url, *flags)
    assert (status, "validating" in said, read_back.called) == (0, validates, validates)
    assert (Run.at(url).staging / MANIFEST).exists() == validates
    if not validates:
        assert cli("publish", url)[0] == 3
    with patch.object(validator, "tally_part", wraps=validator.tally_part) as read_later:
        status, said = cli("validate", url)
    assert (status, "coherence" in said, read_later.called) == (0, True, not validates)
    assert cli("publish", url)[0] == 0


def test_what_fails_while_it_is_solved_is_not_published_and_validate_says_why(tmp_path):
    url = cli("start", write_plan(tmp_path, PAIR, validation={"change": 0.01}), "--out", tmp_path / "out")[1].strip()
    assert [cli("constraints", url)[0], cli("solve", url, "--validate")[0], cli("publish", url)[0]] == [0, 0, 3]
    status, said = cli("validate", url)
    assert (status, "Validation failed on change" in said) == (3, True)


@pytest.mark.parametrize("changed", ["part", "multipliers"])
def test_what_was_read_back_does_not_cover_a_later_change(cloud, changed):
    run = Run.at(solved_by_stage(Site(cloud.bucket())))
    if changed == "part":
        part = locate((run.staging / "tables").files()[0].url)
        rows = pq.read_table(io.BytesIO(part.read()))
        with part.writing() as draft:
            pq.write_table(rows.set_column(rows.column_names.index("units"), "units", pc.add(rows["units"], 1)), draft)
    else:
        arrays = read_arrays(run.staging / MULTIPLIERS)
        write_arrays(run.staging / MULTIPLIERS, arrays | {"multipliers": 2 * arrays["multipliers"]})
    status, said = cli("validate", run.folder)
    assert status == 3 and {"part": "coherence", "multipliers": "optimality"}[changed] in said


def test_the_check_for_duplicates_keeps_its_hashes_off_s3(cloud, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    tables = retail(0, skus=1000)
    tables["sku"] = tables["sku"].iloc[[*range(len(tables["sku"])), 5]].sample(frac=1, random_state=0)
    plan = write_plan(tmp_path / "plan", tables)
    status, said = cli("run", plan, "--out", f"{cloud.bucket()}/out", limits=Limits(held_hashes=1000))
    assert status == 2 and "1 duplicate key" in said
    assert not [path for path in cloud.writes if "hashes" in path] and not list(tmp_path.glob("hashes*"))


@pytest.mark.parametrize("free", [0, 100, 10_000])
def test_copies_give_the_right_bytes_however_little_room_they_have(monkeypatch, free):
    monkeypatch.setattr("shutil.disk_usage", lambda _: type("Usage", (), {"free": 4 * free}))
    objects = {name: os.urandom(47) for name in range(6)}
    fetched = []
    kept = copies.Copies(block_bytes=10)
    for name in range(3):
        kept.keep_written(name, io.BytesIO(objects[name]))
    for _ in range(2):
        for name, data in objects.items():
            for start, end in ((39, 47), (0, 47), (9, 11), (20, 30)):

                def fetch(first, last, data=data):
                    fetched.append(len(data[first:last]))
                    return data[first:last]

                assert kept.read(name, start, end, fetch) == data[start:end]
    assert (sum(fetched) == 3 * 47) == (free == 10_000)


class SmallRequests(s3.S3):
    request_bytes = 5 * 2**20
    part_bytes = 5 * 2**20


def test_a_file_too_large_for_one_request_goes_in_parts_and_keeps_its_condition(cloud):
    file = SmallRequests(locate(cloud.bucket()).url) / "answer.npz"
    data = os.urandom(11 * 2**20)
    sizes = []
    cloud.before = lambda action, request: sizes.append(len(request.get_data()))
    assert file.replace_if(None, data) and not file.replace_if(None, data[::-1])
    assert file.read() == data and max(sizes) < 5.1 * 2**20
    assert "Uploads" not in cloud.s3.list_multipart_uploads(Bucket=file.parent.name)


def test_under_kms_a_twins_equal_files_do_not_undo_a_validation(cloud, tmp_path):
    with cloud.as_if_under_kms():
        url = solved_by_stage(site := Site(cloud.bucket()))
        stages.validate(Run.at(url))
        part = locate((Run.at(url).staging / "tables").files()[0].url)
        before, content = part.entry().stamp, part.read()
        part.write(content[:-1] + b"?")
        assert cli("publish", url)[0] == 3
        part.write(content)
        assert part.entry().stamp != before and cli("publish", url)[0] == 0
        assert cli("verify", site.out)[0] == 0
        assert tables_of(site.store.current()) == tables_of(site.reconcile(tmp_path))
