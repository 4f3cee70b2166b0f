"""Routes the planner's pages. Each needs a login, and the right to read the plan's weekly DAG."""

import html
import re
import shutil
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import parse_qs

from airflow.api_fastapi.core_api.security import GetUserDep
from botocore.exceptions import BotoCoreError, ClientError
from fastapi import APIRouter, Depends, FastAPI, HTTPException, Query, Request, Response
from fastapi.responses import FileResponse, HTMLResponse, RedirectResponse
from starlette.background import BackgroundTask

from reconciliation.errors import Refused
from reconciliation.pages import accuracy, comparison, releases, rows, trials
from reconciliation.pages.frame import Fields, Site, first
from reconciliation.release.store import Store
from reconciliation.storage import Location
from reconciliation_airflow import server
from reconciliation_airflow.settings import KINDS, NAME, Settings

# A report holds the teams' labels and runs scripts, so it gets no access to Airflow's origin.
_REPORT_POLICY = "sandbox allow-scripts allow-downloads"
_PAGE_POLICY = "default-src 'none'; style-src 'unsafe-inline'; form-action 'self'; frame-ancestors 'self'"
_HEADERS = {"X-Content-Type-Options": "nosniff", "Cache-Control": "no-store"}


@dataclass(frozen=True)
class Visit:
    """One request of a user who may read the plan."""

    user: Any
    settings: Settings
    site: Site
    query: Fields

    def start(self, kind: str, parameters: dict[str, Any], form: Fields) -> Response:
        """Start a run of the plan's DAG of this kind, and send the user back to the overview."""
        self.require(kind)
        server.start(self.user, self.settings.dag_id(kind), parameters, first(form, "token"))
        return RedirectResponse(self.settings.page(), 303)

    def require(self, kind: str) -> None:
        """Refuse a user who may not trigger the plan's DAG of this kind."""
        if kind not in self.site.allowed:
            raise HTTPException(403, f"This needs the right to trigger {self.settings.dag_id(kind)}.")


def _visit(request: Request, user: GetUserDep) -> Visit:
    """Find the plan that a request is about, and check that the user may read it."""
    name = request.path_params.get("name")
    names = server.plan_names(user)
    is_overview = request.url.path.rstrip("/").endswith("/reconciliation")
    has_only_named_plans = bool(names) and None not in names
    if name is None and is_overview and has_only_named_plans:
        raise HTTPException(307, headers={"Location": Settings(names[0]).page()})
    if not server.may(user, "GET", Settings(name).dag_id("weekly")):
        raise HTTPException(403, "This needs the right to read the plan's weekly DAG.")
    is_valid_name = not name or NAME.fullmatch(name)
    settings = server.settings_of(name) if is_valid_name else None
    if settings is None:
        raise HTTPException(404, "There is no such plan.")
    try:
        settings.connect()
    except Refused as refusal:
        raise HTTPException(503, str(refusal)) from None
    allowed = {kind for kind in KINDS if server.may_start(user, settings.dag_id(kind))}
    others = {other or "default": Settings(other).page() for other in names if other != name}
    request.state.site = Site(Store(settings.out), name, settings.page, allowed, server.new_token(user), others)
    return Visit(user, settings, request.state.site, parse_qs(request.url.query, keep_blank_values=True))


async def _form(request: Request, user: GetUserDep) -> Fields:
    """Read a form that came from our page. A browser sends its cookie from other sites too, but they lack the token."""
    fields = parse_qs((await request.body()).decode(errors="replace"), keep_blank_values=True)
    is_from_here = request.headers.get("Sec-Fetch-Site", "same-origin") == "same-origin"
    if not is_from_here or not server.is_own_token(user, first(fields, "token")):
        raise HTTPException(403, "This form is not from the page, or is over 12 hours old. Open the page again.")
    return fields


CurrentVisit = Annotated[Visit, Depends(_visit)]
Form = Annotated[Fields, Depends(_form)]
router = APIRouter()


def _html(content: str | bytes, status: int = 200, policy: str = _PAGE_POLICY) -> HTMLResponse:
    return HTMLResponse(content, status, _HEADERS | {"Content-Security-Policy": policy})


def _report(file: Location) -> HTMLResponse:
    return _html(file.read(), policy=_REPORT_POLICY)


@router.get("/")
def overview(visit: CurrentVisit, page: Annotated[int, Query(ge=1)] = 1) -> Response:
    return _html(releases.overview(visit.site, server.latest_runs(visit.user, visit.settings), page))


@router.get("/releases/{release}")
def release_report(release: str, visit: CurrentVisit) -> Response:
    with suppress(Refused, FileNotFoundError):
        return _report(visit.site.store.release(release).folder / "report.html")
    raise HTTPException(404, "There is no such report. It may have been pruned.")


@router.get("/runs/{run}/{release}")
def run_report(run: str, release: str, visit: CurrentVisit) -> Response:
    """Serve a validation's report, which is in its run folder until the release is stored, or if a check failed."""
    if re.fullmatch(r"\w[\w-]{0,99}", run, re.ASCII):
        with suppress(FileNotFoundError):
            return _report(visit.settings.out / "runs" / run / "release" / "report.html")
    return release_report(release, visit)


@router.get("/releases/{release}/details")
def details(release: str, visit: CurrentVisit) -> Response:
    return _html(rows.details(visit.site, release, visit.query))


@router.get("/releases/{release}/compare")
def compare(release: str, visit: CurrentVisit) -> Response:
    return _html(comparison.comparison(visit.site, release))


@router.get("/releases/{release}/download")
def download(release: str, visit: CurrentVisit) -> Response:
    folder = Path(tempfile.mkdtemp())
    try:
        path = rows.download(visit.site, release, visit.query, folder)
    except BaseException as fault:
        shutil.rmtree(folder)
        if not isinstance(fault, Refused):
            raise
        return _html(rows.details(visit.site, release, visit.query, str(fault)), 400)
    return FileResponse(path, headers=_HEADERS, filename=path.name, background=BackgroundTask(shutil.rmtree, folder))


@router.get("/releases/{release}/publish")
@router.get("/releases/{release}/rollback")
def confirm(release: str, visit: CurrentVisit, request: Request) -> Response:
    visit.require("publish")
    return _html(releases.confirmation(visit.site, release, request.url.path.endswith("/rollback")))


@router.post("/releases/{release}/publish")
@router.post("/releases/{release}/rollback")
def publish(release: str, visit: CurrentVisit, form: Form, request: Request) -> Response:
    parameters = {"release": visit.site.store.release(release).id, "rollback": request.url.path.endswith("/rollback")}
    return visit.start("publish", parameters, form)


@router.get("/accuracy")
def scores(visit: CurrentVisit) -> Response:
    return _html(accuracy.accuracy(visit.site))


@router.post("/accuracy/backtest")
@router.post("/accuracy/tune")
def score_again(visit: CurrentVisit, form: Form, request: Request) -> Response:
    _, _, kind = request.url.path.rpartition("/")
    return visit.start(kind, {}, form)


@router.get("/tuning")
def tuning(visit: CurrentVisit) -> Response:
    with suppress(FileNotFoundError):
        return _report(visit.settings.out / "tuning.html")
    raise HTTPException(404, "The weights have not been tuned yet.")


def _trial(visit: Visit, fields: Fields) -> trials.Trial:
    visit.require("weekly")
    return trials.Trial(visit.site, visit.settings.connected_plan(), fields)


@router.get("/trial")
def new_trial(visit: CurrentVisit) -> Response:
    """Show the trial form. A link can ask for the tuned weights, and can fill in nothing else."""
    return _html(_trial(visit, {"tuned": visit.query.get("tuned", [])}).page())


@router.post("/trial")
def send_trial(visit: CurrentVisit, form: Form) -> Response:
    trial = _trial(visit, form)
    parameters = trial.parameters() if first(form, "check") or first(form, "start") else None
    if parameters is not None and first(form, "start"):
        return visit.start("weekly", parameters, form)
    return _html(trial.page())


app = FastAPI(openapi_url=None)  # FastAPI's own schema and docs routes would need no login
app.include_router(router)
app.include_router(router, prefix="/plans/{name}")


@app.exception_handler(OSError)
@app.exception_handler(BotoCoreError)
@app.exception_handler(ClientError)
def out_of_reach(request: Request, fault: Exception) -> Response:
    message = f"Storage cannot be reached just now: {fault}. Try again, or tell whoever runs Airflow."
    site = getattr(request.state, "site", None)
    return _html(site.refusal(message) if site else html.escape(message), 503)


@app.exception_handler(Refused)
def refused(request: Request, refusal: Refused) -> Response:
    return _html(request.state.site.refusal(str(refusal)), 400)
