"""Puts a run's remarks into its note. A task cannot, so the scheduler does as the run ends."""

from typing import Any

from airflow.listeners import hookimpl

from reconciliation_airflow.remarks import KEY, Remark, markdown

_NOTE_CHARACTERS = 1000
_OURS = "Outcome: "  # before a bold lead; what stands before this is a person's


def remarks_of(dag_run: Any, session: Any) -> list[Remark]:
    """The last task's first, since it has the outcome."""
    from airflow.models.xcom import XComModel
    from sqlalchemy import select

    own = select(XComModel).filter_by(dag_run_id=dag_run.id, key=KEY).order_by(XComModel.timestamp.desc())
    found = (XComModel.deserialize_value(row) for row in session.scalars(own))
    return [remark for remarks in found if isinstance(remarks, list) for remark in remarks]


def _write(dag_run: Any, has_ended: bool) -> None:
    from airflow.settings import Session
    from sqlalchemy.orm import object_session

    if not dag_run.dag_id.startswith("reconcile_") or Session is None:
        return
    session = object_session(dag_run) or Session()  # `airflow dags test` keeps its run outside the session
    dag_run = session.get(type(dag_run), dag_run.id)
    theirs = (dag_run.note or "").partition(f"{_OURS}**")[0].rstrip()
    room = _NOTE_CHARACTERS - len(theirs) - len(_OURS) - 2
    ours = markdown(remarks_of(dag_run, session), room) if has_ended and room > 200 else ""
    if ours or theirs != (dag_run.note or "").rstrip():
        dag_run.note = f"{theirs}\n\n{ours and _OURS}{ours}".strip()


@hookimpl
def on_dag_run_running(dag_run: Any, msg: str) -> None:
    _write(dag_run, has_ended=False)


@hookimpl
def on_dag_run_success(dag_run: Any, msg: str) -> None:
    _write(dag_run, has_ended=True)


@hookimpl
def on_dag_run_failed(dag_run: Any, msg: str) -> None:
    _write(dag_run, has_ended=True)
