"""The tasks that store a validated release and make it the current one."""

from airflow.sdk import Context
from airflow.sdk.exceptions import AirflowSkipException

from reconciliation.release.store import Release
from reconciliation_airflow import form, links
from reconciliation_airflow.base import PlanOperator, RunOperator


class StoreOperator(RunOperator):
    """Stores the release as a trial, to be inspected before it is published. Returns its report's address."""

    operator_extra_links = (links.ReportLink(),)

    def work(self, context: Context) -> str:
        from reconciliation.pipeline import stages

        stored = stages.publish(self.open_run(), trial=True)
        self.report_url = links.page("releases", stored.id)
        # Kinds only: the approval's text is Markdown, which users' labels must not become.
        kinds = ", ".join(dict.fromkeys(warning.kind for warning in Release(stored.release).manifest.warnings))
        verdict = f"**It has warnings, which the report shows first:** `{kinds}`." if kinds else "It passed its checks."
        context["ti"].xcom_push("verdict", verdict)
        return self.report_url


class UnlessTrialOperator(PlanOperator):
    """Keeps a trial away from the approval and from the task that emits the asset."""

    def work(self, context: Context) -> None:
        if form.is_trial(context):
            raise AirflowSkipException("This run is a trial. Trigger it again with Publish on to make it current.")


class PublishOperator(RunOperator):
    """Moves latest.json. Airflow emits the outlet on success, so the task is skipped when there is nothing new."""

    operator_extra_links = (links.ReportLink(),)

    def work(self, context: Context) -> str:
        from reconciliation.pipeline import stages

        run = self.open_run()
        published = stages.publish(run, trial=False)
        self.report_url = links.page("releases", published.id)
        if not published.is_current:
            raise AirflowSkipException(f"{published.id} is stored, but a newer snapshot or a rollback stays current.")
        # An earlier try may have moved the pointer and died before its event was recorded.
        if not published.moved and context["ti"].try_number == 1:
            raise AirflowSkipException(f"{published.id} is the current release already.")
        for asset in self.outlets:
            context["outlet_events"][asset].extra = {
                "release": published.id,
                "url": published.release.url,
                "snapshot": str(run.snapshot or ""),
            }
        return published.release.url
