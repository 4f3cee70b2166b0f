"""The tasks that take a snapshot in: choose it, wait for each team, open the run and pull the tables."""

import datetime as dt
from typing import Any

from airflow.sdk import BaseSensorOperator, Context
from airflow.sdk.exceptions import AirflowSensorTimeout

from reconciliation.errors import Refused
from reconciliation.plan import Plan
from reconciliation.tables import delivery
from reconciliation_airflow import form
from reconciliation_airflow.base import PlanOperator, RunOperator, working
from reconciliation_airflow.settings import Settings


def _date(text: str | None) -> dt.date | None:
    return dt.date.fromisoformat(text) if text else None


class ChooseSnapshotOperator(PlanOperator):
    """Checks the form before anything waits, and settles the snapshot for all later tasks: a date, or '' if undated."""

    def work(self, context: Context) -> str:
        form.refuse_unknown(context)
        plan = form.requested_plan(self.settings, self.plan, context["params"])
        snapshot = form.requested_snapshot(plan, context)
        self.log.info("Snapshot %s%s.", snapshot or "undated", ", as a trial" if form.is_trial(context) else "")
        return str(snapshot or "")


class TableSensor(BaseSensorOperator):
    """Waits for a team's table, and frees the worker between looks. Returns the date of a stand-in, or ''."""

    template_fields = ("snapshot",)

    def __init__(self, *, settings: Settings, plan: Plan, table: str, snapshot: Any, **kwargs: Any) -> None:
        timeout = plan.delivery.wait_hours * 3600
        super().__init__(mode="reschedule", poke_interval=settings.poll_seconds, timeout=timeout, **kwargs)
        self.settings, self.plan, self.table, self.snapshot = settings, plan, table, snapshot
        self._reason: str | None = None

    def poke(self, context: Context) -> bool:
        self._reason = delivery.not_ready(self.plan, self.table, _date(self.snapshot))
        if self._reason:
            self.log.info("Waiting for %s: %s.", self.table, self._reason)
        return self._reason is None

    def execute(self, context: Context) -> str:
        with working(self.settings, self.plan):
            try:
                super().execute(context)
            except AirflowSensorTimeout:
                return str(self._stand_in())
        return ""

    def _stand_in(self) -> dt.date:
        late = f"{self.table} is late: after {self.plan.delivery.wait_hours:g} hours, {self._reason}."
        if earlier := delivery.stand_in(self.plan, self.table, _date(self.snapshot)):
            self.log.warning("%s Its snapshot of %s stands in.", late, earlier)
            return earlier
        if self.plan.tables[self.table].stand_in:
            other = f"It has no snapshot from the {self.plan.delivery.stand_in_days} days before to stand in."
        else:
            other = "With `stand_in: true` on the table, its previous snapshot would be used."
        raise Refused(f"{late} Clear this task once its team has delivered. {other}")


class OpenRunOperator(PlanOperator):
    """Pins the delivered files and the requested plan in a run folder, and returns its address."""

    template_fields = ("snapshot", "stand_ins")

    def __init__(self, *, snapshot: Any, stand_ins: dict[str, Any], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.snapshot = snapshot
        self.stand_ins = stand_ins

    def work(self, context: Context) -> str:
        from reconciliation.pipeline.runs import open_run

        plan = form.requested_plan(self.settings, self.plan, context["params"])
        stand_ins = {table: dt.date.fromisoformat(date) for table, date in self.stand_ins.items() if date}
        return open_run(plan, self.settings.out, _date(self.snapshot), stand_ins).folder.url


class PullOperator(RunOperator):
    def __init__(self, *, table: str, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.table = table

    def work(self, context: Context) -> None:
        from reconciliation.pipeline import stages

        stages.pull(self.open_run(), self.table)
