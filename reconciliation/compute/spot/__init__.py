"""Runs one stage of a run on an EC2 spot instance."""

from reconciliation.compute.spot.fleet import NoCapacity
from reconciliation.compute.spot.instances import terminate_owned
from reconciliation.compute.spot.job import Ending, InstanceFailed, Job

__all__ = ["Ending", "InstanceFailed", "Job", "NoCapacity", "terminate_owned"]
