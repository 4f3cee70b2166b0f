"""The three DAGs. Building them reads the configuration and the plan, and never a table."""

import datetime as dt
from dataclasses import replace
from typing import Any

from airflow.providers.standard.operators.hitl import ApprovalOperator
from airflow.sdk import DAG, Asset, BaseOperator, TaskGroup, chain

from reconciliation.errors import Refused
from reconciliation.plan import Plan, parse_plan
from reconciliation_airflow import form
from reconciliation_airflow.history import BacktestOperator, TuneOperator
from reconciliation_airflow.intake import ChooseSnapshotOperator, OpenRunOperator, PullOperator, TableSensor
from reconciliation_airflow.publishing import PublishOperator, StoreOperator, UnlessTrialOperator
from reconciliation_airflow.settings import WEEKLY_DAG, Settings
from reconciliation_airflow.stages import StageOperator, TerminateInstancesOperator, ValidateOperator

__all__ = ["RELEASE", "build_dags"]

RELEASE = Asset("reconciled_forecast")
"""Gets an event whenever a run moves latest.json. Its `extra` has `release`, `url` and `snapshot`."""

_PLACEHOLDER = parse_plan({"tables": {"unreadable_plan": {"path": "none"}}})


def build_dags(notifier: Any = None, **default_args: Any) -> tuple[DAG, DAG, DAG]:
    """`reconcile_weekly`, `reconcile_backtest` and `reconcile_tune`.

    `notifier` is any Airflow notifier or callback, or a list of them; it is called when a task has failed for good.
    Other keywords go to every task, as `owner` or `queue` would.
    """
    settings = Settings.read()
    try:
        plan = settings.load_plan()
    except Refused as fault:
        # An import error would drop the schedule, and nobody would be told. This way the run fails and notifies.
        settings, plan = replace(settings, fault=str(fault)), _PLACEHOLDER
    shared = {
        "start_date": dt.datetime(2000, 1, 1, tzinfo=dt.UTC),  # a backfill cannot reach before it
        "catchup": False,
        "tags": ["reconciliation"],
        "default_args": {
            "retries": 3,
            "retry_delay": dt.timedelta(seconds=settings.retry_seconds),
            "on_failure_callback": notifier,
            **default_args,
        },
    }
    return _weekly(settings, plan, shared), _backtest(settings, plan, shared), _tune(settings, plan, shared)


def _weekly(settings: Settings, plan: Plan, shared: dict[str, Any]) -> DAG:
    description = "Reconciles the teams' forecasts, and publishes the release. A manual run is a trial by default."
    params: Any = form.weekly_form(plan)
    task_ids = {table: table.replace(" ", "-") for table in plan.tables}
    given: dict[str, Any] = {"settings": settings, "plan": plan}
    with DAG(WEEKLY_DAG, description=description, schedule=settings.schedule, params=params, **shared) as dag:
        snapshot = ChooseSnapshotOperator(task_id="choose_snapshot", **given).output
        with TaskGroup("wait"):
            stand_ins = {
                table: TableSensor(task_id=task_id, table=table, snapshot=snapshot, **given).output
                for table, task_id in task_ids.items()
            }
        given["run_url"] = OpenRunOperator(task_id="open_run", snapshot=snapshot, stand_ins=stand_ins, **given).output
        with TaskGroup("pull"):
            pulls = [PullOperator(task_id=task_id, table=table, **given) for table, task_id in task_ids.items()]
        heavy = [
            StageOperator(task_id="constraints", stage="constraints", **given),
            # Ahead of any backtests that queue for the same pool.
            StageOperator(task_id="solve", stage="solve", pool=settings.pool, priority_weight=100, **given),
            ValidateOperator(task_id="validate", **given),
        ]
        release: list[BaseOperator] = [
            StoreOperator(task_id="store_release", **given),
            UnlessTrialOperator(task_id="unless_trial", settings=settings, plan=plan),
            *([_approval()] if settings.approval else []),
            PublishOperator(task_id="publish", outlets=[RELEASE], **given),
        ]
        chain(pulls, *heavy, *release)
        if plan.compute.spot:
            heavy >> TerminateInstancesOperator(task_id="terminate", settings=settings, plan=plan).as_teardown()
    return dag


def _approval() -> BaseOperator:
    return ApprovalOperator(
        task_id="approve",
        subject="Publish the reconciled forecast?",
        body="{{ ti.xcom_pull(task_ids='store_release', key='verdict') }} "
        "Read [the report]({{ ti.xcom_pull(task_ids='store_release') }}) first. "
        "If you reject it, it stays a trial.",
    )


def _backtest(settings: Settings, plan: Plan, shared: dict[str, Any]) -> DAG:
    description = "Scores base and reconciled forecasts of past snapshots against what really sold."
    params: Any = form.backtest_form()
    with DAG("reconcile_backtest", description=description, schedule=settings.schedule, params=params, **shared) as dag:
        BacktestOperator(task_id="backtest", pool=settings.pool, settings=settings, plan=plan)
    return dag


def _tune(settings: Settings, plan: Plan, shared: dict[str, Any]) -> DAG:
    description = "Searches for the weights with the lowest past error, and writes tuned.yaml. The live plan stays."
    params: Any = form.tune_form()
    with DAG("reconcile_tune", description=description, schedule=None, params=params, **shared) as dag:
        TuneOperator(task_id="tune", pool=settings.pool, settings=settings, plan=plan)
    return dag
