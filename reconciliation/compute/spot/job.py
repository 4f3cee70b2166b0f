"""One stage of one run on an instance, from launch to termination.

All state is in the run folder, so any process can pick the job up: a retry, a restarted worker or a trigger.
"""

import logging
import re
import time
import uuid
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

from reconciliation.compute.spot import fleet, instances, startup
from reconciliation.errors import NoResult, Refused
from reconciliation.plan import Spot
from reconciliation.storage import Location, locate
from reconciliation.storage.documents import digest, read_document, write_document

log = logging.getLogger("reconciliation")

Ending = Literal["exited", "interrupted", "gone", "overdue"]
_LAST_LINES = 25
_LACKS_KEY = re.compile(r"KMS|Client\.InternalError")


class InstanceFailed(Exception):
    """A passing fault: another instance resumes from the checkpoint."""


@dataclass(frozen=True)
class _Launch:
    request: dict[str, Any]
    launched: float
    deadline: float
    interruptions: int  # of the launches before it
    instance: str = ""  # empty until EC2 has answered
    was_interrupted: bool = False
    reason: str = ""  # EC2's, for its end

    @property
    def token(self) -> str:
        return self.request["ClientToken"]


@dataclass(frozen=True)
class Job:
    """Call `start`, then `ending` until there is one, then `finish`; and again while `finish` returns False."""

    ec2: Any
    run: str  # the run folder, on S3
    stage: str
    owner: str  # tags the instances, for `terminate_owned`

    def start(self, spot: Spot, memory_bytes: int, disk_bytes: int) -> str:
        """The instance that does the work: the one already launched, or else a new one."""
        launch = self._recorded()
        if launch and not launch.instance:
            launch = self._recover(launch)
        if launch and not launch.was_interrupted and (self._status(launch).exists() or self._state(launch) == "alive"):
            log.info("Reconnected to %s.", launch.instance)
            return launch.instance
        interruptions = launch.interruptions + launch.was_interrupted if launch else 0
        if interruptions > spot.max_interruptions:
            self._record.delete()
            raise InstanceFailed(
                f"EC2 took the instance back {interruptions} times, above `compute.spot.max_interruptions`. "
                "More instance types and subnets make that rarer."
            )
        shape = fleet.choose(self.ec2, spot, memory_bytes, disk_bytes)
        instances.terminate_owned(self.ec2, self.owner)
        shortages = []
        for market in shape.types:
            try:
                return self._send(self._prepare(spot, shape, market, interruptions)).instance
            except fleet.NoCapacity as shortage:
                log.warning("%s", shortage)
                shortages.append(str(shortage))
        advice = "Add instance types or subnets" + ("." if spot.on_demand_fallback else ", or `on_demand_fallback`.")
        raise fleet.NoCapacity("\n".join([*shortages, advice]))

    def ending(self) -> Ending | None:
        """How the launch ended, or None while the instance is at work."""
        launch = self._recorded()
        if launch is None or not launch.instance:
            return "gone"
        # In this order: an instance writes its status and only then powers off.
        state = self._state(launch)
        if state == "interrupted":  # its shutdown may have killed the stage, and left a status that misleads
            return state
        if self._status(launch).exists():
            return "exited"
        if time.time() > launch.deadline:
            return "overdue"
        return None if state == "alive" else state

    def output(self) -> list[str]:
        """The whole lines that the instance has logged so far."""
        launch = self._recorded()
        if launch is None:
            return []
        try:
            return (self._folder / launch.token / "log.txt").read().decode(errors="replace").split("\n")[:-1]
        except FileNotFoundError:
            return []

    def stop(self) -> None:
        """Terminate the instance, if there is one."""
        if (launch := self._recorded()) and launch.instance:
            instances.terminate(self.ec2, launch.instance, launch.launched)
        instances.terminate_owned(self.ec2, self.owner)

    def finish(self, ending: Ending) -> bool:
        """Terminate the instance. True if the stage is done, False if it was interrupted; raises if it failed."""
        self.stop()
        launch = self._recorded()
        if launch and ending == "interrupted":
            self._saved(replace(launch, was_interrupted=True))
            log.warning("EC2 took the instance back. The next one resumes from the checkpoint.")
            return False
        last_words = "\n".join(self.output()[-_LAST_LINES:]).strip()
        status = read_document(self._status(launch))["exit_status"] if launch and ending == "exited" else None
        self._record.delete()
        if status == 0:
            return True
        for failure in (Refused, NoResult):
            if status == failure.exit_status:
                raise failure(last_words)
        if ending == "overdue":
            raise NoResult(
                f"{self.stage} did not finish within `compute.spot.deadline_minutes`, so its instance was terminated. "
                f"Its checkpoint is kept.\n{last_words}"
            )
        reason = launch.reason if launch else ""
        if status is None and _LACKS_KEY.search(reason):
            raise Refused(
                f"EC2 ended the instance as it started ({reason}). Most often it may not use the KMS key that encrypts "
                "its volume. Give the stack that key as `VolumeKeyArn`; docs/aws.md has the key's policy."
            )
        went = f"its instance went away ({reason or 'EC2 gives no reason'})"
        cause = went if status is None else f"it ended with status {status}"
        hint = " (killed, most often for want of memory)" if status == -9 else ""
        raise InstanceFailed(f"{self.stage} did not finish: {cause}{hint}.\n{last_words}")

    @property
    def _folder(self) -> Location:
        return locate(self.run) / "spot" / f"{self.stage}-{digest(self.owner)}"

    @property
    def _record(self) -> Location:
        return self._folder / "launch.json"

    def _status(self, launch: _Launch) -> Location:
        return self._folder / launch.token / "status.json"

    def _state(self, launch: _Launch) -> instances.State:
        state, reason = instances.state(self.ec2, launch.instance, launch.launched)
        if reason and not launch.reason:
            self._saved(replace(launch, reason=reason))
        return state

    def _recorded(self) -> _Launch | None:
        try:
            return _Launch(**read_document(self._record))
        except FileNotFoundError:
            return None

    def _saved(self, launch: _Launch) -> _Launch:
        write_document(self._record, asdict(launch))
        return launch

    def _prepare(self, spot: Spot, shape: fleet.Shape, market: str, interruptions: int) -> _Launch:
        """Record the request before it is sent, so that a lost reply cannot lead to a second instance."""
        token, now = uuid.uuid4().hex, time.time()
        deadline = now + spot.deadline_minutes * 60
        script = startup.script(
            launch=self._folder / token,
            checksum=startup.ship_code(self._folder / token),
            stage=self.stage,
            run=self.run,
            deadline=deadline,
            region=self.ec2.meta.region_name,
            python=spot.python,
        )
        tags = {"Name": f"reconcile-{self.stage}", instances.OWNER_TAG: self.owner, instances.LAUNCH_TAG: token}
        return self._saved(_Launch(fleet.request(shape, market, token, script, tags), now, deadline, interruptions))

    def _send(self, launch: _Launch) -> _Launch:
        try:
            instance = fleet.send(self.ec2, launch.request)
        except (fleet.NoCapacity, Refused):
            self._record.delete()  # the same token would only get the same answer
            raise
        market = launch.request["TargetCapacitySpecification"]["DefaultTargetCapacityType"]
        log.info("Launched %s (%s) for %s.", instance, market, self.stage)
        return self._saved(replace(launch, instance=instance, launched=time.time()))

    def _recover(self, launch: _Launch) -> _Launch | None:
        """The launch whose reply was lost, or None if it gave no instance that is still of use."""
        if time.time() > launch.deadline:
            return None
        if found := instances.tagged(self.ec2, instances.LAUNCH_TAG, launch.token):
            return self._saved(replace(launch, instance=found[0]))
        try:
            return self._send(launch)
        except fleet.NoCapacity:
            return None
