"""Runs `make up`: Airflow's UI without Docker, with the sample ready to trigger. Everything is kept in .up."""

import argparse
import signal
import socket
import sys
import time

from reconciliation.cli.sample import write_sample
from scripts.local_airflow import CHECKOUT, SAMPLE, LocalAirflow


def main(port: int) -> None:
    with socket.socket() as probe:
        if probe.connect_ex(("127.0.0.1", port)) == 0:
            raise RuntimeError(f'Port {port} is in use. Choose another: make up ARGS="--port {port + 1}"')
    folder = CHECKOUT / ".up"
    plan = folder / "sample" / "plan.yaml"
    airflow = LocalAirflow(folder / "airflow", plan=plan, out=folder / "out", port=port)
    if not plan.exists():
        print(f"Writing five teams' forecasts to {plan.parent}", flush=True)
        write_sample(plan.parent, **SAMPLE)
    print(f"Starting Airflow, which takes a minute. Its logs are in {airflow.home}", flush=True)
    airflow.set_up()
    with airflow.running() as api:
        api.patch("/dags/reconcile_weekly", json={"is_paused": False}).raise_for_status()
        print(
            f"\n  Address   {airflow.url}/dags/reconcile_weekly\n  User      admin\n  Password  {airflow.password}\n\n"
            "The latest scheduled run starts now. Trigger opens the form for a trial, and Releases has the reports.\n"
            "Ctrl-C stops Airflow.",
            flush=True,
        )
        while True:
            airflow.check()
            time.sleep(1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=8080)
    for ending in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, signal.default_int_handler)
    try:
        main(parser.parse_args().port)
    except KeyboardInterrupt:
        print("\nAirflow has stopped.")
    except RuntimeError as failure:
        sys.exit(str(failure))
