"""The tasks that score past snapshots and tune the weights. Neither touches a release."""

from airflow.sdk import Context
from airflow.sdk.exceptions import AirflowSkipException

from reconciliation_airflow import form
from reconciliation_airflow.base import PlanOperator


class BacktestOperator(PlanOperator):
    """Scores a backfill's own date or the named snapshot; else all of them, since actuals keep arriving."""

    def work(self, context: Context) -> str:
        from reconciliation.history.backtest import backtest

        form.refuse_unknown(context)
        is_backfill = context["dag_run"].run_type == "backfill"
        snapshot = form.run_date(context) if is_backfill else form.named_snapshot(context)
        result = backtest(self.plan, self.settings.out, [snapshot] if snapshot else None)
        if snapshot and snapshot in result.skipped:
            raise AirflowSkipException(f"Skipped {snapshot}: {result.skipped[snapshot]}")
        return (self.settings.out / "scores").url


class TuneOperator(PlanOperator):
    def work(self, context: Context) -> str:
        from reconciliation.history.tune import tune

        form.refuse_unknown(context)
        params = context["params"]
        tune(self.plan, self.settings.out, metric=params["metric"], weightings=params["weightings"])
        return (self.settings.out / "tuned.yaml").url
