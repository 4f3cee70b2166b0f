"""Finding, watching and ending instances. EC2 can take minutes to list one that it has just launched."""

import time
from typing import Any, Literal

from botocore.exceptions import ClientError

State = Literal["alive", "interrupted", "gone"]
OWNER_TAG = "reconciliation:owner"
LAUNCH_TAG = "reconciliation:launch"
_LISTED_WITHIN_SECONDS = 300
_NOT_FOUND = "InvalidInstanceID.NotFound"
_DENIED = "UnauthorizedOperation"
_TERMINATE_PAUSES = (1, 2, 4, 8)
_TAKEN_BACK = {"Server.SpotInstanceTermination", "Server.SpotInstanceShutdown"}


def error_code(error: ClientError) -> str:
    return error.response.get("Error", {}).get("Code", "")


def _described(ec2: Any, **query: Any) -> list[dict[str, Any]]:
    return list(ec2.get_paginator("describe_instances").paginate(**query).search("Reservations[].Instances[]"))


def tagged(ec2: Any, tag: str, value: str) -> list[str]:
    """The instances with this tag that still cost money."""
    states = {"Name": "instance-state-name", "Values": ["pending", "running", "stopping", "stopped"]}
    return [
        found["InstanceId"] for found in _described(ec2, Filters=[{"Name": f"tag:{tag}", "Values": [value]}, states])
    ]


def _is_new(launched: float) -> bool:
    return time.time() - launched < _LISTED_WITHIN_SECONDS


def _listed(ec2: Any, instance: str) -> dict[str, Any] | None:
    try:
        return next(iter(_described(ec2, InstanceIds=[instance])), None)
    except ClientError as error:
        if error_code(error) != _NOT_FOUND:
            raise
        return None


def state(ec2: Any, instance: str, launched: float) -> tuple[State, str]:
    """And EC2's reason for its end, which it forgets within hours."""
    if (found := _listed(ec2, instance)) is None:
        return "alive" if _is_new(launched) else "gone", ""
    if found["State"]["Name"] in ("pending", "running"):
        return "alive", ""
    code, message = (found.get("StateReason", {}).get(key, "") for key in ("Code", "Message"))
    reason = message if message.startswith(code) else f"{code}: {message}"
    return "interrupted" if code in _TAKEN_BACK else "gone", reason


def terminate(ec2: Any, instance: str, launched: float) -> None:
    """End an instance. One that EC2 does not know has no tag either, so the stack's policy denies the call."""
    for pause in (*_TERMINATE_PAUSES, None):
        try:
            ec2.terminate_instances(InstanceIds=[instance])
            return
        except ClientError as error:
            if error_code(error) not in (_NOT_FOUND, _DENIED):
                raise
            found = _listed(ec2, instance)
            if found["State"]["Name"] in ("shutting-down", "terminated") if found else not _is_new(launched):
                return
            if pause is None:
                raise
            time.sleep(pause)


def terminate_owned(ec2: Any, owner: str) -> list[str]:
    """End every instance that was launched for this owner, and name them."""
    instances = tagged(ec2, OWNER_TAG, owner)
    for instance in instances:
        terminate(ec2, instance, time.time())
    return instances
