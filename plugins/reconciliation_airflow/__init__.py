"""Runs forecast reconciliation on Airflow. Start at `dags.py`, which builds the DAGs; the plugin registers itself.

The weekly DAG's tasks are in `intake.py`, `stages.py`, `approval.py` and `publishing.py`, in that order. `pages.py`
serves the planner's pages.
"""
