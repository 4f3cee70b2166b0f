"""Starts the reading process, and turns its failures into refusals."""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

from reconciliation.errors import Refused
from reconciliation.limits import WORKBOOK_SECONDS
from reconciliation.sources.unpacking import Content
from reconciliation.sources.workbooks.cells import UNREADABLE_STATUS, Workbook
from reconciliation.text import byte_size, shown

_BYTES_PER_SECOND = 2**20  # a workbook gets one more second for each of these that it unpacks to


def load_workbook(what: str, content: Content, sheet: str | None) -> Workbook:
    """Read the sheet of this title, or else every visible one."""
    most_bytes = content.limits.workbook_unpacked_bytes
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"workbook.{content.format}")
        with path.open("wb") as copy:
            for block in content.blocks:
                copy.write(block)
                _check_size(what, copy.tell(), most_bytes)
        size = _unpacked_size(path)
        _check_size(what, size, most_bytes)
        return _read_in_process(what, path, WORKBOOK_SECONDS + size // _BYTES_PER_SECOND, sheet)


def _unpacked_size(path: Path) -> int:
    if path.suffix == ".xls":  # the only format that is no zip archive
        return path.stat().st_size
    with zipfile.ZipFile(path) as archive:
        return sum(member.file_size for member in archive.infolist())


def _check_size(what: str, size: int, most_bytes: int) -> None:
    if size > most_bytes:
        raise Refused(
            f"{what} unpacks to {byte_size(size)} or more; the limit for a workbook is "
            f"{byte_size(most_bytes)}. Deliver it as CSV or Parquet."
        )


def _read_in_process(what: str, path: Path, seconds: int, sheet: str | None) -> Workbook:
    command = [sys.executable, "-P", "-m", f"{__package__}.reader", str(path), str(seconds)]
    if sheet is not None:
        command.append(sheet.replace("\0", "?"))  # an argument cannot hold a zero byte
    package_parent = str(Path(__file__).parents[3])
    python_path = os.pathsep.join(folder for folder in [*sys.path, package_parent] if folder)
    process = subprocess.run(command, capture_output=True, env=os.environ | {"PYTHONPATH": python_path})

    ending_signal = -process.returncode
    if ending_signal == signal.SIGXCPU:
        raise _unreadable(what, f"reading it does not end within {seconds} s")
    if ending_signal in (signal.SIGABRT, signal.SIGSEGV, signal.SIGBUS):
        raise _unreadable(what, "it is damaged, or takes too much memory")
    if process.returncode == UNREADABLE_STATUS:
        raise _unreadable(what, pickle.loads(process.stdout))
    if process.returncode:
        last_words = process.stderr.decode()[-500:]
        raise RuntimeError(f"The workbook reader ended with status {process.returncode}: {last_words}")
    return pickle.loads(process.stdout)


def _unreadable(what: str, cause: str) -> Refused:
    return Refused(
        f"{what} cannot be read as a workbook ({shown(cause)}). Save it again as .xlsx, without a password, and "
        "without stray cells far from the table."
    )
