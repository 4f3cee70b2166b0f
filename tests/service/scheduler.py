"""A real scheduler, triggerer and API server on PostgreSQL, and Chromium. S3 and EC2 are moto's."""

import datetime as dt
import json
import secrets
import shutil
import time
from contextlib import contextmanager

import pandas as pd
import pytest
import yaml
from playwright.sync_api import expect, sync_playwright

from reconciliation.release.store import Store
from reconciliation.storage.s3 import use_client
from scripts.local_airflow import CHECKOUT, PASSWORDS_FILE, LocalAirflow
from tests.support.cloud import Host
from tests.support.postgres import postgres_server
from tests.support.sites import Site, free_port

WEEKLY, BACKTEST, TUNE, PUBLISH = (f"/dags/reconcile_{kind}" for kind in ("weekly", "backtest", "tune", "publish"))
ROLES = ("admin", "op", "viewer")
EU = f"{WEEKLY}_eu"
MARKUP = '<img src=x onerror="document.title=1">![a](http://127.0.0.1:9/)'
# The second plan has data intervals, and teams that deliver on Friday.
DAG_FILE = """
from pathlib import Path
from airflow.sdk import CronDataIntervalTimetable
from reconciliation_airflow.dags import build_dags

def notify(context):
    with Path({told!r}).open("a") as file:
        print(context["dag"].dag_id, context["exception"], file=file)

weekly, backtest, tune = build_dags(notify)
eu = build_dags(notify, name="eu", plan={plan!r}, out={out!r}, schedule=CronDataIntervalTimetable("0 6 * * 1", "UTC"))
"""
# Unpausing runs the latest past tick, Monday at 06:00.
_SHIFTED = (dt.datetime.now(dt.UTC) - dt.timedelta(hours=6)).date()
DAY, MONTHS = dt.timedelta(1), ["2027-03", "2027-04", "2027-05"]
TICK = _SHIFTED - dt.timedelta(days=_SHIFTED.weekday())


def until(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(1)
    return value


@pytest.fixture(scope="module")
def postgres():
    with postgres_server("airflow", "secret") as port:
        yield f"postgresql+psycopg2://airflow:secret@127.0.0.1:{port}/airflow"


class Service:
    def __init__(self, airflow, api, site, eu, cloud, host):
        self.airflow, self.api, self.site, self.eu, self.cloud, self.host = airflow, api, site, eu, cloud, host

    def call(self, method, path, **body):
        return self.api.request(method, path, json=body or None).raise_for_status().json()

    def runs(self, dag, run_type):
        runs = self.call("GET", f"{dag}/dagRuns?run_type={run_type}&order_by=id")["dag_runs"]
        return [f"{dag}/dagRuns/{run['dag_run_id']}" for run in runs]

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

    def asset_events(self, asset="reconciled_forecast"):
        events = self.call("GET", "/assets/events?order_by=timestamp")["asset_events"]
        return [event["extra"]["release"] for event in events if event["name"] == asset]

    def asked(self, run):
        self.reaches(run, "approve", "awaiting_input")
        return self.call("GET", f"{run}/taskInstances/approve/-1/hitlDetails")

    def answer(self, run, option="Approve"):
        self.asked(run)
        time.sleep(10)  # Airflow retries the task, and asks again, if the answer overtakes its executor's report
        self.call("PATCH", f"{run}/taskInstances/approve/-1/hitlDetails", chosen_options=[option])
        return self.outcome(run)

    def clear_from(self, run, task, downstream=True):
        dag, _, run_id = run.partition("/dagRuns/")
        chosen = {"dag_run_id": run_id, "task_ids": [task], "include_downstream": downstream, "only_failed": False}
        self.call("POST", f"{dag}/clearTaskInstances", dry_run=False, **chosen)

    def note(self, run):
        return self.call("GET", run)["note"]

    def told(self):
        return (self.airflow.home / "told").read_text()

    @contextmanager
    def new_run(self, dag, run_type="manual"):
        """A list, which has the run that was started once the block ends."""
        before = self.runs(dag, run_type)
        started = []
        yield started
        started += until(lambda: set(self.runs(dag, run_type)) - set(before), 120)

    def parsed_again(self, dag):
        before = self.call("GET", dag)["last_parsed_time"]
        for _ in range(2):  # the first may have begun already
            before = until(lambda: (now := self.call("GET", dag)["last_parsed_time"]) != before and now)  # noqa: B023


class Europe:
    """Two small tables in a folder, with a label that looks like markup and totals far enough apart for a warning."""

    def __init__(self, folder):
        self.folder, self.plan, self.store = folder, folder / "plan.yaml", Store(folder / "out")
        for day, extra_units in ((TICK - 10 * DAY, 0), (TICK - 3 * DAY, 1)):
            keys = pd.DataFrame({"group": [MARKUP, "Pool"]}).merge(pd.DataFrame({"month": MONTHS}), how="cross")
            skus = keys.merge(pd.DataFrame({"sku": ["=1+1", "b"], "units": [10.0, 30.0 + extra_units]}), how="cross")
            (folder / str(day)).mkdir(parents=True)
            skus.assign(sku=skus["sku"] + skus["group"].str[1]).to_csv(folder / f"{day}/sku.csv", index=False)
            keys.assign(units=[90, 0, 100, 90, 80, 70]).to_csv(folder / f"{day}/group.csv", index=False)
        self.write_plan()

    def write_plan(self, importance=1000, **settings):
        tables = {
            "sku": {"path": "{snapshot}/sku.csv"},
            "group": {"path": "{snapshot}/group.csv", "importance": importance},
        }
        delivery = {"max_age_days": 3, "settle_seconds": 0}
        self.plan.write_text(
            yaml.safe_dump({"weighting": "absolute", "tables": tables, "delivery": delivery} | settings)
        )


@pytest.fixture(scope="module")
def service(postgres, cloud_server, tmp_path_factory):
    folder, cloud = tmp_path_factory.mktemp("scheduler"), cloud_server
    use_client(cloud.s3)
    site = Site(cloud.bucket(), snapshots=6, last_snapshot=TICK)
    site.edit_plan(compute={"spot": cloud.spot()})
    airflow = LocalAirflow(folder / "airflow", site.plan, site.out, free_port())
    eu = Europe(folder / "eu")
    (folder / "dags").mkdir()
    places = {"told": str(airflow.home / "told"), "plan": str(eu.plan), "out": eu.store.out.url}
    (folder / "dags/plans.py").write_text(DAG_FILE.format(**places))
    (airflow.home / PASSWORDS_FILE).write_text(json.dumps(dict.fromkeys(ROLES, secrets.token_urlsafe(12))))
    airflow.environment |= cloud.airflow_environment | {
        "AIRFLOW__CORE__DAGS_FOLDER": str(folder / "dags"),
        "AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_USERS": ",".join(f"{role}:{role}" for role in ROLES),
        "AIRFLOW__DATABASE__SQL_ALCHEMY_CONN": postgres,
        "AIRFLOW__RECONCILIATION__POLL_SECONDS": "3",
        "AIRFLOW__RECONCILIATION__RETRY_SECONDS": "3",
        "AIRFLOW__RECONCILIATION__APPROVAL": "true",
    }
    connection = airflow.environment.pop("AIRFLOW_CONN_AWS_DEFAULT")  # from the database, as most will have it
    airflow.set_up()
    airflow.command("connections", "add", "aws_default", "--conn-json", connection)
    with Host(cloud, folder / "instances").watching() as host, airflow.running() as api:
        yield Service(airflow, api, site, eu, cloud, host)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        # No name resolves, so the browser stays on loopback.
        offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        expect.set_options(timeout=60_000)
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=[offline])


@pytest.fixture
def visit(service, browser):
    """Opens Airflow as the user of a role, or as nobody."""
    pages = []

    def as_role(role):
        pages.append(page := browser.new_page(base_url=service.airflow.url, viewport={"width": 1400, "height": 1100}))
        page.set_default_timeout(60_000)
        if role:
            page.goto("/")
            page.locator("input[name=username]").fill(role)
            page.locator("input[name=password]").fill(service.airflow.password)
            page.locator("button[type=submit]").click()
            expect(page.get_by_role("link", name="Dags").first).to_be_visible()
        return page

    yield as_role
    for page in pages:
        page.close()


def photograph(page, name):
    page.wait_for_timeout(1500)  # for animations
    page.screenshot(path=CHECKOUT / ".screenshots" / f"{name}.png")
