"""The weekly DAG on S3, with the real start-up script running on a stand-in for each instance."""

import time

import psutil
import pytest
from werkzeug.wrappers import Response

from reconciliation.storage import locate
from reconciliation.storage.s3 import S3
from tests.service import airflow_process
from tests.support.cloud import ec2_error, fleet_errors
from tests.support.sites import SNAPSHOT, Site, tables_of

pytestmark = pytest.mark.xdist_group("service")


@pytest.fixture
def make_site(cloud, host):
    def make(**sample):
        site = Site(cloud.bucket(), **sample)
        site.edit_plan(compute={"spot": cloud.spot()})
        return site

    yield make
    assert cloud.running() == [], "an instance outlived its run"


@pytest.fixture
def site(make_site):
    return make_site().keep_tables("monthly_sort", "monthly_family")


def assert_published(site, run, tmp_path):
    assert run.state == "success"
    release, local = site.store.current(), site.reconcile(tmp_path / "local")
    assert release.id == local.id
    assert tables_of(release) == tables_of(local) != {}


def assert_failed(site, run, task, message):
    assert (run.state, run.asset_events) == ("failed", [])
    assert message in run.notified[task]
    assert (site.store.releases(), site.store.current()) == ([], None)


def test_a_release_made_on_spot_equals_a_local_one(airflow, make_site, cloud, host, tmp_path):
    site = make_site(snapshots=2, out="out/plans/eu")  # where a named plan has its folder
    site.edit_plan(weighting="learned", compute={"spot": {"stages": ["constraints", "solve", "validate"]}})
    run = airflow.run(site, publish=True)

    assert_published(site, run, tmp_path)
    assert [host.calls(name, "shutdown")[0][:4] for name in host.booted] == ["-h +"] * 3
    assert all(f"{stage} {site.out}" in run.log for stage in ("constraints", "solve", "validate"))
    assert run.log.count("[instance]") > 3
    assert set(cloud.instance_changes.values()) == {True}
    assert any("/runs/learned/" in key for _, key in cloud.instance_changes)


def test_no_capacity(airflow, site, cloud):
    shortage = fleet_errors("InsufficientInstanceCapacity")
    cloud.before = lambda action, request: shortage if action == "CreateFleet" else None
    run = airflow.run(site, publish=True)

    assert_failed(site, run, "solve", "InsufficientInstanceCapacity")
    assert run.tries["solve"] == len(cloud.fleet_requests) == 2


def test_new_instances_resume_an_interrupted_solve_and_writing(airflow, make_site, cloud, host, tmp_path):
    site = make_site(rows=300_000).keep_tables("weekly_sku", "daily_group")  # enough for a second pass
    moments = ["PUT checkpoint.npz", "PUT parts.json"]

    def interrupt(action, request):
        if moments and action == moments[0]:
            moments.pop(0)
            (name,) = cloud.running()
            cloud.take_back(name)
            host.cut_power(name)

    cloud.after = interrupt
    run = airflow.run(site, publish=True)

    assert_published(site, run, tmp_path)
    assert (len(host.booted), run.tries["solve"]) == (3, 1)
    written = [path.rpartition("/")[2] for path in cloud.writes]
    assert written.count("answer.npz") == 1
    assert written.count("checkpoint.npz") == site.store.current().manifest.solver.passes - 1
    assert "Keeping 1 part" in run.log


def test_a_solver_that_crashes(airflow, site, cloud, host):
    def crash(action, request):
        if action.startswith("PUT") and "/release/tables/" in request.path:
            for script in filter(lambda script: script.poll() is None, list(host.booted.values())):
                psutil.Process(script.pid).children()[0].children()[0].kill()
            return ec2_error("Killed")
        return None

    cloud.before = crash
    run = airflow.run(site, publish=True)

    assert_failed(site, run, "solve", "status -9")
    assert run.tries["solve"] == len(host.booted) == 2


def test_an_instance_that_hangs_is_terminated_at_the_deadline(airflow, site, cloud, host):
    host.is_stuck = True
    site.edit_plan(compute={"spot": {"deadline_minutes": 0.02}})
    run = airflow.run(site, publish=True)

    assert_failed(site, run, "solve", "deadline_minutes")
    assert len(cloud.fleet_requests) == 1


def deny_watching(cloud, times):
    """Fail the look at a launched instance, which only the trigger and a reconnecting task take."""
    denials = [ec2_error("Denied")] * times
    cloud.before = lambda action, request: (
        denials.pop() if action == "DescribeInstances" and "InstanceId.1" in request.form and denials else None
    )


def test_a_retry_reconnects_to_its_instance(airflow, site, cloud, tmp_path):
    deny_watching(cloud, 1)
    run = airflow.run(site, publish=True)

    assert_published(site, run, tmp_path)
    assert (run.tries["solve"], len(cloud.fleet_requests)) == (2, 1)


def test_the_teardown_ends_the_instance_of_a_task_that_failed_for_good(airflow, site, cloud, host):
    host.is_stuck = True
    deny_watching(cloud, 2)
    run = airflow.run(site, publish=True)

    assert_failed(site, run, "solve", "Denied")
    assert (run.tasks["terminate"], len(cloud.fleet_requests)) == ("success", 1)


def test_a_failed_validation_publishes_nothing_and_links_to_its_report(airflow, site, cloud):
    site.edit_plan(validation={"change": 1e-9}, compute={"spot": {"stages": ["validate"]}})
    run = airflow.run(site, publish=True)

    assert_failed(site, run, "validate", "report.html")
    assert (run.tries["validate"], len(cloud.fleet_requests)) == (1, 1)
    (report,) = (entry.url for entry in site.out.files() if entry.url.endswith("report.html"))
    ((status, text, _),) = airflow.call(airflow_process.get, [run.links["validate"]], "viewer")
    assert (status, text) == (200, locate(report).read().decode())


def test_a_mistake_in_an_override_starts_no_instance(airflow, site, cloud):
    site.edit_plan(compute={"spot": {"stages": ["constraints", "solve"]}})
    run = airflow.run(site, overrides=[{"table": "monthly_family", "where": {"family": "Audoi"}, "scale": 1.1}])

    assert_failed(site, run, "constraints", "has no `family` Audoi")
    assert cloud.fleet_requests == []


def test_a_plan_that_s3_does_not_give_is_no_import_error(airflow, site, cloud):
    airflow.run(site, publsh=True)
    tasks = airflow.call(airflow_process.weekly_tasks)
    cloud.before = lambda action, request: Response(status=403) if action.endswith("plan.yaml") else None
    assert "terminate" in tasks and airflow.call(airflow_process.weekly_tasks) == tasks

    run = airflow.run(site)
    assert_failed(site, run, "choose_snapshot", "403")
    assert run.tries["choose_snapshot"] == 2


class SentInParts(S3):
    request_bytes = 100


def test_a_table_that_came_in_parts_is_watched_until_it_has_settled(airflow, site, cloud):
    part = locate((site.sample / f"snapshots/{SNAPSHOT}/monthly_sort").files()[-1].url)
    SentInParts(part.url).write(part.read())
    site.edit_plan(delivery={"marker": None, "settle_seconds": 0.5}, tables={"monthly_family": {"value": "unitz"}})
    time.sleep(1.5)
    run = airflow.run(site)

    assert run.tasks["open_run"] == "success"
    assert "Waiting for monthly_sort" in run.log and "Waiting for monthly_family" not in run.log
