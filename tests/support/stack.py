"""Reads the roles of deploy/stack.yaml, and decides as IAM would. Conditions are not evaluated."""

from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path

import yaml

_PARAMETERS = {"${Bucket.Arn}": "bucket", "${OutPrefix}": "out"}


class _Loader(yaml.SafeLoader):
    """Gives the text of `!Sub`, and nothing for CloudFormation's other functions."""


_Loader.add_multi_constructor("!", lambda loader, name, node: node.value if name == "Sub" else None)


@cache
def _statements(role):
    text = (Path(__file__).parents[2] / "deploy/stack.yaml").read_text()
    for name, value in _PARAMETERS.items():
        text = text.replace(name, value)
    (policy,) = yaml.load(text, _Loader)["Resources"][role]["Properties"]["Policies"]
    return [statement for statement in policy["PolicyDocument"]["Statement"] if statement]


def _matches(patterns, name):
    patterns = patterns if isinstance(patterns, list) else [patterns]
    return any(pattern and fnmatchcase(name, pattern) for pattern in patterns)


def allows(role, action, key=None):
    """Whether a role may do this with a key of the bucket, or without a key, with anything at all."""
    effects = {
        statement["Effect"]
        for statement in _statements(role)
        if _matches(statement["Action"], action) and (key is None or _matches(statement["Resource"], f"bucket/{key}"))
    }
    return effects == {"Allow"}
