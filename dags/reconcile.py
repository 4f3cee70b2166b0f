"""The Airflow DAGs of forecast reconciliation. The `[reconciliation]` section of the configuration names the plan."""

from reconciliation_airflow.dags import build_dags

weekly, backtest, tune = build_dags()
