"""Finding, watching and ending instances. EC2 can take minutes to list one that it has just launched."""

import time
from typing import Any, Literal

from botocore.exceptions import ClientError

OWNER_TAG = "reconciliation:owner"
LAUNCH_TAG = "reconciliation:launch"
_LISTED_WITHIN_SECONDS = 300
_NOT_FOUND = "InvalidInstanceID.NotFound"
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


def state(ec2: Any, instance: str, launched: float) -> Literal["alive", "interrupted", "gone"]:
    try:
        found = _described(ec2, InstanceIds=[instance])
    except ClientError as error:
        if error_code(error) != _NOT_FOUND:
            raise
        found = []
    if not found:
        return "alive" if _is_new(launched) else "gone"
    if found[0]["State"]["Name"] in ("pending", "running"):
        return "alive"
    return "interrupted" if found[0].get("StateReason", {}).get("Code") in _TAKEN_BACK else "gone"


def terminate(ec2: Any, instance: str, launched: float) -> None:
    """End an instance. `Not found` proves that it is gone only if the launch is long past."""
    for pause in (*_TERMINATE_PAUSES, None):
        try:
            ec2.terminate_instances(InstanceIds=[instance])
            return
        except ClientError as error:
            if error_code(error) == _NOT_FOUND and not _is_new(launched):
                return
            if error_code(error) != _NOT_FOUND or pause is None:
                raise
            time.sleep(pause)


def terminate_owned(ec2: Any, owner: str) -> list[str]:
    """End every instance that was launched for this owner, and name them."""
    instances = tagged(ec2, OWNER_TAG, owner)
    for instance in instances:
        terminate(ec2, instance, time.time())
    return instances
