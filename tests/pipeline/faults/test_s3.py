import itertools
import socket
from pathlib import Path

import deltalake
import pytest
from werkzeug.wrappers import Response

from reconciliation import load_constraints
from reconciliation.release.store import Store
from reconciliation.storage import locate
from tests.pipeline.faults import child
from tests.pipeline.faults.site import NEW, NEWER, OLD, assert_resumed
from tests.sources.test_folders import OLD as OLD_ROWS
from tests.sources.test_formats import ANSWER, COARSE, CSV, FINE, READ
from tests.support import cli, current, planning, released, run
from tests.support.histories import LEVELS, Shop

pytestmark = pytest.mark.parametrize("storage", ["s3"])

CRITICAL = ["PUT latest.json", "PUT answer.npz", "GET Pool.parquet"]


def error(code, status):
    return Response(f"<Error><Code>{code}</Code><Message>{code}</Message></Error>", status)


def throttled(request):
    return error("SlowDown", 503)


def dropped(request):
    request.environ["werkzeug.socket"].shutdown(socket.SHUT_RDWR)
    return Response()


def broken_off(request):
    if request.method == "GET":
        return Response(iter([b"PAR"]), 200, {"Content-Length": "1000", "ETag": '"0"'})
    return None


def test_passing_faults_are_ridden_out(site, rehearsal, s3):
    """A connection drops after its request took effect, which is hardest on the conditional writes."""
    struck = []

    def striking(*faults):
        counter = itertools.count(1)

        def strike(action, request):
            for fault in faults:
                is_first = action in CRITICAL and (fault, action) not in struck
                if (is_first or next(counter) % 97 == 0) and (reply := fault(request)):
                    struck.append((fault, action))
                    return reply
            return None

        return strike

    s3.before, s3.after = striking(throttled, broken_off), striking(dropped)
    outcome = site.run(NEW)
    s3.calm()
    assert outcome.status == 0, outcome.text
    assert {(throttled, CRITICAL[0]), (dropped, CRITICAL[0]), (broken_off, CRITICAL[-1])} <= set(struck)
    assert len(set(outcome.did("write"))) == len(outcome.did("write"))
    rehearsal.assert_same_release(site)


@pytest.mark.parametrize(
    ("target", "stage", "code", "status"),
    [
        ("PUT part-00002.parquet", "solve", "SlowDown", 503),
        ("PUT latest.json", "publish", "AccessDenied", 403),
    ],
)
def test_a_lasting_fault_is_named(site, rehearsal, s3, target, stage, code, status):
    s3.before = lambda action, request: error(code, status) if action == target else None
    stopped = site.run(NEW, (child.without_backoff,))
    s3.calm()
    assert (stopped.status, site.published()) == (1, OLD), stopped.text
    assert code in stopped.text
    assert_resumed(stage, stopped, site.finish(NEW))
    rehearsal.assert_same_release(site)


def test_a_publisher_that_loses_the_race_for_the_pointer_decides_again(site, s3):
    site.deliver(NEWER)
    rivals = []

    def overtake(action, request):
        if action == "PUT latest.json" and not rivals:
            rivals.append(site.start_run(NEWER))
            rivals[0].wait()

    s3.before = overtake
    outcome = site.run(NEW)
    assert (outcome.status, site.published()) == (0, NEWER), outcome.text


def test_listings_of_more_than_a_thousand_objects(site, s3):
    """Hidden files sort first, so the table's own parts come on the second page."""
    from moto.core import DEFAULT_ACCOUNT_ID
    from moto.s3.models import s3_backends

    folder, names = site.root / "in" / NEW / "sku", [f".{number:04}.crc" for number in range(1100)]
    bucket, _, prefix = folder.url.removeprefix("s3://").partition("/")
    for name in names:
        s3_backends[DEFAULT_ACCOUNT_ID]["aws"].put_object(bucket, f"{prefix}/{name}", b"")
    assert folder.children()[:-4] == names
    assert [locate(entry.url).name for entry in folder.files()] == folder.children()
    site.finish(NEW)
    assert len(site.current().manifest.inputs["sku"]) == 4
    folder.delete()
    assert folder.files() == []


def test_running_again_mends_a_release(site, s3):
    assert site.run(NEW).status == 0
    release = site.current()
    locate((release.folder / "tables").files()[0].url).delete()
    assert release.faults()
    outcome = site.run(NEW)
    assert (outcome.status, site.current().faults()) == (0, []), outcome.text


def test_logs_prefixes_and_archives_are_read_from_s3(tmp_path, s3, storage):
    for table in (OLD_ROWS, FINE):
        deltalake.write_deltalake(tmp_path / "delta", table, mode="overwrite", partition_by=["group"])
    (tmp_path / "fine_0000_part_00.zst").write_bytes(READ["fine.csv.zst"])
    (tmp_path / "book.zip").write_bytes(READ["book.zip"])
    (tmp_path / "fine.arrows").write_bytes(READ["fine.arrows"])
    s3.s3.create_bucket(Bucket="exports")
    for file in filter(Path.is_file, tmp_path.rglob("*")):
        locate(f"s3://exports/{file.relative_to(tmp_path)}").write(file.read_bytes())
    for path in ("delta", "fine_", "book.zip", "fine.arrows"):
        settings = {"fine": {"path": f"s3://exports/{path}"}}
        status, text = run(tmp_path / "runs", {"fine": "", "coarse": COARSE}, settings, weighting="absolute")
        assert status == 0, text
        assert sorted(released(tmp_path / "runs/out", "fine")["units"]) == pytest.approx(ANSWER)


def test_a_table_needs_no_right_to_list_the_folder_above_it(tmp_path, s3, storage):
    s3.s3.create_bucket(Bucket="narrow")
    locate("s3://narrow/fine/run=1/a.csv").write(CSV)
    s3.before = lambda action, request: (
        None if "run=1" in request.args.get("prefix", "run=1") else error("AccessDenied", 403)
    )
    try:
        status, text = run(tmp_path, {"fine": "", "coarse": COARSE}, {"fine": {"path": "s3://narrow/fine/run=1"}})
    finally:
        s3.calm()
    assert status == 0, text


def test_planning_on_s3_gives_the_same_release(storage, s3, tmp_path):
    planning.solved(planning.with_everything(), tmp_path)
    bucket = locate(s3.bucket())
    for file in filter(Path.is_file, tmp_path.iterdir()):
        (bucket / file.name).write(file.read_bytes())
    assert cli("run", (bucket / "plan.yaml").url, "--out", (bucket / "out").url)[0] == 0
    part, stored = "tables/sku/part-00000.parquet", Store(bucket / "out").current()
    assert (stored.folder / part).read() == (current(tmp_path / "out") / part).read_bytes()
    assert load_constraints(stored.folder.url).b.tolist() == load_constraints(tmp_path / "out").b.tolist()


def test_learning_on_s3_gives_the_same_release(storage, s3, tmp_path):
    shop, bucket = Shop(tmp_path / "shop", 5), locate(s3.bucket())
    shop.run(out="../out", output={"quantiles": LEVELS})
    for file in filter(Path.is_file, shop.folder.rglob("*")):
        (bucket / str(file.relative_to(shop.folder))).write(file.read_bytes())
    assert cli("run", (bucket / "plan.yaml").url, "--out", (bucket / "out").url)[0] == 0
    part, stored = "tables/sku/part-00000.parquet", Store(bucket / "out").current()
    assert (stored.folder / part).read() == (current(tmp_path / "out") / part).read_bytes()
    assert len((bucket / "out/runs/learned").children()) == 5  # with the actuals
