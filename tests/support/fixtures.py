"""Fixtures for the tests of any package."""

import datetime as dt
import threading

import pytest

from reconciliation.cli.sample import write_sample
from reconciliation.storage.s3 import use_client
from tests.support.cloud import Cloud, Host


@pytest.fixture(scope="session")
def sample_plan(tmp_path_factory):
    """Four snapshots, to be read and not changed."""
    return write_sample(tmp_path_factory.mktemp("sample"), 20_000, 4, last_snapshot=dt.date(2027, 3, 1)).url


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
