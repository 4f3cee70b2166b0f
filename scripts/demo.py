"""Runs `make demo`: the weekly DAG on a fresh sample, with SQLite, a local folder and a local solve."""

import shutil
import subprocess
import sys
from pathlib import Path

from reconciliation.cli.sample import write_sample
from scripts.local_airflow import CHECKOUT, SAMPLE, LocalAirflow

_DEFAULT_FOLDER = CHECKOUT / ".demo"


def main(folder: Path) -> None:
    if folder == _DEFAULT_FOLDER:  # any other is the caller's
        shutil.rmtree(folder, ignore_errors=True)
    airflow = LocalAirflow(folder / "airflow", plan=folder / "sample" / "plan.yaml", out=folder / "out")
    airflow.environment["AIRFLOW__RECONCILIATION__RETRY_SECONDS"] = "1"
    print(f"Writing five teams' forecasts to {folder / 'sample'}", flush=True)
    write_sample(folder / "sample", **SAMPLE)
    print("Making Airflow's database", flush=True)
    airflow.command("db", "migrate")
    print(f"Running the DAG reconcile_weekly; its log is {airflow.home / 'commands.log'}\n", flush=True)
    airflow.command("dags", "test", "reconcile_weekly", "--conf", '{"publish": true}')
    sys.exit(subprocess.run(["reconcile", "show", str(folder / "out")], env=airflow.environment).returncode)


if __name__ == "__main__":
    try:
        main(Path(sys.argv[1]) if len(sys.argv) > 1 else _DEFAULT_FOLDER)
    except RuntimeError as failure:
        sys.exit(str(failure))
