"""Applies what a planner changes from the plan for one run, and puts two plans' differences in words."""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from reconciliation.plan.loading import revised
from reconciliation.plan.model import Override, Plan

IMPORTANCE = "importance_"  # begins a parameter's name, and a table's name follows
AS_PLANNED = "as in the plan"
SWITCH = {AS_PLANNED: None, "on": True, "off": False}


def changed_plan(plan: Plan, parameters: Mapping[str, Any]) -> Plan:
    """Apply the parameters of the weekly DAG to a plan. Any that is absent or empty follows the plan."""
    chosen = {name: value for name, value in parameters.items() if value not in (None, AS_PLANNED)}
    importance = {name.removeprefix(IMPORTANCE): value for name, value in chosen.items() if name.startswith(IMPORTANCE)}
    return revised(
        plan,
        importance=importance,
        overrides=chosen.get("overrides", []),
        factor=chosen.get("factors"),
        to_date=SWITCH[chosen.get("to_date", AS_PLANNED)],
        whole_units=SWITCH[chosen.get("whole_units", AS_PLANNED)],
        weighting=chosen.get("weighting"),
        method=chosen.get("method"),
    )


def differences(old: Plan, new: Plan) -> list[str]:
    """Say how two plans differ, in phrases such as `the importance of sku was 1, is 10`."""
    phrases = [f"with the table {table}" for table in new.tables if table not in old.tables]
    phrases += [f"without the table {table}" for table in old.tables if table not in new.tables]
    common = old.tables.keys() & new.tables.keys()
    phrases += _changes("", _settings(old, common), _settings(new, common))
    phrases += [f"with the {override.in_words()}" for override in _overrides_only_in(new, old)]
    phrases += [f"without the {override.in_words()}" for override in _overrides_only_in(old, new)]
    return phrases


def _overrides_only_in(plan: Plan, other: Plan) -> list[Override]:
    """An override that has only moved to another line is still the same."""
    of_other = {override.model_dump_json(exclude={"source"}) for override in other.overrides}
    return [override for override in plan.overrides if override.model_dump_json(exclude={"source"}) not in of_other]


def _settings(plan: Plan, tables: Collection[str]) -> dict[str, Any]:
    """Give what decides a release, apart from the overrides and from any other tables than these."""
    settings = plan.identity()
    settings["time"]["week_named_by"] = plan.time.naming_day  # older releases spell out what is usual
    order = [table for table in plan.tables if table in tables]
    return settings | {
        "overrides": None,
        "order": order,
        "tables": {table: settings["tables"][table] for table in order},
    }


def _changes(path: str, was: Any, now: Any) -> Iterator[str]:
    """Compare two settings, and all within them. `path` is such as `tables.sku.importance`."""
    if was == now:
        return
    are_lists = isinstance(was, list) and isinstance(now, list) and len(was) == len(now)
    if are_lists and isinstance(now[0], dict):
        was, now = dict(enumerate(was, 1)), dict(enumerate(now, 1))
    if isinstance(was, dict) and isinstance(now, dict):
        for key in now | was:
            yield from _changes(f"{path}.{key}".removeprefix("."), was.get(key), now.get(key))
    else:
        yield f"{_setting_name(path)} was {_value_text(was)}, is {_value_text(now)}"


def _setting_name(path: str) -> str:
    return re.sub(r"^tables\.(.+)\.(importance|factor|lower|upper)$", r"the \2 of \1", path)


def _value_text(value: object) -> str:
    if value is None:
        return "not set"
    if isinstance(value, float):
        return f"{value:,.12g}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value_text, value))}]"
    if isinstance(value, dict):
        settings = [f"{key}: {_value_text(inner)}" for key, inner in value.items() if inner not in (None, [], {})]
        return f"{{{', '.join(settings)}}}"
    return str(value)
