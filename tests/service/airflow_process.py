"""What runs in the tests' Airflow process. Airflow takes over logging and signals, so pytest never imports it."""

import gc
import os
import sys
from dataclasses import dataclass, field
from pathlib import Path


@dataclass
class DagRun:
    state: str = ""
    tasks: dict = field(default_factory=dict)
    tries: dict = field(default_factory=dict)
    links: dict = field(default_factory=dict)
    notified: dict = field(default_factory=dict)  # the message of each task that failed for good
    asset_events: list = field(default_factory=list)
    log: str = ""


def _log():
    return Path(os.environ["AIRFLOW_HOME"], "process.log")


def start(environment):
    gc.set_threshold(100_000)  # a full collection of Airflow's objects takes over a second
    os.environ.clear()
    os.environ.update(environment)
    with _log().open("w") as output:
        os.dup2(output.fileno(), 1)
        os.dup2(output.fileno(), 2)
    from airflow.utils.db import initdb

    initdb()


def configure(settings):
    for name, value in settings.items():
        os.environ[f"AIRFLOW__RECONCILIATION__{name.upper()}"] = str(value)


def run_dag(dag_id, conf, logical_date):
    from airflow.models.asset import AssetEvent
    from airflow.models.xcom import XComModel
    from airflow.sdk import BaseNotifier
    from airflow.utils.session import create_session

    from reconciliation_airflow.dags import build_dags

    result = DagRun()

    class Notifier(BaseNotifier):
        def notify(self, context):
            result.notified[context["ti"].task_id] = str(context["exception"])

    logged = _log().stat().st_size
    (dag,) = (dag for dag in build_dags(Notifier(), retries=1) if dag.dag_id == dag_id)
    run = dag.test(run_conf=conf, logical_date=logical_date)
    result.state = str(run.state)
    for task in run.get_task_instances():
        result.tasks[task.task_id], result.tries[task.task_id] = str(task.state), task.try_number
    with create_session() as session:
        events = session.query(AssetEvent).filter_by(source_dag_id=dag_id, source_run_id=run.run_id)
        result.asset_events = [event.extra for event in events]
        links = session.query(XComModel).filter_by(dag_id=dag_id, run_id=run.run_id, key="_link_ReportLink")
        result.links = {link.task_id: XComModel.deserialize_value(link) for link in links}
    sys.stdout.flush()
    result.log = _log().read_bytes()[logged:].decode(errors="replace")
    return result


def routes():
    from reconciliation_airflow.pages import app

    return [route.path for route in app.routes]


def get(paths, role):
    """Status, text and headers from Airflow's own API server, for a user of this role or for nobody."""
    from airflow.api_fastapi.app import cached_app, get_auth_manager
    from airflow.api_fastapi.auth.managers.simple.user import SimpleAuthManagerUser
    from fastapi.testclient import TestClient

    client = TestClient(cached_app(apps="core"), follow_redirects=False)
    if role is not None:
        token = get_auth_manager().generate_jwt(SimpleAuthManagerUser(username="planner", role=role or None))
        client.headers["Authorization"] = f"Bearer {token}"
    return [(reply.status_code, reply.text, dict(reply.headers)) for reply in map(client.get, paths)]
