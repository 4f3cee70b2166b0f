"""The list of releases and their reports. Every route needs a login and the right to read the weekly DAG."""

import re
from contextlib import suppress
from typing import Annotated

import jinja2
from airflow.api_fastapi.core_api.security import requires_access_dag
from fastapi import Depends, FastAPI, HTTPException
from fastapi.responses import HTMLResponse

from reconciliation.errors import Refused
from reconciliation.release.store import Store
from reconciliation.storage import Location
from reconciliation_airflow import aws, links
from reconciliation_airflow.settings import WEEKLY_DAG, Settings

# A report holds the teams' labels and runs scripts, so it gets no access to Airflow's origin.
_REPORT_POLICY = "sandbox allow-scripts allow-downloads"
_LIST_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_TEMPLATES = jinja2.Environment(loader=jinja2.PackageLoader("reconciliation_airflow", "."), autoescape=True)

# FastAPI's own schema and docs routes would skip the dependency.
app = FastAPI(openapi_url=None, dependencies=[Depends(requires_access_dag("GET", param_dag_id=WEEKLY_DAG))])


def _out() -> Location:
    try:
        settings = Settings.read()
    except Refused as refusal:
        raise HTTPException(503, str(refusal)) from None
    aws.use_connection(settings.aws_conn_id, [settings.out.url])
    return settings.out


Out = Annotated[Location, Depends(_out)]


def _html(content: str | bytes, policy: str) -> HTMLResponse:
    headers = {"Content-Security-Policy": policy, "X-Content-Type-Options": "nosniff", "Cache-Control": "no-store"}
    return HTMLResponse(content, headers=headers)


@app.get("/")
def releases(out: Out) -> HTMLResponse:
    store = Store(out)
    template = _TEMPLATES.get_template("releases.html")
    return _html(template.render(releases=store.releases(), states=store.states(), page=links.page), _LIST_POLICY)


@app.get("/releases/{release}")
def release_report(release: str, out: Out) -> HTMLResponse:
    try:
        return _html((Store(out).release(release).folder / "report.html").read(), _REPORT_POLICY)
    except (Refused, FileNotFoundError):
        raise HTTPException(404, "There is no such report. It may have been pruned.") from None


@app.get("/runs/{run}/{release}")
def run_report(run: str, release: str, out: Out) -> HTMLResponse:
    """The report of a validation, which stays in its run folder until the release is stored, or if a check failed."""
    if re.fullmatch(r"\w[\w-]{0,99}", run, re.ASCII):
        with suppress(FileNotFoundError):
            return _html((out / "runs" / run / "release" / "report.html").read(), _REPORT_POLICY)
    return release_report(release, out)
