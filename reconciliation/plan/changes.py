"""Applies what a planner changes from the plan for one run, and puts two plans' differences in words."""

import re
from collections.abc import Mapping
from typing import Any

from reconciliation.plan.loading import revised
from reconciliation.plan.model import Plan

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
    old_settings = _flattened(old.identity() | {"overrides": None})
    new_settings = _flattened(new.identity() | {"overrides": None})
    phrases = []
    for path, value in new_settings.items():
        if path in old_settings and old_settings[path] != value:
            phrases.append(f"{_setting_name(path)} was {_value_text(old_settings[path])}, is {_value_text(value)}")
    phrases += [f"with the {override.in_words()}" for override in new.overrides if override not in old.overrides]
    phrases += [f"without the {override.in_words()}" for override in old.overrides if override not in new.overrides]
    return phrases


def _flattened(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Give each nested setting a dotted path, such as `tables.sku.importance`."""
    flat = {}
    for key, value in settings.items():
        if isinstance(value, dict):
            flat.update(_flattened(value, f"{prefix}{key}."))
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def _setting_name(path: str) -> str:
    return re.sub(r"^tables\.(.+)\.(importance|factor|lower|upper)$", r"the \2 of \1", path)


def _value_text(value: object) -> str:
    if value is None:
        return "not set"
    if isinstance(value, float):
        return f"{value:,.12g}"
    return str(value)
