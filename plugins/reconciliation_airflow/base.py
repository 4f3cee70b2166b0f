"""What every task of the DAGs shares."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from airflow.sdk import BaseOperator, Context
from airflow.sdk.exceptions import AirflowFailException

from reconciliation.errors import ReconcileError
from reconciliation.plan import Plan
from reconciliation_airflow import aws
from reconciliation_airflow.settings import Settings, paths_of

if TYPE_CHECKING:
    from reconciliation.pipeline.runs import Run


@contextmanager
def working(settings: Settings, plan: Plan) -> Iterator[None]:
    """Storage has the connection's credentials, and a failure that a retry cannot cure ends the task at once."""
    if settings.fault:
        raise AirflowFailException(settings.fault)
    try:
        aws.use_connection(settings.aws_conn_id, [settings.out.url, *paths_of(plan)])
        yield
    except ReconcileError as error:
        raise AirflowFailException(str(error)) from None


class PlanOperator(BaseOperator):
    """A task on the configured plan. It imports the engine in `work`, so that DAG files parse without it."""

    def __init__(self, *, settings: Settings, plan: Plan, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.settings, self.plan = settings, plan

    def execute(self, context: Context) -> Any:
        with working(self.settings, self.plan):
            return self.work(context)

    def work(self, context: Context) -> Any:
        raise NotImplementedError


class RunOperator(PlanOperator):
    """A task on a run folder, whose address is all that passes between tasks."""

    template_fields = ("run_url",)
    report_url = ""

    def __init__(self, *, run_url: Any, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.run_url = run_url

    def open_run(self) -> "Run":
        from reconciliation.pipeline.runs import Run

        return Run.at(self.run_url)
