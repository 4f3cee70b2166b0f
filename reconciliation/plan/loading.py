"""From YAML to a Plan, with errors that say where and what to do."""

import os
from collections.abc import Iterator, Mapping, Sequence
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
    for file in filter(None, [*plan["tables"].values(), *plan["lookups"], plan["actuals"]]):
        file["path"] = _resolved(file["path"], location.parent)
    return parse_plan(plan, location.name)


def _resolved(path: str, folder: Location) -> str:
    if "://" in path and not path.startswith("s3://"):
        raise Refused(f"{shown(path)} is not a path that can be read. Give a file, a folder or an s3:// address.")
    url = path if path.startswith(("s3://", "/")) else (folder / path).url
    scheme, separator, rest = url.rpartition("s3://") if url.startswith("s3://") else ("", "", url)
    return scheme + separator + os.path.normpath(rest)


def parse_plan(content: Any, where: str = "the plan") -> Plan:
    if not isinstance(content, dict):
        raise Refused(f"{where} must be a mapping with a `tables` key. `reconcile init FILES...` writes a first one.")
    if str(content.get("format", "")).isdecimal():
        check_format(int(str(content["format"])[:9]), where)
    try:
        return Plan.model_validate(content)
    except ValidationError as invalid:
        raise Refused("\n".join(f"{where}: {_explained(error)}" for error in invalid.errors()[:20])) from None


def _explained(error: Any) -> str:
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
    """The plan with other weights, factors or top-level settings, and further overrides. None keeps a setting."""
    content = plan.model_dump(mode="json")
    for setting, by_table in (("importance", importance), ("factor", factor)):
        for name, value in (by_table or {}).items():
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
    return parse_plan(content | {key: value for key, value in settings.items() if value is not None})


def read_yaml(location: Location) -> Any:
    """A YAML file with every scalar as text, so that the labels `007` and `NO` stay what they are."""
    entry = location.entry()
    if entry is None:
        raise Refused(f"There is no file {location}. `reconcile init FILES...` writes a first plan.")
    if entry.size > limits.PLAN_BYTES:
        raise Refused(f"{location} has {entry.size:,} bytes; the limit for a plan is {limits.PLAN_BYTES:,}.")
    try:
        root = yaml.compose(location.read(), yaml.SafeLoader)
        return root and _plain(root, iter(range(limits.PLAN_VALUES)))
    except RecursionError:
        raise Refused(f"{location} nests too deeply to be a plan.") from None
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        hint = 'Save it as UTF-8, indent with spaces, and quote a path that holds braces: "data/{snapshot}/sku".'
        raise Refused(f"{location} is not valid YAML: {error}\n{hint}") from None


def _plain(node: yaml.Node, budget: Iterator[int]) -> Any:
    if next(budget, None) is None:
        raise ValueError(f"it holds more than {limits.PLAN_VALUES:,} values")
    if isinstance(node, yaml.ScalarNode):
        node.value.encode()  # refuses a lone surrogate
        return None if node.tag.endswith(":null") else node.value
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, budget) for item in node.value]
    mapping: dict[str, Any] = {}
    for key, value in node.value:
        if not isinstance(key, yaml.ScalarNode) or key.value in mapping:
            raise ValueError(f"line {key.start_mark.line + 1} repeats a key, or has one that is not text")
        key.value.encode()
        mapping[key.value] = _plain(value, budget)
    if isinstance(mapping.get("<<"), dict):
        return mapping.pop("<<") | mapping
    return mapping
