"""Runs one stage of one run on an instance, from launch to termination.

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
_KILLED = -9
_LACKS_KEY = re.compile(r"KMS|Client\.InternalError")


class InstanceFailed(Exception):
    """A passing fault: another instance resumes from the checkpoint."""


@dataclass(frozen=True)
class _Launch:
    """One request for an instance, and what has come of it, as launch.json stores it."""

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
    """One stage of one run, on as many instances in turn as it takes.

    Call `start`, then `ending` until there is one, then `finish`; and again while `finish` returns False.
    """

    ec2: Any
    run: str  # the run folder, on S3
    stage: str
    owner: str  # tags the instances, for `terminate_owned`
    patience: instances.Patience = instances.DEFAULT_PATIENCE

    def start(self, spot: Spot, memory_bytes: int, disk_bytes: int) -> str:
        """Return the instance that does the work: the one already launched, or else a new one."""
        launch = self._load()
        if launch and not launch.instance:
            launch = self._recover(launch)
        if launch and self._is_at_work_or_done(launch):
            log.info("Reconnected to %s.", launch.instance)
            return launch.instance
        interruptions = launch.interruptions if launch else 0
        if launch and launch.was_interrupted:
            interruptions += 1
        if interruptions > spot.max_interruptions:
            self._launch_file.delete()
            raise InstanceFailed(
                f"EC2 took the instance back {interruptions} times, above `compute.spot.max_interruptions`. "
                "More instance types and subnets make that rarer."
            )
        return self._launch(spot, memory_bytes, disk_bytes, interruptions)

    def _launch(self, spot: Spot, memory_bytes: int, disk_bytes: int, interruptions: int) -> str:
        """Launch a new instance in the first market that has one, in place of any that the owner still has."""
        shape = fleet.choose(self.ec2, spot, memory_bytes, disk_bytes)
        instances.terminate_owned(self.ec2, self.owner, self.patience)
        shortages = []
        for market in shape.types:
            try:
                launch = self._prepare(spot, shape, market, interruptions)
                return self._send(launch).instance
            except fleet.NoCapacity as shortage:
                log.warning("%s", shortage)
                shortages.append(str(shortage))
        advice = "Add instance types or subnets" + ("." if spot.on_demand_fallback else ", or `on_demand_fallback`.")
        raise fleet.NoCapacity("\n".join([*shortages, advice]))

    def ending(self) -> Ending | None:
        """Return how the launch ended, or None while the instance is at work."""
        launch = self._load()
        if launch is None or not launch.instance:
            return "gone"
        # In this order: an instance writes its status and only then powers off.
        state = self._state(launch)
        if state == "interrupted":  # its shutdown may have killed the stage, and left a status that misleads
            return state
        if self._status_file(launch).exists():
            return "exited"
        if time.time() > launch.deadline:
            return "overdue"
        return None if state == "alive" else state

    def output(self) -> list[str]:
        """Return the whole lines that the instance has logged so far."""
        launch = self._load()
        if launch is None:
            return []
        try:
            text = (self._folder / launch.token / "log.txt").read().decode(errors="replace")
        except FileNotFoundError:
            return []
        *whole_lines, _ = text.split("\n")
        return whole_lines

    def stop(self) -> None:
        """Terminate the instance, if there is one."""
        launch = self._load()
        if launch and launch.instance:
            instances.terminate(self.ec2, launch.instance, launch.launched, self.patience)
        instances.terminate_owned(self.ec2, self.owner, self.patience)

    def finish(self, ending: Ending) -> bool:
        """Terminate the instance. Return True if the stage is done and False if interrupted, and raise if it failed."""
        self.stop()
        launch = self._load()
        if launch and ending == "interrupted":
            self._save(replace(launch, was_interrupted=True))
            log.warning("EC2 took the instance back. The next one resumes from the checkpoint.")
            return False
        last_words = "\n".join(self.output()[-_LAST_LINES:]).strip()
        status = read_document(self._status_file(launch))["exit_status"] if launch and ending == "exited" else None
        self._launch_file.delete()
        if status == 0:
            return True
        raise self._failure(ending, status, launch.reason if launch else "", last_words)

    def _failure(self, ending: Ending, status: int | None, ec2_reason: str, last_words: str) -> Exception:
        """Return the exception for a stage that did not succeed. Only InstanceFailed is worth another try."""
        for failure in (Refused, NoResult):
            if status == failure.exit_status:
                return failure(last_words)
        if ending == "overdue":
            return NoResult(
                f"{self.stage} did not finish within `compute.spot.deadline_minutes`, so its instance was terminated. "
                f"Its checkpoint is kept.\n{last_words}"
            )
        if status is None and _LACKS_KEY.search(ec2_reason):
            return Refused(
                f"EC2 ended the instance as it started ({ec2_reason}). Most often it may not use the KMS key that "
                "encrypts its volume. Give the stack that key as `VolumeKeyArn`; docs/aws.md has the key's policy."
            )
        if status is None:
            cause = f"its instance went away ({ec2_reason or 'EC2 gives no reason'})"
        elif status == _KILLED:
            cause = f"it ended with status {status} (killed, most often for want of memory)"
        else:
            cause = f"it ended with status {status}"
        return InstanceFailed(f"{self.stage} did not finish: {cause}.\n{last_words}")

    def _is_at_work_or_done(self, launch: _Launch) -> bool:
        if launch.was_interrupted:
            return False
        return self._status_file(launch).exists() or self._state(launch) == "alive"

    @property
    def _folder(self) -> Location:
        return locate(self.run) / "spot" / f"{self.stage}-{digest(self.owner)}"

    @property
    def _launch_file(self) -> Location:
        return self._folder / "launch.json"

    def _status_file(self, launch: _Launch) -> Location:
        return self._folder / launch.token / "status.json"

    def _state(self, launch: _Launch) -> instances.State:
        """Ask EC2 for the instance's state, and store its reason for an end before it forgets that."""
        state, reason = instances.state(self.ec2, launch.instance, launch.launched, self.patience)
        if reason and not launch.reason:
            self._save(replace(launch, reason=reason))
        return state

    def _load(self) -> _Launch | None:
        try:
            return _Launch(**read_document(self._launch_file))
        except FileNotFoundError:
            return None

    def _save(self, launch: _Launch) -> _Launch:
        write_document(self._launch_file, asdict(launch))
        return launch

    def _prepare(self, spot: Spot, shape: fleet.Shape, market: str, interruptions: int) -> _Launch:
        """Record the request before it is sent, so that a lost reply cannot lead to a second instance."""
        token = uuid.uuid4().hex
        now = time.time()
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
        request = fleet.request(shape, market, token, script, tags)
        return self._save(_Launch(request, now, deadline, interruptions))

    def _send(self, launch: _Launch) -> _Launch:
        try:
            instance = fleet.send(self.ec2, launch.request)
        except (fleet.NoCapacity, Refused):
            self._launch_file.delete()  # the same token would only get the same answer
            raise
        log.info("Launched %s (%s) for %s.", instance, fleet.market_of(launch.request), self.stage)
        return self._save(replace(launch, instance=instance, launched=time.time()))

    def _recover(self, launch: _Launch) -> _Launch | None:
        """Find the launch whose reply was lost. Return None if it gave no instance that is still of use."""
        if time.time() > launch.deadline:
            return None
        launched = instances.tagged(self.ec2, instances.LAUNCH_TAG, launch.token)
        if launched:
            return self._save(replace(launch, instance=launched[0]))
        try:
            return self._send(launch)
        except fleet.NoCapacity:
            return None
