"""The tasks that take a snapshot in: choose it, wait for each team, open the run and pull the tables."""

import datetime as dt
import json
import time
from functools import partial
from typing import Any

from airflow.sdk import BaseSensorOperator, Context
from airflow.sdk.exceptions import AirflowSensorTimeout

from reconciliation.errors import Refused
from reconciliation.plan import Plan, parse_plan
from reconciliation.plan.changes import differences
from reconciliation.sources import delivery
from reconciliation_airflow import form
from reconciliation_airflow.base import PlanOperator, RunOperator, working
from reconciliation_airflow.remarks import remark
from reconciliation_airflow.settings import Settings
from reconciliation_airflow.shape import remember_shape, task_name

CHOOSE = "choose_snapshot"


def _snapshot(context: Context) -> dt.date | None:
    chosen = context["ti"].xcom_pull(task_ids=CHOOSE)
    return dt.date.fromisoformat(chosen) if chosen else None


def _plan(settings: Settings, context: Context) -> Plan:
    """Return the plan of the run's start. Whoever clears a run means it to take the plan as it is now."""
    at_start = None
    if not context["dag_run"].clear_number:
        at_start = context["ti"].xcom_pull(task_ids=CHOOSE, key="plan")
    plan = parse_plan(json.loads(at_start)) if at_start else settings.load_plan()
    settings.connect(plan)
    return plan


def _table_of(plan: Plan, task_id: str) -> str | None:
    """Return the table of a task such as `wait.daily`, or None if the plan has gained or lost it since."""
    _, _, name = task_id.partition(".")
    for table in plan.tables:
        if task_name(table) == name:
            return table
    return None


def _first_seen(context: Context, files: str) -> float:
    """Return when this task first saw these files, which is now if it has not before."""
    store = context["task_state_store"]
    seen = store.get(files)
    if not isinstance(seen, float):
        seen = time.time()
        store.set(files, seen)
    return seen


class ChooseSnapshotOperator(PlanOperator):
    """Checks the plan and the form before anything waits, and settles the snapshot: a date, or '' if undated."""

    def work(self, context: Context) -> str:
        plan = self.settings.connected_plan()
        remember_shape(self.settings, plan)
        form.refuse_unknown(context, form.weekly_form(list(plan.tables)))
        requested = form.requested_plan(self.settings, plan, context["params"])
        snapshot = form.requested_snapshot(requested, context)
        self.log.info("Snapshot %s%s.", snapshot or "undated", ", as a trial" if form.is_trial(context) else "")
        context["ti"].xcom_push("plan", plan.model_dump_json())  # as text, since a database may reorder its tables
        return str(snapshot or "")


class TableSensor(BaseSensorOperator):
    """Waits for a team's table, and frees the worker between looks. Returns its date if that is earlier, or ''."""

    def __init__(self, *, settings: Settings, **kwargs: Any) -> None:
        super().__init__(mode="reschedule", poke_interval=settings.poll_seconds, **kwargs)
        self.settings = settings

    def execute(self, context: Context) -> str | None:
        with working(self.settings, context):
            self._plan = _plan(self.settings, context)
            table = _table_of(self._plan, self.task_id)
            if table is None:
                return None
            self._table = table
            self._asked = _snapshot(context)
            self.timeout = self._plan.delivery.wait_hours * 3600
            try:
                super().execute(context)
            except AirflowSensorTimeout:
                return str(self._stand_in())
        return "" if self._date == self._asked else str(self._date)

    def poke(self, context: Context) -> bool:
        self._date = delivery.delivered_on(self._plan, self._table, self._asked)
        self._reason = delivery.not_ready(self._plan, self._table, self._date, partial(_first_seen, context))
        if self._reason:
            self.log.info("Waiting for %s: %s.", self._table, self._reason)
        return self._reason is None

    def _stand_in(self) -> dt.date:
        """Return the earlier snapshot that stands in for the late table, and refuse if there is none."""
        rules = self._plan.delivery
        late = f"{self._table} is late: after {rules.wait_hours:g} hours, {self._reason}."
        earlier = delivery.stand_in(self._plan, self._table, self._date)
        if earlier:
            self.log.warning("%s Its snapshot of %s stands in.", late, earlier)
            return earlier
        if self._plan.tables[self._table].stand_in:
            stand_in_advice = f"It has no snapshot from the {rules.stand_in_days} days before to stand in."
        else:
            stand_in_advice = "With `stand_in: true` on the table, its previous snapshot would be used."
        date_advice = "If teams date their folders before the run's day, raise `delivery.max_age_days`."
        raise Refused(f"{late} Clear this task once its team has delivered. {stand_in_advice} {date_advice}")


class OpenRunOperator(PlanOperator):
    """Pins the delivered files and the requested plan in a run folder, and returns its address."""

    def work(self, context: Context) -> str:
        from reconciliation.pipeline.runs import open_run

        saved = _plan(self.settings, context)
        self._say_if_outdated(saved, context)
        plan = form.requested_plan(self.settings, saved, context["params"])
        snapshot = _snapshot(context)
        earlier = {}
        for table in plan.tables:
            date = self._earlier_date(plan, table, context)
            if date:
                earlier[table] = date
        if snapshot:
            snapshot, earlier = delivery.common_snapshot(plan, snapshot, earlier)
        self.settings.reserve_out()
        context["ti"].xcom_push("changes", differences(saved, plan))
        return open_run(plan, self.settings.out, snapshot, earlier).folder.url

    def _say_if_outdated(self, plan: Plan, context: Context) -> None:
        try:
            if self.settings.load_plan() == plan:
                return
            why = "The plan has changed since. Clear from open_run to take it."
        except Exception as fault:
            why = f"The plan cannot be read now. {fault}"
        remark(context, ("It kept the plan of its start.", why))

    def _earlier_date(self, plan: Plan, table: str, context: Context) -> dt.date | None:
        """Return the date that a table is read from, or None where its sensor found the run's own."""
        waited = context["ti"].xcom_pull(task_ids=f"wait.{task_name(table)}")
        if waited is not None:
            return dt.date.fromisoformat(waited) if waited else None
        date = delivery.delivered_on(plan, table, _snapshot(context))  # the DAG does not have its tasks yet
        reason = delivery.not_ready(plan, table, date, partial(_first_seen, context))
        if reason:
            raise TimeoutError(f"{table} is not ready: {reason}.")
        return date


class PullOperator(RunOperator):
    """Pulls one table into the run folder."""

    def work(self, context: Context) -> None:
        from reconciliation.pipeline import stages

        run = self.open_run()
        table = _table_of(run.plan, self.task_id)
        if table:
            stages.pull(run, table)
