"""The tasks that score past snapshots and tune the weights. Neither touches a release."""

from airflow.sdk import Context
from airflow.sdk.exceptions import AirflowSkipException

from reconciliation.plan import Plan
from reconciliation.sources import delivery
from reconciliation_airflow import form
from reconciliation_airflow.base import PlanOperator
from reconciliation_airflow.remarks import remark
from reconciliation_airflow.settings import Settings


def _plan(settings: Settings) -> Plan:
    """Load the plan as it is now, and reserve the output folder for it."""
    plan = settings.connected_plan()
    settings.reserve_out()
    return plan


class BacktestOperator(PlanOperator):
    """Scores a backfill's own date or the named snapshot; else all of them, since actuals keep arriving."""

    def work(self, context: Context) -> str:
        from reconciliation.backtests.backtest import backtest

        form.refuse_unknown(context, form.backtest_form())
        plan = _plan(self.settings)
        snapshot = form.named_snapshot(context)
        if context["dag_run"].run_type == "backfill":
            tick = form.run_date(context)
            dates = {table: delivery.delivered_on(plan, table, tick) or tick for table in plan.tables}
            snapshot, _ = delivery.common_snapshot(plan, tick, dates)
        result = backtest(plan, self.settings.out, [snapshot] if snapshot else None)
        if snapshot and snapshot in result.skipped:
            detail = f"{snapshot}: {result.skipped[snapshot]}"
            remark(context, ("Skipped", detail))
            raise AirflowSkipException(f"Skipped {detail}")
        return (self.settings.out / "scores").url


class TuneOperator(PlanOperator):
    """Searches for better weights, and returns the address of tuned.yaml."""

    def work(self, context: Context) -> str:
        from reconciliation.backtests.tune import tune

        form.refuse_unknown(context, form.tune_form())
        params = context["params"]
        tuning = tune(_plan(self.settings), self.settings.out, params["metric"], params["weightings"])
        remark(context, ("Tuned.", tuning.verdict))
        return (self.settings.out / "tuned.yaml").url
