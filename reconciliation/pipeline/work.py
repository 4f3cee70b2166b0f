"""What a stage works with, once the run's inputs are pinned."""

from dataclasses import dataclass

from reconciliation.compute.workers import Workers
from reconciliation.data.inputs import Inputs, Workspace
from reconciliation.pipeline.pulling import pull_all
from reconciliation.pipeline.runs import Run


@dataclass(frozen=True)
class Work:
    run: Run
    inputs: Inputs
    workers: Workers

    @staticmethod
    def on(run: Run, workers: Workers | None = None) -> "Work":
        """Pull what is not pinned yet. By default this machine's cores do the work."""
        workers = workers or Workers(run.plan.compute.threads, run.limits)
        return Work(run, pull_all(run, workers), workers)

    @property
    def workspace(self) -> Workspace:
        return Workspace(self.workers, self.run.folder / "spill", self.run.class_cache)
