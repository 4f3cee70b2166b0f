"""Runs an Airflow that lives in one folder and listens on loopback only."""

import json
import os
import secrets
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import httpx

CHECKOUT = Path(__file__).parents[1]
PASSWORDS_FILE = "simple_auth_manager_passwords.json.generated"
SAMPLE: dict[str, Any] = {"rows": 200_000, "snapshots": 6}
SET_UP = [
    ["db", "migrate"],
    ["pools", "set", "reconciliation", "1", "Solves at one time", "--include-deferred"],
]
_DAGS = {"reconcile_weekly", "reconcile_backtest", "reconcile_tune", "reconcile_publish"}
_COMPONENTS = [
    ["api-server"],
    ["dag-processor"],
    # Their log servers would listen on every interface.
    ["scheduler", "--skip-serve-logs"],
    ["triggerer", "--skip-serve-logs"],
]
_START_SECONDS = 300


class LocalAirflow:
    """An Airflow's folder and environment, and its processes while it runs."""

    def __init__(self, home: Path, plan: object, out: object, port: int = 8080) -> None:
        self.home = home
        self.url = f"http://127.0.0.1:{port}"
        home.mkdir(parents=True, exist_ok=True, mode=0o700)
        # The settings of some other Airflow, its database above all, must not reach this one.
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("AIRFLOW")}
        self.environment = inherited | {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AIRFLOW_HOME": str(home),
            "AIRFLOW__API__HOST": "127.0.0.1",
            "AIRFLOW__API__PORT": str(port),
            "AIRFLOW__API__BASE_URL": self.url,
            "AIRFLOW__CORE__DAGS_FOLDER": str(CHECKOUT / "dags"),
            "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
            "AIRFLOW__CORE__PARALLELISM": "2",
            "AIRFLOW__RECONCILIATION__PLAN": str(plan),
            "AIRFLOW__RECONCILIATION__OUT": str(out),
        }
        self._processes: dict[str, subprocess.Popen[bytes]] = {}

    def command(self, *arguments: str) -> None:
        """Run `airflow ...` to its end. Its output goes to commands.log."""
        log = self.home / "commands.log"
        with log.open("ab") as output:
            done = subprocess.run(["airflow", *arguments], env=self.environment, stdout=output, stderr=output)
        if done.returncode:
            tail = "\n".join(log.read_text(errors="replace").splitlines()[-20:])
            raise RuntimeError(f"{tail}\n`airflow {' '.join(arguments)}` failed. The whole log is {log}.")

    def set_up(self) -> None:
        for arguments in SET_UP:
            self.command(*arguments)

    @property
    def password(self) -> str:
        """Return the password of the user `admin`, which is made once."""
        file = self.home / PASSWORDS_FILE
        if not file.exists():
            file.write_text(json.dumps({"admin": secrets.token_urlsafe(12)}))
        return json.loads(file.read_text())["admin"]

    @contextmanager
    def running(self) -> Iterator[httpx.Client]:
        """Start every component, and yield a logged-in client of the REST API once the DAGs are there."""
        login = {"username": "admin", "password": self.password}
        with ExitStack() as stack:
            stack.callback(self._stop)
            for arguments in _COMPONENTS:
                output = stack.enter_context((self.home / f"{arguments[0]}.log").open("ab"))
                self._processes[arguments[0]] = subprocess.Popen(
                    ["airflow", *arguments], env=self.environment, stdout=output, stderr=output, start_new_session=True
                )
            api = stack.enter_context(httpx.Client(base_url=f"{self.url}/api/v2", timeout=60, trust_env=False))
            deadline = time.monotonic() + _START_SECONDS
            while not self._is_ready(api, login):
                self.check()
                if time.monotonic() > deadline:
                    raise RuntimeError(f"Airflow did not start in {_START_SECONDS} s. Its logs are in {self.home}.")
                time.sleep(1)
            yield api

    def check(self) -> None:
        """Raise if any component has stopped."""
        for name, process in self._processes.items():
            if process.poll() is not None:
                raise RuntimeError(f"Airflow's {name} has stopped. Its log is {self.home / name}.log.")

    def _is_ready(self, api: httpx.Client, login: dict[str, str]) -> bool:
        """Log the client in, and tell whether the DAGs are parsed and the components healthy."""
        try:
            token = api.post(f"{self.url}/auth/token", json=login).raise_for_status().json()["access_token"]
            api.headers["Authorization"] = f"Bearer {token}"
            health = api.get("/monitor/health").raise_for_status().json()
            dags = {dag["dag_id"] for dag in api.get("/dags").raise_for_status().json()["dags"]}
        except httpx.HTTPError:
            return False
        return dags >= _DAGS and all(health[part]["status"] == "healthy" for part in ("scheduler", "triggerer"))

    def _stop(self) -> None:
        for process in self._processes.values():
            process.terminate()
        for process in self._processes.values():
            with suppress(subprocess.TimeoutExpired):
                process.wait(15)
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)  # with any worker that it left
            process.wait()
