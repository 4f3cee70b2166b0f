"""Defines the trigger forms, and reads what a run takes from them. No field is a path or a command."""

import datetime as dt
import json
import zoneinfo
from collections.abc import Iterable
from typing import Any, get_args

from airflow.sdk import Context, Param

from reconciliation.errors import Refused
from reconciliation.plan import Plan
from reconciliation.plan.changes import AS_PLANNED, IMPORTANCE, changed_plan
from reconciliation.plan.model import Method, Weighting
from reconciliation.sources import delivery
from reconciliation.text import listed, nearest, shown
from reconciliation_airflow.remarks import remark
from reconciliation_airflow.settings import Settings, paths_of


def _snapshot_field(when_empty: str) -> Param:
    description = f"The date of the forecasts. Leave it empty for {when_empty}."
    return Param(None, type=["null", "string"], format="date", title="Snapshot", description=description)


def _choice(title: str, options: Iterable[str], description: str, **extras: Any) -> Param:
    """Make a choice that follows the plan by default. The plan's own value would be frozen in the run by the form."""
    return Param(AS_PLANNED, type="string", enum=[AS_PLANNED, *options], title=title, description=description, **extras)


def _switch(title: str, description: str) -> Param:
    return _choice(title, ["on", "off"], description, section="Plan")


def weekly_form(tables: list[str]) -> dict[str, Param]:
    example = tables[-1] if tables else "sku"
    importance = {
        IMPORTANCE + name: Param(
            None,
            type=["null", "number"],
            exclusiveMinimum=0,
            title=f"Importance of {name}",
            description="The higher it is against the others, the less this table moves. Empty keeps the plan's.",
            section="Importance",
        )
        for name in tables
    }
    return {
        "snapshot": _snapshot_field("the newest snapshot that every team has delivered"),
        "publish": Param(
            False,
            type="boolean",
            title="Publish",
            description="Off: a trial, which leaves a release to inspect. On: it becomes the current release.",
        ),
        "weighting": _choice(
            "Weighting",
            get_args(Weighting),
            "How rows share a change. Relative: the largest take most. Proportional: by their size. "
            "Absolute: equally. Top-down and bottom-up keep one end of a tree. Square root: safest without history. "
            "Learned: by their past errors.",
        ),
        **importance,
        "overrides": Param(
            [],
            type=["array", "null"],
            items={"type": "object", "required": ["table"]},
            title="Overrides",
            description="What the matching rows must sum to, on top of the plan's overrides: a `total`, a `scale` of "
            "their forecast, or `at_least` and `at_most`; `where` picks rows by column and label. "
            "Releases, in the side bar, has a form for them. For example: "
            + json.dumps([{"table": example, "scale": 1.1}]),
            section="Overrides",
        ),
        "factors": Param(
            {},
            type=["object", "null"],
            title="Factors",
            description="What a table's rows count as in every tie, in place of the plan's: a number or a column. "
            f"For example: {json.dumps({example: 1.05})}",
            section="Plan",
        ),
        "to_date": _switch("Count the sales so far", "Tie a period that has begun as its actuals plus the days left."),
        "whole_units": _switch("Whole units", "Round to whole numbers that still add up."),
        "method": _choice(
            "Method",
            get_args(Method),
            "Newton is exact and the fastest. The others are for comparison.",
            section="Solver",
        ),
        "solve_on": _choice(
            "Where to solve",
            ["spot", "worker"],
            "On a spot instance if the plan describes one, or on the Airflow worker.",
            section="Solver",
        ),
    }


def publish_form() -> dict[str, Param]:
    return {
        "release": Param(
            None,
            type=["null", "string"],
            title="Release",
            description="Its id. Leave it empty to tell the consumers of the current release again.",
        ),
        "rollback": Param(
            False,
            type="boolean",
            title="Roll back",
            description="Make it current although it is older or was withdrawn, and withdraw those after it.",
        ),
    }


def backtest_form() -> dict[str, Param]:
    return {"snapshot": _snapshot_field("every snapshot. A backfill takes each run's own date")}


def tune_form() -> dict[str, Param]:
    return {
        "metric": Param(
            "wape",
            type="string",
            enum=["wape", "mape", "rmse"],
            title="Error to lower",
            description="WAPE weighs rows by what they sold, MAPE weighs them equally, RMSE stresses large misses.",
        ),
        "weightings": Param(
            True,
            type="boolean",
            title="Try other weightings",
            description="Search the weighting too, and not only each table's importance.",
        ),
    }


def refuse_unknown(context: Context, known: Iterable[str]) -> None:
    """Refuse unknown parameters, which Airflow accepts. An empty one may be of a table that has gone, and passes."""
    parameters = context["dag_run"].conf or {}
    unknown = [name for name, value in parameters.items() if name not in known and value is not None]
    if unknown:
        raise Refused("\n".join(f"There is no parameter `{shown(name)}`. {nearest(name, known)}" for name in unknown))


def is_on_spot(plan: Plan, params: dict[str, Any]) -> bool:
    if params["solve_on"] == AS_PLANNED:
        return plan.compute.spot is not None
    return params["solve_on"] == "spot"


def requested_plan(settings: Settings, plan: Plan, params: dict[str, Any]) -> Plan:
    """Return the plan as the form changes it, and refuse a solve on spot that cannot work."""
    if is_on_spot(plan, params):
        if plan.compute.spot is None:
            raise Refused("The plan describes no instance under `compute.spot`. Add one, or solve on the worker.")
        paths = [settings.out.url, *paths_of(plan)]
        local = [path for path in paths if not path.startswith("s3://")]
        if local:
            raise Refused(f"A spot instance reads and writes only S3, and cannot reach {listed(local, 3)}.")
    return changed_plan(plan, params)


def named_snapshot(context: Context) -> dt.date | None:
    named = context["params"]["snapshot"]
    return dt.date.fromisoformat(named) if named else None


def run_date(context: Context) -> dt.date:
    """Return the date of the run's tick, in its timetable's zone.

    With data intervals, the logical date would be the tick before.
    """
    run = context["dag_run"]
    tick = run.data_interval_end if _has_tick(context) else None
    zone = getattr(context["dag"].timetable, "timezone", None) or dt.UTC
    if isinstance(zone, str):
        zone = zoneinfo.ZoneInfo(zone)
    return (tick or run.logical_date or run.run_after).astimezone(zone).date()


def _has_tick(context: Context) -> bool:
    return context["dag_run"].run_type in ("scheduled", "backfill")


def requested_snapshot(plan: Plan, context: Context) -> dt.date | None:
    """Return the named snapshot, or a scheduled run's date, or else the newest complete one up to the run's date."""
    named = named_snapshot(context)
    if not delivery.is_dated(plan):
        if named:
            raise Refused("The plan's paths have no {snapshot}, so it has one undated snapshot. Leave the field empty.")
        return None
    if named:
        dates = delivery.snapshot_dates(plan)
        if named not in dates:  # a slip of the finger should not wait for hours
            newest = listed(map(str, reversed(dates))) or "none"
            raise Refused(f"No team has delivered a snapshot for {named}. The newest are: {newest}.")
        return named
    if _has_tick(context):
        return run_date(context)
    snapshot = delivery.newest_complete(plan, run_date(context))
    warning = delivery.passed_over(plan, snapshot, run_date(context))
    if warning:
        remark(context, ("Warning:", warning))
    return snapshot


def is_trial(context: Context) -> bool:
    """Tell whether the run stops short of publishing, as a manual run or a backfill does unless told otherwise."""
    return context["dag_run"].run_type not in ("scheduled", "asset_triggered") and not context["params"]["publish"]


def is_rollback(context: Context) -> bool:
    return "rollback" in context["dag"].params and context["params"]["rollback"]
