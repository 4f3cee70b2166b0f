"""Gives the pages what they need of Airflow's API server: plans, rights, runs, and proof that a form is our own."""

import json
import secrets
from typing import Any

from airflow.api.common.trigger_dag import trigger_dag
from airflow.api_fastapi.app import get_auth_manager
from airflow.api_fastapi.auth.managers.models.resource_details import DagAccessEntity, DagDetails
from airflow.configuration import conf
from airflow.exceptions import DagRunAlreadyExists
from airflow.models import DagModel, DagRun, Log
from airflow.models.serialized_dag import SerializedDagModel
from airflow.utils.session import create_session
from airflow.utils.types import DagRunTriggeredByType
from itsdangerous import BadData, URLSafeTimedSerializer
from sqlalchemy import select

from reconciliation.errors import Refused
from reconciliation.pages.frame import RunSummary
from reconciliation.storage.documents import digest
from reconciliation_airflow import links
from reconciliation_airflow.intake import CHOOSE
from reconciliation_airflow.notes import remarks_of
from reconciliation_airflow.settings import KINDS, Settings

_WEEKLY = Settings().dag_id("weekly")
_TOKEN_SECONDS = 12 * 3600
_LATEST_RUNS = 5


def may(user: Any, method: Any, dag_id: str, entity: DagAccessEntity | None = None) -> bool:
    """Ask Airflow whether a user may use this HTTP method on a DAG, or on one kind of its parts."""
    details = DagDetails(id=dag_id, team_name=DagModel.get_team_name(dag_id))
    return get_auth_manager().is_authorized_dag(method=method, access_entity=entity, details=details, user=user)


def may_start(user: Any, dag_id: str) -> bool:
    return may(user, "POST", dag_id, DagAccessEntity.RUN)


def plan_names(user: Any) -> list[str | None]:
    """Return the names of the plans that the user may read. None stands for the plan without a name."""
    with create_session() as session:
        query = select(DagModel.dag_id).where(~DagModel.is_stale, DagModel.tags.any(name="reconciliation"))
        dag_ids = sorted(session.scalars(query))
    names: list[str | None] = []
    for dag_id in dag_ids:
        is_weekly = dag_id == _WEEKLY or dag_id.startswith(f"{_WEEKLY}_")
        if is_weekly and may(user, "GET", dag_id):
            names.append(dag_id.removeprefix(_WEEKLY).removeprefix("_") or None)
    return names


def settings_of(name: str | None) -> Settings | None:
    """Read a plan's settings from its DAG. Until that is parsed, the plan without a name follows the configuration."""
    dag = SerializedDagModel.get_dag(Settings(name).dag_id("weekly"))
    places_json = dag.task_dict[CHOOSE].doc_json if dag and CHOOSE in dag.task_dict else None
    if not places_json:
        return None if name else Settings()
    places = json.loads(places_json)
    return Settings(name, own_plan=places["plan"], own_out=places["out"])


def latest_runs(user: Any, settings: Settings) -> list[RunSummary]:
    """Summarise the plan's last few runs that the user may see, without backfills."""
    kinds = {settings.dag_id(kind): kind for kind in KINDS}
    allowed = [dag_id for dag_id in kinds if may(user, "GET", dag_id, DagAccessEntity.RUN)]
    with create_session() as session:
        paused = set(session.scalars(select(DagModel.dag_id).where(DagModel.dag_id.in_(allowed), DagModel.is_paused)))
        query = (
            select(DagRun)
            .where(DagRun.dag_id.in_(allowed), DagRun.run_type != "backfill")
            .order_by(DagRun.id.desc())
            .limit(_LATEST_RUNS)
        )
        return [_summary(run, kinds[run.dag_id], run.dag_id in paused, session) for run in session.scalars(query).all()]


def _summary(run: DagRun, kind: str, is_paused: bool, session: Any) -> RunSummary:
    remarks = [list(remark) for remark in remarks_of(run, session)]
    if run.state in ("queued", "running") and is_paused:
        remarks.insert(0, ["Its DAG is paused.", "It goes on once that is switched on."])
    elif run.state == "running" and run.get_task_instances(["awaiting_input"], session=session):  # type: ignore[list-item]
        remarks.insert(0, ["It waits for an approval.", ""])
    who = run.triggering_user_name or {"manual": "a manual run", "asset_triggered": "an event"}.get(run.run_type)
    url = links.airflow_page("dags", run.dag_id, "runs", run.run_id)
    return RunSummary(kind, run.run_after.isoformat(), who, str(run.state), url, remarks)


def _signer(user: Any) -> URLSafeTimedSerializer:
    return URLSafeTimedSerializer(conf.get_mandatory_value("api", "secret_key"), salt=f"reconciliation {user.get_id()}")


def new_token(user: Any) -> str:
    """Sign a token for this user's forms."""
    return _signer(user).dumps(secrets.token_hex(8))


def is_own_token(user: Any, token: str) -> bool:
    try:
        return bool(_signer(user).loads(token, max_age=_TOKEN_SECONDS))
    except BadData:
        return False


def start(user: Any, dag_id: str, parameters: dict[str, Any], token: str) -> None:
    """Start a run in the user's name, and note that in the audit log. A form that is sent twice starts one run."""
    run_id = f"page__{digest([token, parameters])}"
    who = user.get_name()
    with create_session() as session:
        dag = session.get(DagModel, dag_id)
        if dag is None or dag.is_stale or dag.has_import_errors:
            raise Refused(f"Airflow has no working DAG {dag_id}. Ask whoever runs it to look for an import error.")
        by_page = {"triggered_by": DagRunTriggeredByType.UI, "triggering_user_name": who}
        try:
            trigger_dag(dag_id, run_id=run_id, conf=parameters, replace_microseconds=False, session=session, **by_page)
        except DagRunAlreadyExists:
            return
        extra = json.dumps({"conf": parameters})
        session.add(
            Log("trigger_dag_run", owner=who, owner_display_name=who, extra=extra, dag_id=dag_id, run_id=run_id)
        )
