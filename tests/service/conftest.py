import multiprocessing
import threading

import pytest

from reconciliation.storage.s3 import use_client
from scripts.local_airflow import LocalAirflow
from tests.service import airflow_process
from tests.service.cloud import Cloud, Host


@pytest.fixture(scope="session")
def cloud_server():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MOTO_EC2_LOAD_DEFAULT_AMIS", "false")
        cloud = Cloud()
        threading.Thread(target=cloud.server.serve_forever, daemon=True).start()
        for name, value in cloud.environment.items():
            patch.setenv(name, value)
        cloud.provision()
    yield cloud
    cloud.server.shutdown()


@pytest.fixture
def cloud(cloud_server, monkeypatch):
    for name, value in cloud_server.environment.items():
        monkeypatch.setenv(name, value)
    use_client(cloud_server.s3)
    cloud_server.calm()
    yield cloud_server
    cloud_server.calm()
    use_client(None)
    for name in cloud_server.running():
        cloud_server.instances()[name].terminate()


@pytest.fixture
def host(cloud, tmp_path):
    with Host(cloud, tmp_path / "instances").watching() as watching:
        yield watching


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
