"""Watches a spot instance from the triggerer, so that no worker waits for it."""

import asyncio
from collections.abc import AsyncIterator
from typing import TYPE_CHECKING, Any

from airflow.triggers.base import BaseTrigger, TriggerEvent
from asgiref.sync import sync_to_async

from reconciliation_airflow import aws

if TYPE_CHECKING:
    from reconciliation.compute.spot import Ending, Job


class SpotTrigger(BaseTrigger):
    """Copies the instance's log to the task's, and fires when its stage ends. It keeps the deadline itself."""

    def __init__(self, run_url: str, stage: str, owner: str, aws_conn_id: str, poll_seconds: float) -> None:
        super().__init__()
        self.run_url = run_url
        self.stage = stage
        self.owner = owner
        self.aws_conn_id = aws_conn_id
        self.poll_seconds = poll_seconds

    def serialize(self) -> tuple[str, dict[str, Any]]:
        names = ("run_url", "stage", "owner", "aws_conn_id", "poll_seconds")
        return f"{__name__}.SpotTrigger", {name: getattr(self, name) for name in names}

    async def run(self) -> AsyncIterator[TriggerEvent]:
        try:
            event: dict[str, str] = {"ending": await self._watch()}
        except Exception as error:  # a trigger that raises leaves the task, and its notifier, without the cause
            event = {"error": f"{type(error).__name__}: {error}"}
        yield TriggerEvent(event)

    async def _watch(self) -> "Ending":
        job = await sync_to_async(self._job)()
        logged = 0
        while True:
            ending, lines = await asyncio.to_thread(_look, job)
            for line in lines[logged:]:
                if line:
                    self.log.info("[instance] %s", line)
            logged = len(lines)
            if ending:
                return ending
            await asyncio.sleep(self.poll_seconds)

    async def on_kill(self) -> None:
        # In one thread: the triggerer cancels again a second later, which would drop any further step.
        await sync_to_async(lambda: self._job().stop(), thread_sensitive=False)()

    def _job(self) -> "Job":
        from reconciliation.compute.spot import Job

        aws.use_connection(self.aws_conn_id, [self.run_url])
        return Job(aws.client(self.aws_conn_id, "ec2"), self.run_url, self.stage, self.owner)


def _look(job: "Job") -> tuple["Ending | None", list[str]]:
    """Return the job's ending, if it has one, and its log so far."""
    ending = job.ending()
    if ending:
        job.stop()  # now, since the task may queue for a while before it resumes
    return ending, job.output()
