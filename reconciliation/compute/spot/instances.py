"""Finds, watches and ends instances. EC2 can take minutes to list one that it has just launched."""

import time
from dataclasses import dataclass
from typing import Any, Literal

from botocore.exceptions import ClientError

State = Literal["alive", "interrupted", "gone"]
OWNER_TAG = "reconciliation:owner"
LAUNCH_TAG = "reconciliation:launch"
_NOT_FOUND = "InvalidInstanceID.NotFound"
_DENIED = "UnauthorizedOperation"
_TAKEN_BACK = {"Server.SpotInstanceTermination", "Server.SpotInstanceShutdown"}


@dataclass(frozen=True)
class Patience:
    """How long to wait for EC2 to know of an instance that it has just launched."""

    listed_within_seconds: float = 300
    terminate_pauses: tuple[float, ...] = (1, 2, 4, 8)  # in seconds, between the tries

    def may_be_unlisted(self, launched: float) -> bool:
        return time.time() - launched < self.listed_within_seconds


DEFAULT_PATIENCE = Patience()


def error_code(error: ClientError) -> str:
    return error.response.get("Error", {}).get("Code", "")


def _describe_all(ec2: Any, **query: Any) -> list[dict[str, Any]]:
    pages = ec2.get_paginator("describe_instances").paginate(**query)
    return list(pages.search("Reservations[].Instances[]"))


def _describe(ec2: Any, instance: str) -> dict[str, Any] | None:
    """Return EC2's description of an instance, or None if it does not list it."""
    try:
        descriptions = _describe_all(ec2, InstanceIds=[instance])
    except ClientError as error:
        if error_code(error) != _NOT_FOUND:
            raise
        return None
    return descriptions[0] if descriptions else None


def tagged(ec2: Any, tag: str, value: str) -> list[str]:
    """Return the instances with this tag that still cost money."""
    filters = [
        {"Name": f"tag:{tag}", "Values": [value]},
        {"Name": "instance-state-name", "Values": ["pending", "running", "stopping", "stopped"]},
    ]
    return [description["InstanceId"] for description in _describe_all(ec2, Filters=filters)]


def state(ec2: Any, instance: str, launched: float, patience: Patience) -> tuple[State, str]:
    """Return an instance's state, and EC2's reason for its end, which EC2 forgets within hours."""
    description = _describe(ec2, instance)
    if description is None:
        return ("alive", "") if patience.may_be_unlisted(launched) else ("gone", "")
    if description["State"]["Name"] in ("pending", "running"):
        return "alive", ""
    code = description.get("StateReason", {}).get("Code", "")
    message = description.get("StateReason", {}).get("Message", "")
    reason = message if message.startswith(code) else f"{code}: {message}"
    return ("interrupted", reason) if code in _TAKEN_BACK else ("gone", reason)


def terminate(ec2: Any, instance: str, launched: float, patience: Patience) -> None:
    """End an instance. One that EC2 does not know has no tag either, so the stack's policy denies the call."""
    pauses = list(patience.terminate_pauses)
    while True:
        try:
            ec2.terminate_instances(InstanceIds=[instance])
            return
        except ClientError as error:
            if error_code(error) not in (_NOT_FOUND, _DENIED):
                raise
            if _has_ended(ec2, instance, launched, patience):
                return
            if not pauses:
                raise
            time.sleep(pauses.pop(0))


def _has_ended(ec2: Any, instance: str, launched: float, patience: Patience) -> bool:
    description = _describe(ec2, instance)
    if description is None:
        return not patience.may_be_unlisted(launched)
    return description["State"]["Name"] in ("shutting-down", "terminated")


def terminate_owned(ec2: Any, owner: str, patience: Patience = DEFAULT_PATIENCE) -> list[str]:
    """End every instance that was launched for this owner, and name them."""
    instances = tagged(ec2, OWNER_TAG, owner)
    for instance in instances:
        terminate(ec2, instance, time.time(), patience)
    return instances
