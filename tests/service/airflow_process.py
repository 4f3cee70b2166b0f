"""What runs in the tests' Airflow process. Airflow takes over logging and signals, so pytest never imports it."""

import datetime as dt
import gc
import json
import os
import sys
from dataclasses import dataclass, field
from pathlib import Path
from unittest.mock import patch


@dataclass
class DagRun:
    state: str = ""
    tasks: dict = field(default_factory=dict)
    tries: dict = field(default_factory=dict)
    links: dict = field(default_factory=dict)
    notified: dict = field(default_factory=dict)  # by task
    note: str | None = None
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
    from airflow.models import DagRun as Stored
    from airflow.models.asset import AssetEvent
    from airflow.models.xcom import XComModel
    from airflow.sdk import BaseNotifier
    from airflow.utils.session import create_session

    from reconciliation_airflow.dags import all_dags
    from reconciliation_airflow.settings import Settings

    result = DagRun()

    class Notifier(BaseNotifier):
        def notify(self, context):
            result.notified[context["ti"].task_id] = str(context["exception"])

    logged = _log().stat().st_size
    dags = all_dags(Settings(notifier=Notifier()), "0 6 * * 1", {"retries": 1})
    (dag,) = (dag for dag in dags if dag.dag_id == dag_id)
    run = dag.test(run_conf=conf, logical_date=logical_date)
    result.state = str(run.state)
    for task in run.get_task_instances():
        result.tasks[task.task_id], result.tries[task.task_id] = str(task.state), task.try_number
    with create_session() as session:
        events = session.query(AssetEvent).filter_by(source_dag_id=dag_id, source_run_id=run.run_id)
        result.note = session.query(Stored).filter_by(dag_id=dag_id, run_id=run.run_id).one().note
        result.asset_events = [event.extra for event in events]
        links = session.query(XComModel).filter_by(dag_id=dag_id, run_id=run.run_id, key="_link_ReportLink")
        result.links = {link.task_id: XComModel.deserialize_value(link) for link in links}
    sys.stdout.flush()
    result.log = _log().read_bytes()[logged:].decode(errors="replace")
    return result


def routes():
    from reconciliation_airflow.pages import app

    return [(method, route.path) for route in app.routes for method in route.methods]


def _client(role):
    from airflow.api_fastapi.app import cached_app, get_auth_manager
    from airflow.api_fastapi.auth.managers.simple.user import SimpleAuthManagerUser
    from fastapi.testclient import TestClient

    client = TestClient(cached_app(apps="core"), follow_redirects=False)
    if role is not None:
        token = get_auth_manager().generate_jwt(SimpleAuthManagerUser(username=f"an {role}", role=role or None))
        client.cookies["_token"] = token
    return client


def get(paths, role):
    """Status, text and headers from Airflow's own API server, for a user of this role or for nobody."""
    return [(reply.status_code, reply.text, dict(reply.headers)) for reply in map(_client(role).get, paths)]


def post(path, role, fields, headers=None):
    """The status, and the runs that the pages have started so far."""
    from airflow.models import DagRun as Stored
    from airflow.utils.session import create_session

    status = _client(role).post(path, data=fields, headers=headers).status_code
    with create_session() as session:
        runs = session.query(Stored).filter(Stored.run_id.startswith("page__")).order_by(Stored.id)
        return status, [(run.dag_id, run.triggering_user_name, run.conf) for run in runs]


def parse_files():
    from airflow.cli.cli_parser import get_parser

    arguments = get_parser().parse_args(["dags", "reserialize"])
    arguments.func(arguments)


def weekly_tasks(parsed_for=None):
    """As the DAG file gives them now. A worker parses it for one task."""
    from airflow.sdk.definitions._internal.dag_parsing_context import _airflow_parsing_context_manager

    from reconciliation_airflow.dags import build_dags

    with _airflow_parsing_context_manager(dag_id="reconcile_weekly", task_id=parsed_for):
        return sorted(build_dags()[0].task_ids)


def form_examples():
    from reconciliation_airflow.dags import build_dags

    texts = {name: build_dags()[0].params.get_param(name).description for name in ("overrides", "factors")}
    return {name: json.loads(text.partition("For example: ")[2]) for name, text in texts.items()}


def run_with_mail(source, port, conf):
    """Run the weekly DAG of a DAG file's text, with a connection to a mail server on this port."""
    plain = {"disable_ssl": True, "disable_tls": True}
    connection = {"conn_type": "smtp", "host": "127.0.0.1", "port": port, "extra": plain}
    os.environ["AIRFLOW_CONN_SMTP_DEFAULT"] = json.dumps(connection)
    names = {}
    exec(source, names)
    return str(names["weekly"].test(run_conf=conf, logical_date=None).state)


def time_limits(task_id):
    """A task's limits on its run time and on a person's answer, where the DAGs are built with the first."""
    from reconciliation_airflow.dags import build_dags

    with patch.dict(os.environ, AIRFLOW__RECONCILIATION__APPROVAL="true"):
        task = build_dags(execution_timeout=dt.timedelta(hours=1))[0].get_task(task_id)
    return task.execution_timeout, getattr(task, "response_timeout", None)


def messages_of_two_calls(first, second):
    from airflow.sdk import BaseNotifier

    from reconciliation_airflow.notifiers import notify

    sent = []

    class Chat(BaseNotifier):
        template_fields = ("text",)
        text = "{{ exception }}"

        def notify(self, context):
            sent.append(self.text)

    chat = Chat()
    notify(chat, {}, [first])
    notify(chat, {}, [second])
    return sent
