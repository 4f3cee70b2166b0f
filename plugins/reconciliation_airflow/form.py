"""The trigger forms, and what a run takes from them. No field is a path or a command."""

import datetime as dt
from typing import Any, get_args

from airflow.sdk import Context, Param

from reconciliation.errors import Refused
from reconciliation.plan import Plan, revised
from reconciliation.plan.model import Method, Weighting
from reconciliation.tables import delivery
from reconciliation.text import listed, nearest, shown
from reconciliation_airflow.settings import Settings, paths_of

_IMPORTANCE = "importance_"
_AS_PLANNED = "as in the plan"
_SWITCH = {_AS_PLANNED: None, "on": True, "off": False}


def _snapshot_field(when_empty: str) -> Param:
    description = f"The date of the forecasts. Leave it empty for {when_empty}."
    return Param(None, type=["null", "string"], format="date", title="Snapshot", description=description)


def _switch(title: str, description: str) -> Param:
    return Param(_AS_PLANNED, type="string", enum=list(_SWITCH), title=title, description=description, section="Plan")


def weekly_form(plan: Plan) -> dict[str, Param]:
    places = ["spot", "worker"] if plan.compute.spot else ["worker"]
    importance = {
        _IMPORTANCE + name: Param(
            table.importance if isinstance(table.importance, float) else None,
            type=["null", "number"],
            exclusiveMinimum=0,
            title=f"Importance of {name}",
            description="The higher it is against the others, the less this table moves. Empty keeps the plan's.",
            section="Importance",
        )
        for name, table in plan.tables.items()
    }
    return {
        "snapshot": _snapshot_field("the newest snapshot that every team has delivered"),
        "publish": Param(
            False,
            type="boolean",
            title="Publish",
            description="Off: a trial, which leaves a release to inspect. On: it becomes the current release.",
        ),
        "weighting": Param(
            plan.weighting,
            type="string",
            enum=list(get_args(Weighting)),
            title="Weighting",
            description="How rows share a change. Relative: the largest take most. Proportional: by their size. "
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
            "their forecast, or `at_least` and `at_most`. For example: "
            '[{"table": "monthly_family", "where": {"family": "Audio"}, "scale": 1.1}]',
            section="Overrides",
        ),
        "factors": Param(
            {},
            type=["object", "null"],
            title="Factors",
            description="What a table's rows count as in every tie, in place of the plan's: a number or a column. "
            'For example: {"weekly_sku": 1.05}',
            section="Plan",
        ),
        "to_date": _switch("Count the sales so far", "Tie a period that has begun as its actuals plus the days left."),
        "whole_units": _switch("Whole units", "Round to whole numbers that still add up."),
        "method": Param(
            plan.method,
            type="string",
            enum=list(get_args(Method)),
            title="Method",
            description="Newton is exact and the fastest. The others are for comparison.",
            section="Solver",
        ),
        "solve_on": Param(
            places[0],
            type="string",
            enum=places,
            title="Where to solve",
            description="On the Airflow worker, or on a spot instance if the plan describes one.",
            section="Solver",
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


def refuse_unknown(context: Context) -> None:
    """Airflow checks the values of parameters, but accepts any name."""
    known = list(context["dag"].params)
    unknown = [name for name in context["dag_run"].conf or {} if name not in known]
    if unknown:
        raise Refused("\n".join(f"There is no parameter `{shown(name)}`. {nearest(name, known)}" for name in unknown))


def requested_plan(settings: Settings, plan: Plan, params: dict[str, Any]) -> Plan:
    """The plan as the form changes it."""
    if params["solve_on"] == "spot":
        local = [path for path in [settings.out.url, *paths_of(plan)] if not path.startswith("s3://")]
        if local:
            raise Refused(f"A spot instance reads and writes only S3, and cannot reach {listed(local, 3)}.")
    importance = {name: value for name in plan.tables if (value := params[_IMPORTANCE + name]) is not None}
    overrides = params["overrides"] or []
    switches = {name: _SWITCH[params[name]] for name in ("to_date", "whole_units")}
    return revised(
        plan,
        importance,
        overrides,
        params["factors"],
        **switches,
        weighting=params["weighting"],
        method=params["method"],
    )


def named_snapshot(context: Context) -> dt.date | None:
    named = context["params"]["snapshot"]
    return dt.date.fromisoformat(named) if named else None


def run_date(context: Context) -> dt.date:
    """A manual run may have no logical date."""
    run = context["dag_run"]
    return (run.logical_date or run.run_after).date()


def requested_snapshot(plan: Plan, context: Context) -> dt.date | None:
    """The parameter; else the date of a scheduled run; else the newest complete snapshot up to the run's date."""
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
    if context["dag_run"].run_type in ("scheduled", "backfill"):
        return run_date(context)
    return delivery.newest_complete(plan, run_date(context))


def is_trial(context: Context) -> bool:
    return context["dag_run"].run_type != "scheduled" and not context["params"]["publish"]
