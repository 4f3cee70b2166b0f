"""Asks for an approval, which holds for the one release that it showed."""

from typing import Any

from airflow.providers.standard.operators.hitl import ApprovalOperator
from airflow.sdk import Context
from airflow.sdk.exceptions import DagRunTriggerException

from reconciliation.errors import Refused
from reconciliation.release.journal import Journal
from reconciliation.release.store import Release, Store
from reconciliation.storage import Location
from reconciliation.storage.documents import digest, encode, read_document
from reconciliation_airflow import form, remarks
from reconciliation_airflow.base import record, run_name, working
from reconciliation_airflow.settings import Settings

TASK = "approve"
_BODY_CHARACTERS = 8000
_HANDED_OVER = "elsewhere"  # in the XCom `approved`, in place of a release


def is_approved(context: Context, release_id: str) -> bool:
    """Return True if this release was approved, and False if another run has taken the question over. Else refuse."""
    approved = context["ti"].xcom_pull(task_ids=TASK, key="approved")
    if approved == _HANDED_OVER:
        return False
    if approved != release_id:
        problem = f"The approval was for {approved}" if approved else "No approval was given"
        raise Refused(f"{problem}, and this run's release is {release_id}. Clear `{TASK}` and what follows it.")
    return True


class ApproveOperator(ApprovalOperator):
    """Asks a person whether to publish.

    Airflow keeps a request's first text through every clear, so a run can ask about one release only.
    """

    template_fields = ("release",)

    def __init__(self, *, settings: Settings, release: Any, **kwargs: Any) -> None:
        # Airflow would take the limit on a task's run time as the time in which a person must answer.
        super().__init__(task_id=TASK, subject="Publish the reconciled forecast?", execution_timeout=None, **kwargs)
        self.settings = settings
        self.release = release

    def _question_file(self, context: Context) -> Location:
        """Return the file that names the release that this run first asked about."""
        return self.settings.out / "journal" / "asked" / f"{run_name(context)}.json"

    def execute(self, context: Context) -> None:
        if not self.release:  # the consumers are only being told of the current one
            return
        with working(self.settings, context):
            self._question_file(context).replace_if(None, encode({"release": self.release}))
            if read_document(self._question_file(context))["release"] != self.release:
                self._hand_over(context)
            self._describe(Store(self.settings.out).release(self.release), form.is_rollback(context))
        super().execute(context)

    def _describe(self, release: Release, is_rollback: bool) -> None:
        self.subject = f"{'Roll back to' if is_rollback else 'Publish'} the reconciled forecast {release.id}?"
        paragraphs = remarks.warnings_of(release.manifest) or [("It passed its checks.", "")]
        made = [event for event in Journal(self.settings.out, release.id).events() if event.action == "made"]
        if made and made[-1].details:
            paragraphs.append(("Changed from the plan:", "; ".join(made[-1].details)))
        report = self.settings.page("releases", release.id)
        compared = self.settings.page("releases", release.id, "compare")
        self.body = (
            f"{remarks.markdown(paragraphs, _BODY_CHARACTERS)}\n\nRead [the report]({report}) first, or "
            f"[compare it]({compared}) with the current release. If you reject it, nothing changes."
        )

    def _hand_over(self, context: Context) -> None:
        """Start a run of the publishing DAG, which asks about this release afresh."""
        dag_id = self.settings.dag_id("publish")
        context["ti"].xcom_push("approved", _HANDED_OVER)
        remarks.remark(
            context, ("Not published yet.", f"This run had asked about another release. {dag_id} asks anew.")
        )
        raise DagRunTriggerException(
            trigger_dag_id=dag_id,
            dag_run_id=f"approval__{self.release}__{digest([run_name(context), context['ti'].try_number])}",
            conf={"release": self.release},
            reset_dag_run=False,
            skip_when_already_exists=False,
            wait_for_completion=False,
            allowed_states=[],
            failed_states=[],
            poke_interval=0,
            deferrable=False,
        )

    def execute_complete(self, context: Context, event: dict[str, Any]) -> Any:
        if "error" not in event:
            with working(self.settings, context):
                self._record_answer(context, event)
        return super().execute_complete(context, event)

    def _record_answer(self, context: Context, event: dict[str, Any]) -> None:
        release_id = read_document(self._question_file(context))["release"]
        who = (event["responded_by_user"] or {}).get("name")
        if event["chosen_options"] == [self.APPROVE]:
            record(self.settings, context, release_id, "approved", who=who)
            context["ti"].xcom_push("approved", release_id)
        else:
            record(self.settings, context, release_id, "rejected", who=who)
            remarks.remark(context, ("Not published.", f"{who} rejected {release_id}."))
