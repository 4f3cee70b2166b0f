"""The tasks that store a validated release, and that make a stored one the current one."""

from typing import Any

from airflow.sdk import Context
from airflow.sdk.exceptions import AirflowSkipException

from reconciliation.errors import Refused
from reconciliation.release.store import Release, Store
from reconciliation_airflow import approval, form, links
from reconciliation_airflow.base import PlanOperator, RunOperator, record
from reconciliation_airflow.notifiers import notify
from reconciliation_airflow.remarks import remark, warnings_of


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
        warnings = warnings_of(Release(stored.release).manifest)
        if warnings:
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
        self.settings.reserve_out()
        named = context["params"]["release"]
        if not named:
            if form.is_rollback(context):
                raise Refused("Name the release to roll back to. The release page lists them.")
            return ""
        store = Store(self.settings.out)
        release = store.release(named)
        release.refuse_if_damaged()
        reason = None if form.is_rollback(context) else store.reason_to_hold_back(release)
        if reason:
            raise Refused(f"{release.id} cannot be published, since {reason}. Roll back to it to make it current.")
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
        """Make the task's release current and return it. The task is skipped if consumers have nothing to learn."""
        release = store.release(self.release)
        before = store.current()
        self.report_url = self.settings.page("releases", release.id)
        if approval.TASK in self.upstream_task_ids and not approval.is_approved(context, release.id):
            raise AirflowSkipException("Another run asks for the approval, and publishes.")
        is_rollback = form.is_rollback(context)
        if is_rollback:
            store.rollback(release.id, is_announced=True, asked_at=context["dag_run"].run_after)
        else:
            self._publish_or_skip(store, release, context)
        # An earlier try may have moved the pointer and died before its event was recorded.
        if before and before.id == release.id and context["ti"].try_number == 1:
            detail = f"{release.id} is the current release already."
            remark(context, ("Nothing new to publish.", detail))
            if context["dag_run"].run_type == "scheduled":  # the teams have delivered nothing new
                notify(self.settings.notifier, context, ("Nothing new to publish.", detail))
            raise AirflowSkipException(detail)
        record(self.settings, context, release.id, "rolled back to" if is_rollback else "published")
        remark(context, ("Rolled back to" if is_rollback else "Published", release.id))
        return release

    def _publish_or_skip(self, store: Store, release: Release, context: Context) -> None:
        """Make a release current. If it is held back, tell the planner why, and skip the task."""
        reason = store.make_current_or_hold_back(release, asked_at=context["dag_run"].run_after)
        if reason is None:
            return
        detail = f"{release.id} is stored, but does not become current, since {reason}."
        record(self.settings, context, release.id, "held back", reason)
        remark(context, ("Not published.", detail))
        notify(self.settings.notifier, context, ("Not published.", detail))
        raise AirflowSkipException(detail)

    def _announced(self, store: Store, context: Context) -> Release:
        """Return the current release, to tell consumers of it after a rollback from the command line, or on request."""
        is_asked = context["dag_run"].run_type == "manual" or context["ti"].try_number > 1
        has_news = store.has_news()
        if has_news:
            store.mark_announced()
        release = store.current()
        if release is None or not (has_news or is_asked):
            raise AirflowSkipException("The consumers know of the current release, if there is one.")
        self.report_url = self.settings.page("releases", release.id)
        if has_news:
            record(self.settings, context, release.id, "rolled back to", who="the command line")
        remark(context, ("Told the consumers of", release.id))
        return release
