"""Forecast reconciliation on Airflow. `reconciliation_airflow.dags` has the DAGs; the plugin registers itself."""
