"""What a planner changes from the plan for one run, and two plans' differences in words."""

import re
from collections.abc import Mapping
from typing import Any

from reconciliation.plan.loading import revised
from reconciliation.plan.model import Plan

IMPORTANCE = "importance_"  # and a table's name
AS_PLANNED = "as in the plan"
SWITCH = {AS_PLANNED: None, "on": True, "off": False}


def changed_plan(plan: Plan, parameters: Mapping[str, Any]) -> Plan:
    """`parameters` are those of the weekly DAG. Any that is absent or empty follows the plan."""
    given = {name: value for name, value in parameters.items() if value not in (None, AS_PLANNED)}
    return revised(
        plan,
        {name.removeprefix(IMPORTANCE): value for name, value in given.items() if name.startswith(IMPORTANCE)},
        given.get("overrides", []),
        given.get("factors"),
        **{name: SWITCH[given[name]] for name in ("to_date", "whole_units") if name in given},
        weighting=given.get("weighting"),
        method=given.get("method"),
    )


def differences(old: Plan, new: Plan) -> list[str]:
    before, after = (_settings(plan.identity() | {"overrides": None}) for plan in (old, new))
    changed = (name for name, value in after.items() if before.get(name, value) != value)
    return [
        *(f"{_named(name)} was {_spelt(before[name])}, is {_spelt(after[name])}" for name in changed),
        *(f"with the {one.in_words()}" for one in new.overrides if one not in old.overrides),
        *(f"without the {one.in_words()}" for one in old.overrides if one not in new.overrides),
    ]


def _named(path: str) -> str:
    return re.sub(r"^tables\.(.+)\.(importance|factor|lower|upper)$", r"the \2 of \1", path)


def _spelt(value: object) -> str:
    return "not set" if value is None else f"{value:,.12g}" if isinstance(value, float) else str(value)


def _settings(content: Any, path: str = "") -> dict[str, Any]:
    if not isinstance(content, dict):
        return {path[1:]: content}
    return {name: value for key, inner in content.items() for name, value in _settings(inner, f"{path}.{key}").items()}
