"""Reads a plan from YAML, with errors that say where the fault is and what to do."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from reconciliation import limits
from reconciliation.errors import Refused
from reconciliation.plan.model import Plan
from reconciliation.storage import Location, locate
from reconciliation.storage.documents import check_format
from reconciliation.text import nearest, shown

_MERGE_KEY = "<<"
_MOST_ERRORS_SHOWN = 20
_FORMAT_DIGITS = 9  # enough to tell that a format is too new, however long its number


def load_plan(path: str | Path | Location) -> Plan:
    """Read a plan, and make its paths absolute."""
    location = locate(path)
    content = read_yaml(location)
    plan = parse_plan(content, location.name).model_dump(mode="json")
    if plan["compute"]["dask"] and plan["compute"]["spot"]:  # not in `parse_plan`, which must open any release's plan
        raise Refused(
            f"{location.name}: `compute` has both `dask` and `spot`. A spot instance works alone, and cannot reach a "
            "cluster. Keep one of them."
        )
    files = [*plan["tables"].values(), *plan["lookups"], *plan["successors"]]
    files += [entry for entry in plan["overrides"] if "path" in entry]
    if plan["actuals"]:
        files.append(plan["actuals"])
    for file in files:
        file["path"] = _absolute_path(file["path"], location.parent)
    return parse_plan(plan, location.name)


def _absolute_path(path: str, folder: Location) -> str:
    locate(path)  # which refuses the address of any other storage
    url = path if path.startswith(("s3://", "/")) else (folder / path).url
    if not url.startswith("s3://"):
        return os.path.normpath(url)
    before, scheme, key = url.rpartition("s3://")  # normpath would make one slash of the two
    return before + scheme + os.path.normpath(key)


def parse_plan(content: Any, where: str = "the plan") -> Plan:
    """Validate a plan that is given as plain values. `where` names it in messages."""
    if not isinstance(content, dict):
        raise Refused(f"{where} must be a mapping with a `tables` key. `reconcile init FILES...` writes a first one.")
    format_number = str(content.get("format", ""))
    if format_number.isdecimal():
        check_format(int(format_number[:_FORMAT_DIGITS]), where)
    try:
        return Plan.model_validate(content)
    except ValidationError as invalid:
        lines = [f"{where}: {explained(error)}" for error in invalid.errors()[:_MOST_ERRORS_SHOWN]]
        raise Refused("\n".join(lines)) from None


def explained(error: Any) -> str:
    """Put one of pydantic's errors in a planner's words, after the key that it is about."""
    place = ".".join(shown(part) for part in error["loc"])
    message = error["msg"].removeprefix("Value error, ")
    if error["type"] == "missing":
        message = "this is required"
    elif error["type"] == "model_type":
        message = "give a mapping of settings, such as {path: ...}"
    elif error["type"] == "too_long":
        message = f"give at most {error['ctx']['max_length']:,}"
    elif error["type"] != "value_error":
        message += f", not {shown(error['input'])}"
    return f"{place}: {message}" if place else message


def revised(
    plan: Plan,
    importance: Mapping[str, Any] | None = None,
    overrides: Sequence[Any] = (),
    factor: Mapping[str, Any] | None = None,
    to_date: bool | None = None,
    whole_units: bool | None = None,
    **settings: Any,
) -> Plan:
    """Return the plan with other weights, factors or top-level settings, and more overrides. None keeps a setting."""
    content = plan.model_dump(mode="json")
    by_setting = {"importance": importance or {}, "factor": factor or {}}
    for setting, by_table in by_setting.items():
        for name, value in by_table.items():
            if name not in plan.tables:
                raise Refused(f"{setting}: there is no table `{name}`. {nearest(name, plan.tables)}")
            content["tables"][name][setting] = value
    if to_date and plan.actuals is None:
        raise Refused("`to_date` counts the sales so far, and the plan names none. Add `actuals: {path: ...}` to it.")
    if to_date is not None and plan.actuals:
        content["actuals"]["to_date"] = to_date
    if whole_units is not None:
        content["output"]["whole_units"] = whole_units
    if settings.get("weighting") not in (None, plan.weighting):
        content["epsilon"] = None  # it was chosen for the other weighting
    content["overrides"] += overrides
    for setting, value in settings.items():
        if value is not None:
            content[setting] = value
    changed = parse_plan(content)
    if changed.override_files != plan.override_files:  # or a planner's form could have any file on the server read
        raise Refused("Only the plan itself can name a file of overrides. Give these overrides one by one.")
    return changed


def read_yaml(location: Location) -> Any:
    """Read a YAML file with every scalar as text, so that the labels `007` and `NO` stay what they are."""
    entry = location.entry()
    if entry is None:
        raise Refused(f"There is no file {location}. `reconcile init FILES...` writes a first plan.")
    if entry.size > limits.PLAN_BYTES:
        raise Refused(f"{location} has {entry.size:,} bytes; the limit for a plan is {limits.PLAN_BYTES:,}.")
    try:
        root = yaml.compose(location.read(), yaml.SafeLoader)
        return None if root is None else _TextLoader().load(root)
    except RecursionError:
        raise Refused(f"{location} nests too deeply to be a plan.") from None
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        hint = 'Save it as UTF-8, indent with spaces, and quote a path that holds braces: "data/{snapshot}/sku".'
        raise Refused(f"{location} is not valid YAML: {error}\n{hint}") from None


class _TextLoader:
    """Turns YAML nodes into lists, dicts and text. It counts them, since a few aliases can stand for billions."""

    def __init__(self) -> None:
        self._values = 0

    def load(self, node: yaml.Node) -> Any:
        self._values += 1
        if self._values > limits.PLAN_VALUES:
            raise ValueError(f"it holds more than {limits.PLAN_VALUES:,} values")
        if isinstance(node, yaml.ScalarNode):
            text = _valid_text(node)
            return None if node.tag.endswith(":null") else text
        if isinstance(node, yaml.SequenceNode):
            return [self.load(item) for item in node.value]

        mapping: dict[str, Any] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode) or key.value in mapping:
                raise ValueError(f"line {key.start_mark.line + 1} repeats a key, or has one that is not text")
            name = _valid_text(key)
            mapping[name] = self.load(value)
        if isinstance(mapping.get(_MERGE_KEY), dict):
            inherited = mapping.pop(_MERGE_KEY)
            return inherited | mapping
        return mapping


def _valid_text(node: yaml.ScalarNode) -> str:
    node.value.encode()  # raises a ValueError for a lone surrogate
    return node.value
