"""Finds what the weekly DAG's tasks and form need of the plan. A DAG file must parse even without the plan."""

import logging
import threading
from contextlib import suppress
from typing import NamedTuple

from airflow.sdk import Variable, get_parsing_context
from airflow.sdk.configuration import conf

from reconciliation.plan import Plan
from reconciliation_airflow.settings import Settings

log = logging.getLogger(__name__)
_DEFAULT_WAIT_SECONDS = 10  # for the plan, where Airflow sets no limit for an import


class Shape(NamedTuple):
    """The part of a plan that decides which tasks the weekly DAG has."""

    tables: list[str]
    has_spot: bool

    @staticmethod
    def of(plan: Plan) -> "Shape":
        return Shape(list(plan.tables), plan.compute.spot is not None)


def task_name(table: str) -> str:
    return table.replace(" ", "-")


def remember_shape(settings: Settings, plan: Plan) -> None:
    """Store the shape in Airflow's database, which can be reached when the plan's storage cannot."""
    description = "The plan's tables at the last run. The DAG keeps these tasks while the plan cannot be read."
    Variable.set(settings.named("reconciliation_shape"), Shape.of(plan)._asdict(), description, serialize_json=True)


def shape_now(settings: Settings) -> Shape:
    """Return the plan's shape, or the remembered one if the plan cannot be read."""
    plan = _readable_plan(settings)
    shape = Shape.of(plan) if plan else _remembered(settings)
    # A worker parses the file again, and must find its task although the plan has changed since it was queued.
    wanted = get_parsing_context()
    if wanted.dag_id != settings.dag_id("weekly") or not wanted.task_id:
        return shape
    _, _, table = wanted.task_id.partition(".")
    tables = list(shape.tables)
    if table and table not in map(task_name, tables):
        tables.append(table)
    return Shape(tables, shape.has_spot or wanted.task_id == "terminate")


def _readable_plan(settings: Settings) -> Plan | None:
    """Read the plan, or return None. Whatever the fault, the run's first task meets it again and tells the notifier."""
    plans: list[Plan] = []

    def read() -> None:
        try:
            plans.append(settings.load_plan())
        except Exception as fault:
            log.warning("The plan cannot be read: %s", fault)

    # Storage that does not answer would outlast Airflow's limit for an import.
    limit = conf.getfloat("core", "dagbag_import_timeout", fallback=30)
    reader = threading.Thread(target=read, daemon=True)
    reader.start()
    reader.join(limit / 3 if limit > 0 else _DEFAULT_WAIT_SECONDS)
    return plans[0] if plans else None


def _remembered(settings: Settings) -> Shape:
    from airflow.models import Variable as StoredVariable  # for Airflow's commands, which have only its database

    for variables in (Variable, StoredVariable):
        with suppress(Exception):  # there has been no run yet, or this is no process of Airflow's
            return Shape(**variables.get(settings.named("reconciliation_shape"), deserialize_json=True))
    return Shape([], False)
