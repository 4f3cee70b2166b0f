"""Builds a plan's DAGs. That reads the configuration and the plan, and never a table."""

import datetime as dt
import json
import os
from functools import partial
from typing import Any

from airflow.sdk import DAG, Asset, AssetWatcher, BaseOperator, TaskGroup, chain

from reconciliation_airflow import form
from reconciliation_airflow.approval import ApproveOperator
from reconciliation_airflow.history import BacktestOperator, TuneOperator
from reconciliation_airflow.intake import CHOOSE, ChooseSnapshotOperator, OpenRunOperator, PullOperator, TableSensor
from reconciliation_airflow.notifiers import call_notifiers
from reconciliation_airflow.publishing import ChooseReleaseOperator, PublishOperator, StoreOperator, UnlessTrialOperator
from reconciliation_airflow.rollbacks import RollbackTrigger
from reconciliation_airflow.settings import NAME, Settings, optional
from reconciliation_airflow.shape import shape_now, task_name
from reconciliation_airflow.stages import StageOperator, TerminateInstancesOperator, ValidateOperator

__all__ = ["RELEASE", "build_dags"]

RELEASE = Settings().asset
"""Gets an event whenever a run moves latest.json. Its `extra` has `release`, `url` and `snapshot`."""

_CONFIGURED: Any = object()


def build_dags(
    notifier: Any = None,
    *,
    name: str | None = None,
    plan: str | os.PathLike[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    schedule: Any = _CONFIGURED,
    **default_args: Any,
) -> tuple[DAG, DAG, DAG]:
    """Build `reconcile_weekly`, `reconcile_backtest` and `reconcile_tune`. `reconcile_publish` registers itself too.

    `name` is added to their ids and to the asset's. `plan`, `out` and `schedule` take the configuration's place.
    `notifier` is any Airflow notifier or callback, or a list of them. It is called when a task has failed for good,
    when a release has warnings, and when one is held back. Other keywords go to every task, as `owner` would.
    """
    settings = Settings(name, os.fspath(plan) if plan else None, os.fspath(out) if out else None, notifier)
    weekly, backtest, tune, _ = all_dags(settings, schedule, default_args)
    return weekly, backtest, tune


def all_dags(settings: Settings, schedule: Any, default_args: dict[str, Any]) -> tuple[DAG, DAG, DAG, DAG]:
    """Build the weekly, backtest, tuning and publishing DAGs, in that order."""
    if settings.name is not None and not NAME.fullmatch(settings.name):
        raise ValueError(f"The name {settings.name!r} becomes part of ids: use letters, digits, `_` and `-`.")
    if schedule is _CONFIGURED:
        schedule = optional("schedule", "0 6 * * 1")
    shared: dict[str, Any] = {
        "start_date": dt.datetime(2000, 1, 1, tzinfo=dt.UTC),  # a backfill cannot reach before it
        "catchup": False,
        "tags": ["reconciliation"],
        "default_args": {
            "retries": 3,
            "retry_delay": dt.timedelta(seconds=float(optional("retry_seconds", "120"))),
            "on_failure_callback": partial(call_notifiers, settings.notifier) if settings.notifier else None,
            **default_args,
        },
    }
    scheduled = shared | {"schedule": schedule}
    return (
        _weekly(settings, scheduled),
        _backtest(settings, scheduled),
        _tune(settings, shared),
        _publish(settings, shared),
    )


def _weekly(settings: Settings, shared: dict[str, Any]) -> DAG:
    description = "Reconciles the teams' forecasts, and publishes the release. A manual run is a trial by default."
    shape = shape_now(settings)
    params: Any = form.weekly_form(shape.tables)
    # The API server never runs a DAG file, so the page finds the plan's places here.
    places = json.dumps({"plan": settings.own_plan, "out": settings.own_out})
    with DAG(settings.dag_id("weekly"), description=description, params=params, **shared) as dag:
        chosen = ChooseSnapshotOperator(task_id=CHOOSE, doc_json=places, settings=settings)
        with TaskGroup("wait"):
            waits = [TableSensor(task_id=task_name(table), settings=settings) for table in shape.tables]
        opened = OpenRunOperator(task_id="open_run", settings=settings)
        on_run: dict[str, Any] = {"settings": settings, "run_url": opened.output}
        with TaskGroup("pull"):
            pulls = [PullOperator(task_id=task_name(table), **on_run) for table in shape.tables]
        heavy = [
            StageOperator(task_id="constraints", stage="constraints", **on_run),
            # Ahead of any backtests that queue for the same pool.
            StageOperator(task_id="solve", stage="solve", pool=settings.pool, priority_weight=100, **on_run),
            ValidateOperator(task_id="validate", **on_run),
        ]
        stored: Any = StoreOperator(task_id="store_release", **on_run)
        unless_trial = UnlessTrialOperator(task_id="unless_trial", settings=settings)
        publishing = _publishing(settings, stored.output["release"])
        # There are no tasks by table if the plan has never been read.
        intake: list[Any] = [chosen, waits, opened, pulls] if shape.tables else [chosen, opened]
        chain(*intake, *heavy, stored, unless_trial, *publishing)
        if shape.has_spot:
            heavy >> TerminateInstancesOperator(task_id="terminate", settings=settings).as_teardown()
    return dag


def _publishing(settings: Settings, release: Any) -> list[BaseOperator]:
    tasks: list[BaseOperator] = []
    if settings.approval:
        tasks.append(ApproveOperator(settings=settings, release=release))
    tasks.append(PublishOperator(task_id="publish", outlets=[settings.asset], settings=settings, release=release))
    return tasks


def _publish(settings: Settings, shared: dict[str, Any]) -> DAG:
    description = (
        "Publishes a stored trial, or rolls back. It also tells consumers of a rollback from the command line."
    )
    params: Any = form.publish_form()
    name = settings.named("reconciliation_rollback")
    rolled_back = Asset(name, watchers=[AssetWatcher(name, RollbackTrigger(settings.name, settings.own_out))])
    options: dict[str, Any] = shared | {"schedule": [rolled_back], "is_paused_upon_creation": False}
    with DAG(settings.dag_id("publish"), description=description, params=params, **options) as dag:
        chosen = ChooseReleaseOperator(task_id="choose_release", settings=settings)
        chain(chosen, *_publishing(settings, chosen.output))
    return dag


def _backtest(settings: Settings, shared: dict[str, Any]) -> DAG:
    description = "Scores base and reconciled forecasts of past snapshots against what really sold."
    params: Any = form.backtest_form()
    with DAG(settings.dag_id("backtest"), description=description, params=params, **shared) as dag:
        BacktestOperator(task_id="backtest", pool=settings.pool, settings=settings)
    return dag


def _tune(settings: Settings, shared: dict[str, Any]) -> DAG:
    description = "Searches for the weights with the lowest past error, and writes tuned.yaml. The live plan stays."
    params: Any = form.tune_form()
    with DAG(settings.dag_id("tune"), description=description, schedule=None, params=params, **shared) as dag:
        TuneOperator(task_id="tune", pool=settings.pool, settings=settings)
    return dag
