"""`make test-scheduler`: a real scheduler, triggerer and API server on PostgreSQL, and the UI in Chromium.

S3 and EC2 are moto's, as in the other tests. The tests run in order on one Airflow, and leave pictures in
.screenshots. pytest collects this file only when it is named.
"""

import datetime as dt
import os
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from reconciliation.storage.s3 import use_client
from scripts.local_airflow import CHECKOUT, LocalAirflow
from tests.service.cloud import Host
from tests.service.sites import WEEK, Site

WEEKLY, BACKTEST, TUNE = "/dags/reconcile_weekly", "/dags/reconcile_backtest", "/dags/reconcile_tune"
# Unpausing runs the latest past tick, Monday at 06:00.
_SHIFTED = (dt.datetime.now(dt.UTC) - dt.timedelta(hours=6)).date()
TICK = _SHIFTED - dt.timedelta(days=_SHIFTED.weekday())


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def until(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(1)
    return value


@pytest.fixture(scope="module")
def postgres():
    initdb = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    assert initdb, "Install PostgreSQL and Chromium first: apt-get install postgresql chromium"
    user, port = "postgres" if os.geteuid() == 0 else None, free_port()  # it refuses to run as root
    with tempfile.TemporaryDirectory() as folder:

        def run(program, *arguments):
            command = [Path(initdb).with_name(program), "--pgdata", "data", *arguments]
            subprocess.run(command, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

        if user:
            shutil.chown(folder, user)
        run("initdb", "--auth=trust", "--username=airflow", "--encoding=UTF8", "--no-sync")
        run("pg_ctl", "--log=log", f"--options=-h 127.0.0.1 -p {port} -k {folder} -F", "start")
        yield f"postgresql+psycopg2://airflow@127.0.0.1:{port}/postgres"
        run("pg_ctl", "--mode=immediate", "stop")


class Service:
    def __init__(self, airflow, api, site, cloud, host):
        self.airflow, self.api, self.site, self.cloud, self.host = airflow, api, site, cloud, host

    def call(self, method, path, **body):
        return self.api.request(method, path, json=body or None).raise_for_status().json()

    def runs(self, dag, run_type):
        found = self.call("GET", f"{dag}/dagRuns?run_type={run_type}&order_by=id")["dag_runs"]
        return [f"{dag}/dagRuns/{run['dag_run_id']}" for run in found]

    def trigger(self, dag, **conf):
        return f"{dag}/dagRuns/" + self.call("POST", f"{dag}/dagRuns", logical_date=None, conf=conf)["dag_run_id"]

    def tasks(self, run):
        return {task["task_id"]: task["state"] for task in self.call("GET", f"{run}/taskInstances")["task_instances"]}

    def reaches(self, run, task, state):
        def reached():
            tasks = self.tasks(run)
            assert "failed" not in tasks.values(), tasks
            return tasks.get(task) == state

        until(reached)

    def outcome(self, run):
        return until(lambda: (state := self.call("GET", run)["state"]) in ("success", "failed") and state)

    def asset_events(self):
        return [event["extra"]["release"] for event in self.call("GET", "/assets/events")["asset_events"]]


@pytest.fixture(scope="module")
def service(postgres, cloud_server, tmp_path_factory):
    folder, cloud = tmp_path_factory.mktemp("scheduler"), cloud_server
    use_client(cloud.s3)
    site = Site(cloud.bucket(), snapshots=6, last_snapshot=TICK)
    site.edit_plan(compute={"spot": cloud.spot()})
    airflow = LocalAirflow(folder / "airflow", site.plan, site.out, free_port())
    airflow.environment |= cloud.airflow_environment | {
        "AIRFLOW__DATABASE__SQL_ALCHEMY_CONN": postgres,
        "AIRFLOW__RECONCILIATION__POLL_SECONDS": "3",
        "AIRFLOW__RECONCILIATION__RETRY_SECONDS": "3",
        "AIRFLOW__RECONCILIATION__APPROVAL": "true",
    }
    airflow.set_up()
    with Host(cloud, folder / "instances").watching() as host, airflow.running() as api:
        yield Service(airflow, api, site, cloud, host)


@pytest.fixture(scope="module")
def page(service):
    with sync_playwright() as playwright:
        # No name resolves, so the browser stays on loopback.
        offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=[offline])
        page = browser.new_page(base_url=service.airflow.url, viewport={"width": 1400, "height": 1100})
        page.set_default_timeout(60_000)
        expect.set_options(timeout=60_000)
        page.goto("/")
        page.locator("input[name=username]").fill("admin")
        page.locator("input[name=password]").fill(service.airflow.password)
        page.locator("button[type=submit]").click()
        expect(page.get_by_role("link", name="Dags").first).to_be_visible()
        yield page


def photograph(page, name):
    page.wait_for_timeout(1500)  # for animations
    page.screenshot(path=CHECKOUT / ".screenshots" / f"{name}.png")


def test_a_scheduled_run_waits_for_a_team_solves_on_spot_and_publishes_once_approved(service):
    marker = service.site.sample / f"snapshots/{TICK}/daily_sort/_SUCCESS"
    marker.delete()
    service.call("PATCH", WEEKLY, is_paused=False)
    (run,) = until(lambda: service.runs(WEEKLY, "scheduled"))
    service.reaches(run, "wait.daily_sort", "up_for_reschedule")
    marker.write(b"")

    service.reaches(run, "approve", "awaiting_input")
    time.sleep(10)  # Airflow retries the task, and asks again, if the answer overtakes its executor's report
    assert service.site.store.current() is None
    service.call("PATCH", f"{run}/taskInstances/approve/-1/hitlDetails", chosen_options=["Approve"])

    assert service.outcome(run) == "success"
    current = service.site.store.current()
    assert current.manifest.snapshot == str(TICK)
    assert service.asset_events() == [current.id]
    assert (len(service.host.booted), service.cloud.running()) == (1, [])
    assert "[instance]" in str(service.call("GET", f"{run}/taskInstances/solve/logs/1"))


def test_a_manual_run_with_no_logical_date_that_is_killed_leaves_no_instance(service):
    service.host.is_stuck = True
    run = service.trigger(WEEKLY, weighting="proportional")
    service.reaches(run, "solve", "deferred")
    assert service.call("GET", run)["logical_date"] is None
    assert len(service.cloud.running()) == 1

    looks = []
    service.cloud.before = lambda action, request: looks.append(action)
    until(lambda: "DescribeInstances" in looks, 60)  # the trigger is watching

    # While the DAG is paused its teardown cannot run, so only the trigger can end the instance.
    service.call("PATCH", WEEKLY, is_paused=True)
    service.call("PATCH", f"{run}/taskInstances/solve", new_state="failed")
    until(lambda: not service.cloud.running(), 60)
    assert service.tasks(run)["terminate"] is None

    service.call("PATCH", WEEKLY, is_paused=False)
    assert service.outcome(run) == "failed"
    service.host.is_stuck = False


def test_the_form_starts_a_trial(service, page):
    before, current = service.runs(WEEKLY, "manual"), service.site.store.current()
    page.goto(WEEKLY)
    page.get_by_role("button", name="Trigger").first.click()
    form = page.get_by_role("dialog")
    form.locator("[name=element_snapshot]").fill(str(TICK - WEEK))
    photograph(page, "form")
    form.get_by_role("button", name="Importance").click()
    form.locator("[name=element_importance_weekly_sku]").fill("25")
    photograph(page, "form-importance")
    form.get_by_role("button", name="Trigger").click()

    (run,) = until(lambda: set(service.runs(WEEKLY, "manual")) - set(before), 60)
    assert service.outcome(run) == "success"
    (trial,) = (release for release in service.site.store.releases() if release.id != current.id)
    assert trial.manifest.snapshot == str(TICK - WEEK)
    assert trial.manifest.plan["tables"]["weekly_sku"]["importance"] == 25
    assert service.site.store.states() == {current.id: "current", trial.id: "trial"}
    assert service.asset_events() == [current.id]


def test_the_ui_shows_the_releases_and_their_reports(service, page):
    (run,) = service.runs(WEEKLY, "scheduled")
    for task in ("validate", "publish"):
        page.goto(f"{run.replace('dagRuns', 'runs')}/tasks/{task}/details")
        link = page.get_by_role("link", name="Report").get_attribute("href")
        photograph(page, f"task-{task}")
        assert page.request.get(link).body() == (service.site.store.current().folder / "report.html").read()

    page.get_by_role("link", name="Releases").click()
    frame = page.frame_locator("iframe")
    expect(frame.get_by_text("trial", exact=True)).to_be_visible()
    photograph(page, "releases")
    frame.get_by_role("link", name=service.site.store.current().id).click()
    chart = frame.locator("svg.main-svg").first
    expect(chart).to_be_visible()
    photograph(page, "report")
    chart.scroll_into_view_if_needed()
    photograph(page, "report-charts")


def test_a_backfill_leaves_scores_and_tuning_leaves_the_release_alone(service):
    out = service.site.out
    published = [(out / "latest.json").entry(), *(out / "releases").files()]
    service.call("PATCH", BACKTEST, is_paused=False)
    assert service.outcome(*until(lambda: service.runs(BACKTEST, "scheduled"))) == "success"
    (out / "scores").delete()

    weeks = [TICK - back * WEEK for back in range(6, 1, -1)]  # the first has no snapshot
    span = ["--from-date", str(weeks[0]), "--to-date", f"{weeks[-1]}T23:59"]
    service.airflow.command("backfill", "create", "--dag-id", "reconcile_backtest", *span)

    runs = service.runs(BACKTEST, "backfill")
    assert [service.outcome(run) for run in runs] == ["success"] * 5
    assert [service.tasks(run)["backtest"] for run in runs] == ["skipped", *["success"] * 4]
    scores = " ".join((out / "scores").children())
    assert [str(week) in scores for week in [*weeks, TICK - WEEK]] == [False, *[True] * 4, False]

    service.call("PATCH", TUNE, is_paused=False)
    assert service.outcome(service.trigger(TUNE)) == "success"
    assert (out / "tuned.yaml").exists() and (out / "tuning.html").exists()
    assert [(out / "latest.json").entry(), *(out / "releases").files()] == published
