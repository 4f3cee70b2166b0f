"""Puts a run's remarks into its note. A task cannot, so the scheduler does as the run ends."""

from typing import Any

from airflow.listeners import hookimpl

from reconciliation_airflow.remarks import KEY, Remark, markdown

_NOTE_CHARACTERS = 1000
_LEAST_ROOM = 200  # in characters, for an outcome to be worth adding
_OUTCOME = "Outcome: "  # before a bold lead; what stands before this is a person's


def remarks_of(dag_run: Any, session: Any) -> list[Remark]:
    """Return a run's remarks, the last task's first, since it has the outcome."""
    from airflow.models.xcom import XComModel
    from sqlalchemy import select

    query = select(XComModel).filter_by(dag_run_id=dag_run.id, key=KEY).order_by(XComModel.timestamp.desc())
    remarks = []
    for row in session.scalars(query):
        value = XComModel.deserialize_value(row)
        if isinstance(value, list):
            remarks += value
    return remarks


def _write(dag_run: Any, has_ended: bool) -> None:
    """Replace the outcome in a run's note, or only remove it while the run goes on. What a person wrote stays."""
    from airflow.settings import Session
    from sqlalchemy.orm import object_session

    if not dag_run.dag_id.startswith("reconcile_") or Session is None:
        return
    session = object_session(dag_run) or Session()  # `airflow dags test` keeps its run outside the session
    dag_run = session.get(type(dag_run), dag_run.id)
    note = dag_run.note or ""
    personal = note.partition(f"{_OUTCOME}**")[0].rstrip()
    room = _NOTE_CHARACTERS - len(personal) - len(f"\n\n{_OUTCOME}")
    outcome = ""
    if has_ended and room > _LEAST_ROOM:
        outcome = markdown(remarks_of(dag_run, session), room)
    if outcome:
        dag_run.note = f"{personal}\n\n{_OUTCOME}{outcome}".strip()
    elif personal != note.rstrip():
        dag_run.note = personal.strip()


@hookimpl
def on_dag_run_running(dag_run: Any, msg: str) -> None:
    _write(dag_run, has_ended=False)


@hookimpl
def on_dag_run_success(dag_run: Any, msg: str) -> None:
    _write(dag_run, has_ended=True)


@hookimpl
def on_dag_run_failed(dag_run: Any, msg: str) -> None:
    _write(dag_run, has_ended=True)
