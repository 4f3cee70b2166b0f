"""Starts the reading process, and turns its failures into refusals."""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

from reconciliation import limits
from reconciliation.errors import Refused
from reconciliation.sources.unpacking import Content
from reconciliation.sources.workbooks.cells import Workbook
from reconciliation.text import byte_size, shown


def load_workbook(what: str, content: Content, sheet: str | None) -> Workbook:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"workbook.{content.format}")
        with path.open("wb") as copy:
            for block in content.blocks:
                copy.write(block)
                _check_size(what, copy.tell())
        size = path.stat().st_size
        if content.format != "xls":
            with zipfile.ZipFile(path) as archive:
                _check_size(what, size := sum(member.file_size for member in archive.infolist()))
        found = _read(path, limits.WORKBOOK_SECONDS + size // 2**20, sheet)
    if isinstance(found, str):
        raise Refused(
            f"{what} cannot be read as a workbook ({shown(found)}). Save it again as .xlsx, without a password, and "
            "without stray cells far from the table."
        )
    return found


def _check_size(what: str, size: int) -> None:
    if size > limits.WORKBOOK_UNPACKED_BYTES:
        raise Refused(
            f"{what} unpacks to {byte_size(size)} or more; the limit for a workbook is "
            f"{byte_size(limits.WORKBOOK_UNPACKED_BYTES)}. Deliver it as CSV or Parquet."
        )


def _read(path: Path, seconds: int, sheet: str | None) -> Workbook | str:
    command = [sys.executable, "-P", "-m", f"{__package__}.reader", str(path), str(seconds)]
    command += [] if sheet is None else [sheet.replace("\0", "?")]
    modules = os.pathsep.join(filter(None, sys.path + [str(Path(__file__).parents[3])]))
    done = subprocess.run(command, capture_output=True, env=os.environ | {"PYTHONPATH": modules})
    if -done.returncode == signal.SIGXCPU:
        return f"reading it does not end within {seconds} s"
    if -done.returncode in (signal.SIGABRT, signal.SIGSEGV, signal.SIGBUS):
        return "it is damaged, or takes too much memory"
    if done.returncode:
        raise RuntimeError(f"The workbook reader ended with status {done.returncode}: {done.stderr.decode()[-500:]}")
    return pickle.loads(done.stdout)
