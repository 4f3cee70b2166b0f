"""Asks EC2 for one instance that is large enough, by instant fleet."""

import base64
import math
from dataclasses import dataclass
from itertools import product
from typing import Any

from botocore.exceptions import ClientError

from reconciliation.compute.spot.instances import error_code
from reconciliation.errors import Refused
from reconciliation.plan import Spot
from reconciliation.text import byte_size, listed

_USER_DATA_BYTES = 16 * 1024
_USABLE_MEMORY = 0.9  # the rest goes to the kernel and the interpreter
_SYSTEM_GIB = 16  # the image and the dependencies
_SET_UP_WRONGLY = ("Invalid", "Unauthorized", "AuthFailure", "Missing")


class NoCapacity(Exception):
    """EC2 has no instance to give just now, or the account is at its quota."""


@dataclass(frozen=True)
class Shape:
    """The instances that would do for a run."""

    template: dict[str, str]
    volume: dict[str, Any]
    types: dict[str, list[str]]  # by market, in the order to try them
    subnets: list[str]


def choose(ec2: Any, spot: Spot, memory_bytes: int, disk_bytes: int) -> Shape:
    """Choose the plan's types that have the memory, and a root volume that has the disk."""
    try:
        template = _template(ec2, spot.launch_template)
        pages = ec2.get_paginator("describe_instance_types").paginate(InstanceTypes=sorted(set(spot.instance_types)))
        offered = list(pages.search("InstanceTypes[]"))
        subnets = _one_subnet_a_zone(ec2, list(dict.fromkeys(spot.subnets)))
    except ClientError as error:
        if error_code(error).startswith(_SET_UP_WRONGLY):
            raise Refused(f"EC2 does not accept `compute.spot`: {error}") from error
        raise
    markets = ["spot", "on-demand"] if spot.on_demand_fallback else ["spot"]
    types = _large_enough_types(offered, markets, memory_bytes)
    if not types:
        raise Refused(
            f"This run needs about {byte_size(memory_bytes)} of memory, and none of {listed(spot.instance_types)} is "
            f"both that large and offered as {' or '.join(markets)}. Add a type to `compute.spot.instance_types`."
        )
    root = template["LaunchTemplateData"]["BlockDeviceMappings"][0]
    template_gib = root.get("Ebs", {}).get("VolumeSize", 0)
    size = max(template_gib, _SYSTEM_GIB + math.ceil(disk_bytes / 2**30))
    return Shape(
        template={"LaunchTemplateId": template["LaunchTemplateId"], "Version": str(template["VersionNumber"])},
        volume={"DeviceName": root["DeviceName"], "Ebs": {"VolumeSize": size, "DeleteOnTermination": True}},
        types=types,
        subnets=subnets,
    )


def _large_enough_types(offered: list[dict[str, Any]], markets: list[str], memory_bytes: int) -> dict[str, list[str]]:
    """Return the names of the types that have the memory, for each market that offers any."""
    large = [kind for kind in offered if kind["MemoryInfo"]["SizeInMiB"] * 2**20 * _USABLE_MEMORY >= memory_bytes]
    types = {}
    for market in markets:
        names = sorted(kind["InstanceType"] for kind in large if market in kind["SupportedUsageClasses"])
        if names:
            types[market] = names
    return types


def _one_subnet_a_zone(ec2: Any, subnets: list[str]) -> list[str]:
    """Keep each zone's subnet with the most free addresses. EC2 refuses two as "duplicate instance pools"."""
    try:
        described = ec2.describe_subnets(SubnetIds=subnets)["Subnets"]
    except ClientError as error:
        if error_code(error) == "UnauthorizedOperation":  # a role from an older stack may not ask
            return subnets
        raise
    fullest_first = sorted(described, key=lambda subnet: (subnet["AvailableIpAddressCount"], subnet["SubnetId"]))
    by_zone = {subnet["AvailabilityZone"]: subnet["SubnetId"] for subnet in fullest_first}
    return sorted(by_zone.values())


def _template(ec2: Any, name: str) -> dict[str, Any]:
    """Read the latest version of a launch template, given by its id or name, and refuse one that cannot work."""
    named = {"LaunchTemplateId" if name.startswith("lt-") else "LaunchTemplateName": name}
    template = ec2.describe_launch_template_versions(**named, Versions=["$Latest"])["LaunchTemplateVersions"][0]
    settings = template["LaunchTemplateData"]
    # By default an instance that powers itself off is only stopped, and lingers.
    if settings.get("InstanceInitiatedShutdownBehavior") != "terminate" or not settings.get("BlockDeviceMappings"):
        raise Refused(
            f"The launch template {name} must set its shutdown behaviour to `terminate`, and list its root volume "
            "first among its block devices, as the one in deploy/stack.yaml does."
        )
    return template


def request(shape: Shape, market: str, token: str, user_data: str, tags: dict[str, str]) -> dict[str, Any]:
    """Build the parameters of CreateFleet. Sending the same ones twice launches one instance."""
    script = user_data.encode()
    if len(script) > _USER_DATA_BYTES:
        raise Refused(f"The start-up script has {len(script):,} bytes, and EC2 takes 16 KB. Use a shorter `out` path.")
    template = {**shape.template, "LaunchTemplateSpecificationUserData": base64.b64encode(script).decode()}
    overrides = [
        {"InstanceType": kind, "SubnetId": subnet, "BlockDeviceMappings": [shape.volume]}
        for kind, subnet in product(shape.types[market], shape.subnets)
    ]
    labels = [{"Key": key, "Value": value} for key, value in tags.items()]
    return {
        "Type": "instant",
        "ClientToken": token,
        "LaunchTemplateConfigs": [{"LaunchTemplateSpecification": template, "Overrides": overrides}],
        "TargetCapacitySpecification": {"TotalTargetCapacity": 1, "DefaultTargetCapacityType": market},
        "SpotOptions": {"AllocationStrategy": "price-capacity-optimized"},
        "OnDemandOptions": {"AllocationStrategy": "lowest-price"},
        "TagSpecifications": [{"ResourceType": kind, "Tags": labels} for kind in ("fleet", "instance", "volume")],
    }


def send(ec2: Any, parameters: dict[str, Any]) -> str:
    """Launch, and return the instance. After NoCapacity or Refused there is none; after other errors there may be."""
    try:
        reply = ec2.create_fleet(**parameters)
    except ClientError as error:
        if error_code(error).startswith(_SET_UP_WRONGLY):
            raise Refused(f"EC2 refused the launch: {error}") from error
        raise
    # A reply lists the pools that failed even when another one gave an instance.
    for group in reply.get("Instances", []):
        if group["InstanceIds"]:
            return group["InstanceIds"][0]
    errors = {error["ErrorCode"]: error.get("ErrorMessage", "") for error in reply.get("Errors", [])}
    reasons = listed((f"{code}: {message}" for code, message in errors.items()), separator="; ")
    if errors and all(code.startswith(_SET_UP_WRONGLY) for code in errors):
        raise Refused(f"EC2 refused the launch. {reasons}")
    raise NoCapacity(f"EC2 gave no {market_of(parameters)} instance. {reasons}")


def market_of(parameters: dict[str, Any]) -> str:
    """Tell whether a request is for `spot` or `on-demand`."""
    return parameters["TargetCapacitySpecification"]["DefaultTargetCapacityType"]
