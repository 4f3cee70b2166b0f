"""The heavy stages, which run on the worker or on a spot instance."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

from airflow.sdk import Context

from reconciliation.errors import Refused
from reconciliation.plan import Plan, Spot
from reconciliation_airflow import aws, form, links
from reconciliation_airflow.base import PlanOperator, RunOperator, run_name, working
from reconciliation_airflow.trigger import SpotTrigger

if TYPE_CHECKING:
    from reconciliation.compute.spot import Job
    from reconciliation.pipeline.runs import Run


class StageOperator(RunOperator):
    """Runs `constraints`, `solve` or `validate`. On spot it defers, and a retry reconnects to its instance."""

    def __init__(self, *, stage: str, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.stage = stage
        self._job: Job | None = None

    def work(self, context: Context) -> None:
        from reconciliation.pipeline import sizes
        from reconciliation.pipeline.overrides import check_overrides

        run = self.open_run()
        spot = self._spot(run.plan, context)
        if spot and self.stage == "constraints" and context["params"]["overrides"] and not run.stored_release():
            check_overrides(run)
        if not spot or self.stage not in spot.stages:
            self._work_here(run)
        elif run.stored_release():
            self.log.info("This release exists already, so no instance is needed.")
        else:
            needs, job = sizes.needs(run), self._spot_job(context)
            job.start(spot, needs.memory_bytes, needs.disk_bytes)
            trigger = SpotTrigger(job.run, job.stage, job.owner, self.settings.aws_conn_id, self.settings.poll_seconds)
            self.defer(trigger=trigger, method_name="execute_complete")

    def _work_here(self, run: "Run") -> None:
        from reconciliation.pipeline import stages

        if self.stage == "solve" and run.is_remote:
            self.log.info("Solving, and validating each part as it is written, so that none is downloaded again.")
            stages.solve_and_validate(run)
        else:
            getattr(stages, self.stage)(run)

    def _spot(self, opened: Plan, context: Context) -> Spot | None:
        """Give the instance to use, if any. A cleared task takes it from the plan as that is now."""
        if not form.is_on_spot(opened, context["params"]):
            return None
        with suppress(Refused):
            return (self.settings.load_plan() if context["dag_run"].clear_number else opened).compute.spot
        return opened.compute.spot

    def execute_complete(self, context: Context, event: dict[str, Any]) -> None:
        if "error" in event:
            raise ConnectionError(f"Could not watch the instance; a retry reconnects to it. {event['error']}")
        with working(self.settings, context):
            if not self._spot_job(context).finish(event["ending"]):
                self.work(context)

    def on_kill(self) -> None:
        if self._job:
            self._job.stop()

    def _spot_job(self, context: Context) -> "Job":
        from reconciliation.compute.spot import Job

        self._job = Job(aws.client(self.settings.aws_conn_id, "ec2"), self.run_url, self.stage, run_name(context))
        return self._job


class ValidateOperator(StageOperator):
    operator_extra_links = (links.ReportLink(),)

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(stage="validate", **kwargs)

    def pre_execute(self, context: Any) -> None:
        """Set the link to the report. This is called on resuming too, and before any check can fail."""
        with working(self.settings, context):
            run = self.open_run()
            self.report_url = self.settings.page("runs", run.folder.name, run.release_id or "")


class TerminateInstancesOperator(PlanOperator):
    """The teardown: ends any instance that a failed or killed task left."""

    def work(self, context: Context) -> None:
        from reconciliation.compute.spot import terminate_owned

        if context["params"]["solve_on"] != "worker":
            left = terminate_owned(aws.client(self.settings.aws_conn_id, "ec2"), run_name(context))
            self.log.info("Terminated %s.", ", ".join(left) or "nothing: no instance was left")
