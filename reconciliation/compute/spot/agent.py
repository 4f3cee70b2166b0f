"""Runs on the instance: starts the stage, and stores its log and exit status for the caller.

The stage has a process of its own, so that one killed for want of memory is still reported.
"""

import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from botocore.exceptions import BotoCoreError, ClientError

from reconciliation.storage import Location, locate
from reconciliation.storage.documents import write_document
from reconciliation.version import __version__

_SHIP_SECONDS = 5


def supervise(launch: Location, stage: str, run: str) -> None:
    """Run a stage, copy its log to the launch's folder every few seconds, and write its exit status last."""
    log = Path("stage.log")
    log.write_text(f"forecast-reconciliation {__version__}: {stage} {run}\n")
    command = [sys.executable, "-u", "-c", "from reconciliation.cli import main; main()", stage, run]
    with log.open("ab") as output, subprocess.Popen(command, stdout=output, stderr=output) as process:
        while process.poll() is None:
            with suppress(BotoCoreError, ClientError):  # a late log is no reason to lose a solve
                (launch / "log.txt").write(log.read_bytes())
            with suppress(subprocess.TimeoutExpired):
                process.wait(_SHIP_SECONDS)
    (launch / "log.txt").write(log.read_bytes() + b"\n")
    write_document(launch / "status.json", {"exit_status": process.returncode})


if __name__ == "__main__":
    supervise(launch=locate(sys.argv[1]), stage=sys.argv[2], run=sys.argv[3])
