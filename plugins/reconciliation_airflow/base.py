"""Holds what every task of the DAGs shares."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from airflow.sdk import BaseOperator, Context
from airflow.sdk.exceptions import AirflowFailException

from reconciliation.errors import ReconcileError
from reconciliation.release.journal import Action, Event, Journal
from reconciliation.release.store import now
from reconciliation.storage.documents import digest
from reconciliation_airflow.remarks import remark
from reconciliation_airflow.settings import Settings

if TYPE_CHECKING:
    from reconciliation.pipeline.runs import Run


@contextmanager
def working(settings: Settings, context: Context) -> Iterator[None]:
    """Give storage the connection's credentials, and end the task at once on a failure that a retry cannot cure."""
    try:
        settings.connect()
        yield
    except ReconcileError as error:
        remark(context, ("It failed:", str(error)))
        raise AirflowFailException(str(error)) from None


def run_name(context: Context) -> str:
    """Return a safe and unique name for a DAG run. Its id is free text, and comes again after a run is deleted."""
    run = context["dag_run"]
    return f"{run.dag_id}-{digest([run.run_id, str(run.run_after)])}"


def record(
    settings: Settings, context: Context, release: str, action: Action, *details: str, who: str | None = None
) -> None:
    """Add an event to a release's journal, by default in the name of whoever started the run."""
    run = context["dag_run"]
    who = who or run.triggering_user_name or None
    if who is None and run.run_type == "manual":
        who = "a manual run"
    event = Event(time=now(), action=action, who=who, run=f"{run.dag_id}/{run.run_id}", details=list(details))
    Journal(settings.out, release).add(event)


class PlanOperator(BaseOperator):
    """A task of one plan. It imports the engine in `work`, so that DAG files parse without it."""

    report_url = ""

    def __init__(self, *, settings: Settings, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.settings = settings

    def execute(self, context: Context) -> Any:
        with working(self.settings, context):
            return self.work(context)

    def work(self, context: Context) -> Any:
        raise NotImplementedError


class RunOperator(PlanOperator):
    """A task on a run folder, which has the plan as it was when the run was opened."""

    template_fields = ("run_url",)

    def __init__(self, *, run_url: Any, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.run_url = run_url

    def open_run(self) -> "Run":
        from reconciliation.pipeline.runs import Run

        run = Run.at(self.run_url)
        self.settings.connect(run.plan)
        return run
