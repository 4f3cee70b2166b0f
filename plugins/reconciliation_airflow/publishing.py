"""The tasks that store a validated release, and that make a stored one the current one."""

from typing import Any

from airflow.sdk import Context
from airflow.sdk.exceptions import AirflowSkipException

from reconciliation.errors import Refused
from reconciliation.release.store import Release, Store
from reconciliation_airflow import approval, form, links
from reconciliation_airflow.base import PlanOperator, RunOperator, record
from reconciliation_airflow.remarks import notify, remark, warnings_of


class StoreOperator(RunOperator):
    """Stores the release as a trial, to be inspected before it is published. Returns its report's address."""

    operator_extra_links = (links.ReportLink(),)

    def work(self, context: Context) -> str:
        from reconciliation.pipeline import stages

        stored = stages.publish(self.open_run(), trial=True)
        changes = context["ti"].xcom_pull(task_ids="open_run", key="changes") or []
        record(self.settings, context, stored.id, "made", *changes)
        context["ti"].xcom_push("release", stored.id)
        self.report_url = self.settings.page("releases", stored.id)
        if warnings := warnings_of(Release(stored.release).manifest):
            remark(context, *warnings)
            notify(self.settings.notifier, context, (f"{stored.id} has warnings.", self.report_url), *warnings)
        return self.report_url


class UnlessTrialOperator(PlanOperator):
    """Keeps a trial away from the approval and from the task that emits the asset."""

    def work(self, context: Context) -> None:
        if form.is_trial(context):
            remark(context, ("Stored as a trial:", context["ti"].xcom_pull(task_ids="store_release", key="release")))
            raise AirflowSkipException("This run is a trial. The release page can publish it.")


class ChooseReleaseOperator(PlanOperator):
    """Checks the form before anybody is asked. Returns the release, or '' to tell consumers of the current one."""

    def work(self, context: Context) -> str:
        form.refuse_unknown(context, form.publish_form())
        self.settings.claim_out()
        if not (named := context["params"]["release"]):
            if form.is_rollback(context):
                raise Refused("Name the release to roll back to. The release page lists them.")
            return ""
        release = (store := Store(self.settings.out)).release(named)
        release.refuse_if_damaged()
        if not form.is_rollback(context) and (obstacle := store.obstacle(release)):
            raise Refused(f"{release.id} cannot be published, since {obstacle}. Roll back to it to make it current.")
        remark(context, *warnings_of(release.manifest))
        return release.id


class PublishOperator(PlanOperator):
    """Moves latest.json. Airflow emits the outlet on success, so the task is skipped when there is nothing new."""

    template_fields = ("release",)
    operator_extra_links = (links.ReportLink(),)

    def __init__(self, *, release: Any, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.release = release

    def work(self, context: Context) -> str:
        store = Store(self.settings.out)
        release = self._moved_to(store, context) if self.release else self._announced(store, context)
        for asset in self.outlets:
            extra = {"release": release.id, "url": release.folder.url, "snapshot": release.manifest.snapshot or ""}
            context["outlet_events"][asset].extra = dict(extra)
        return release.folder.url

    def _moved_to(self, store: Store, context: Context) -> Release:
        release, before = store.release(self.release), store.current()
        self.report_url = self.settings.page("releases", release.id)
        if approval.TASK in self.upstream_task_ids and not approval.is_approved(context, release.id):
            raise AirflowSkipException("Another run asks for the approval, and publishes.")
        if is_rollback := form.is_rollback(context):
            store.rollback(release.id, is_announced=True)
        elif obstacle := store.point_to(release):
            said = "Not published.", f"{release.id} is stored, but does not become current, since {obstacle}."
            record(self.settings, context, release.id, "held back", obstacle)
            remark(context, said)
            notify(self.settings.notifier, context, said)
            raise AirflowSkipException(said[1])
        # An earlier try may have moved the pointer and died before its event was recorded.
        if before and before.id == release.id and context["ti"].try_number == 1:
            remark(context, said := ("Nothing new to publish.", f"{release.id} is the current release already."))
            if context["dag_run"].run_type == "scheduled":  # the teams have delivered nothing new
                notify(self.settings.notifier, context, said)
            raise AirflowSkipException(said[1])
        record(self.settings, context, release.id, "rolled back to" if is_rollback else "published")
        remark(context, ("Rolled back to" if is_rollback else "Published", release.id))
        return release

    def _announced(self, store: Store, context: Context) -> Release:
        is_asked = context["dag_run"].run_type == "manual" or context["ti"].try_number > 1
        if has_news := store.has_news():
            store.mark_announced()
        if (release := store.current()) is None or not (has_news or is_asked):
            raise AirflowSkipException("The consumers know of the current release, if there is one.")
        self.report_url = self.settings.page("releases", release.id)
        if has_news:
            record(self.settings, context, release.id, "rolled back to", who="the command line")
        remark(context, ("Told the consumers of", release.id))
        return release
