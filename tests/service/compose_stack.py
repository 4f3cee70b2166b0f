"""Starts each service of docker-compose.yaml as a process, with its own command and settings: `make test-compose`.

The services' host names become ports of 127.0.0.1. It needs PostgreSQL, and SeaweedFS's `weed` on the PATH.
"""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress

import boto3
import httpx
import pytest
import yaml

from reconciliation.release.store import Store
from reconciliation.storage.s3 import use_client
from scripts.local_airflow import CHECKOUT
from tests.service.image import Image
from tests.service.scheduler import until
from tests.support.postgres import postgres_server
from tests.support.sites import free_port

_OTHER_STORE_PORTS = [
    *(f"{part}.port" for part in ("master", "volume", "filer", "webdav", "admin")),
    *(f"{part}.port.grpc" for part in ("master", "volume", "filer", "s3", "admin")),
    "s3.port.iceberg",
]


def _services():
    """Read the compose file with the secrets that `make compose` would write."""
    printed = subprocess.check_output([sys.executable, "-m", "scripts.compose_secrets"], cwd=CHECKOUT, text=True)
    secrets = dict(line.split("=", 1) for line in printed.split())
    text = re.sub(r"\$\{(\w+):\?[^}]*\}", lambda use: secrets[use[1]], (CHECKOUT / "docker-compose.yaml").read_text())
    return yaml.safe_load(text)["services"]


@contextmanager
def _process(command, log, **options):
    with log.open("wb") as output:
        process = subprocess.Popen(command, stdout=output, stderr=output, start_new_session=True, **options)
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        print(log.name, log.read_text(errors="replace")[-3000:])


class Stack:
    def __init__(self, folder, exits):
        self.folder, self.exits, self.services = folder, exits, _services()
        self.image = Image(folder)
        login = self.services["postgres"]["environment"]
        database_port = exits.enter_context(postgres_server(login["POSTGRES_USER"], login["POSTGRES_PASSWORD"]))
        self.store_port, self.api_port = free_port(), free_port()
        self.addresses = {
            "@postgres/": f"@127.0.0.1:{database_port}/",
            "//store:8333": f"//127.0.0.1:{self.store_port}",
            "//api-server:8080": f"//127.0.0.1:{self.api_port}",
        }
        self.running = {}

    def _launch(self, name, command, environment):
        options = {"cwd": self.image.workdir, "env": environment}
        return self.exits.enter_context(_process(command, self.folder / f"{name}.log", **options))

    def start_store(self):
        weed, service = shutil.which("weed"), self.services["store"]
        assert weed, "Install SeaweedFS first: conda-forge has it as seaweedfs"
        assert "-master.telemetry=false" in service["command"]
        (self.folder / "data").mkdir()
        loopback = ["-ip=127.0.0.1", "-ip.bind=127.0.0.1", f"-s3.port={self.store_port}"]
        loopback += [f"-{option}={free_port()}" for option in _OTHER_STORE_PORTS]
        command = [weed, *map(self.image.inside, service["command"]), *loopback]
        self.running["store"] = self._launch("store", command, service["environment"])

    def start(self, name):
        """Start a service of our own image."""
        environment = self.image.environment | {"AIRFLOW__API__HOST": "127.0.0.1"}
        environment["AIRFLOW__API__PORT"] = str(self.api_port)
        for key, value in self.services[name]["environment"].items():
            for host, address in self.addresses.items():
                value = value.replace(host, address)
            environment[key] = value
        return self._launch(name, self.services[name]["command"], environment)

    def answer(self, request):
        """Wait until a request succeeds, for as long as every service runs."""

        def attempt():
            assert [name for name, process in self.running.items() if process.poll() is not None] == []
            with suppress(httpx.HTTPError):
                return request().raise_for_status().json()

        return until(attempt)

    def connect_to_store(self):
        keys = {key.lower(): value for key, value in self.services["store"]["environment"].items()}
        url = f"http://127.0.0.1:{self.store_port}"
        use_client(boto3.client("s3", endpoint_url=url, region_name="us-east-1", **keys))


@pytest.fixture
def stack(tmp_path):
    with ExitStack() as exits:
        yield Stack(tmp_path, exits)


def test_the_services_start_and_publish_a_release(stack):
    stack.start_store()
    assert stack.start("init").wait(300) == 0
    for name in stack.services.keys() - {"postgres", "store", "init"}:
        stack.running[name] = stack.start(name)
    settings = stack.services["api-server"]["environment"]

    with httpx.Client(base_url=f"http://127.0.0.1:{stack.api_port}", timeout=60, trust_env=False) as api:
        login = {"username": "admin", "password": settings["ADMIN_PASSWORD"]}
        token = stack.answer(lambda: api.post("/auth/token", json=login))["access_token"]
        api.headers["Authorization"] = f"Bearer {token}"
        dag = "/api/v2/dags/reconcile_weekly"
        stack.answer(lambda: api.patch(dag, json={"is_paused": False}))  # this starts the latest past tick

        def ended():
            runs = stack.answer(lambda: api.get(f"{dag}/dagRuns"))["dag_runs"]
            return [run for run in runs if run["state"] in ("success", "failed")]

        (run,) = until(ended, 600)
        assert run["state"] == "success", json.dumps(run)
        health = stack.answer(lambda: api.get("/api/v2/monitor/health"))
        assert {health[part]["status"] for part in ("scheduler", "triggerer", "dag_processor")} == {"healthy"}
        stack.connect_to_store()
        release = Store(settings["AIRFLOW__RECONCILIATION__OUT"]).current()
        assert release.faults() == [] and release.id in run["note"]
        assert release.id in api.get("/reconciliation/").raise_for_status().text

    assert stack.start("init").wait(300) == 0  # as at every later `docker compose up`
