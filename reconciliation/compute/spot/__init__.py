"""Runs one stage of a run on an EC2 spot instance. Start at `job.py`.

`fleet.py` asks for the instance, `startup.py` gives it its code, `agent.py` runs on it, and `instances.py` watches and
ends it.
"""

from reconciliation.compute.spot.fleet import NoCapacity
from reconciliation.compute.spot.instances import terminate_owned
from reconciliation.compute.spot.job import Ending, InstanceFailed, Job

__all__ = ["Ending", "InstanceFailed", "Job", "NoCapacity", "terminate_owned"]
