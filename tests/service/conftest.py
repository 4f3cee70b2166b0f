import multiprocessing

import pytest

from scripts.local_airflow import LocalAirflow
from tests.service import airflow_process


class Airflow:
    """One Airflow on SQLite, in a process of its own."""

    def __init__(self, pool):
        self._pool = pool

    def call(self, function, *arguments):
        return self._pool.apply_async(function, arguments).get(timeout=180)

    def use(self, site):
        self.call(airflow_process.configure, {"plan": site.plan.url, "out": site.out.url})

    def run(self, site, dag_id="reconcile_weekly", logical_date=None, **conf):
        self.use(site)
        run = self.call(airflow_process.run_dag, dag_id, conf, logical_date)
        print(run.log)
        return run


@pytest.fixture(scope="session")
def airflow(cloud_server, tmp_path_factory):
    environment = LocalAirflow(tmp_path_factory.mktemp("airflow"), plan="", out="").environment
    environment |= cloud_server.airflow_environment | {
        "AIRFLOW__RECONCILIATION__POLL_SECONDS": "0.2",
        "AIRFLOW__RECONCILIATION__RETRY_SECONDS": "0",
    }
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        airflow = Airflow(pool)
        airflow.call(airflow_process.start, environment)
        yield airflow
