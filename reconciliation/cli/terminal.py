"""Shows messages and progress bars, and sets the exit status. Nothing here reads markup in users' text."""

import datetime as dt
import errno
import functools
import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TextIO

import typer

from reconciliation.errors import ReconcileError, Refused

_BAR_FROM_PARTS = 8
_INTERRUPTED_STATUS = 130
_NETWORK_LIBRARIES = ("botocore", "boto3", "s3transfer", "distributed")
_REMEDIES = {
    errno.ENOSPC: "The disk is full. Make room, for example with `reconcile prune`.",
    errno.EDQUOT: "The disk quota is used up. Make room, for example with `reconcile prune`.",
    errno.EACCES: "Check the permissions, or choose another folder.",
    errno.EPERM: "Check the permissions, or choose another folder.",
    errno.EROFS: "Choose a folder that can be written.",
    errno.ENOTDIR: "A file stands where a folder is needed. Choose another path.",
}
_RESUMES = "What was published is unchanged, and running again resumes the work."


def parse_date(text: str | None, option: str) -> dt.date | None:
    """Read the date of an option, if it was given."""
    if text is None:
        return None
    try:
        return dt.date.fromisoformat(text)
    except ValueError:
        raise Refused(f"{option} takes a date as YYYY-MM-DD, not {text!r}.") from None


def say(text: str, stream: TextIO | None = None) -> None:
    """Print a line, with `?` for any character that the stream cannot encode."""
    stream = stream or sys.stdout
    encoding = stream.encoding or "utf-8"
    printable = text.encode(encoding, "replace").decode(encoding)
    try:
        print(printable, file=stream, flush=True)
    except BrokenPipeError:  # the reader has gone, as after `| head`, which is no reason to stop the work
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


class _Printer(logging.Handler):
    """Prints each log message as it is, without a time or a level."""

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if message:
            say(message)


@contextmanager
def _progress_bar(label: str, total: int) -> Iterator[Callable[[], None]]:
    """Show a bar for a pass of many parts, and yield the function that advances it."""
    if total < _BAR_FROM_PARTS:
        yield lambda: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bars:
        task = bars.add_task(label, total=total)
        yield lambda: bars.advance(task)


def _is_passing_fault(error: Exception) -> bool:
    """Tell a fault of the machine or the network from a bug."""
    library = type(error).__module__.partition(".")[0]
    return isinstance(error, OSError | MemoryError) or library in _NETWORK_LIBRARIES


def _describe_fault(error: Exception) -> str:
    sentences = [f"{type(error).__name__}: {error}."]
    remedy = _REMEDIES.get(getattr(error, "errno", 0))
    if remedy:
        sentences.append(remedy)
    return " ".join([*sentences, _RESUMES])


@contextmanager
def _log_on_terminal() -> Iterator[None]:
    """Print the package's log, and show progress as bars if a person is watching."""
    log = logging.getLogger("reconciliation")
    printer = _Printer()
    log.setLevel(logging.INFO)
    log.addHandler(printer)
    if sys.stderr.isatty():
        from reconciliation.compute.progress import progress_display

        progress_display.set(_progress_bar)
    try:
        yield
    finally:
        log.removeHandler(printer)


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command so that a failure gives a message and an exit status. Only a bug gives a traceback."""

    @functools.wraps(command)
    def run(*args: Any, **options: Any) -> None:
        with _log_on_terminal():
            try:
                command(*args, **options)
            except ReconcileError as error:
                say(f"\n{error}", sys.stderr)
                raise typer.Exit(error.exit_status) from None
            except KeyboardInterrupt:
                say(f"\nInterrupted. {_RESUMES}", sys.stderr)
                raise typer.Exit(_INTERRUPTED_STATUS) from None
            except Exception as error:
                if not _is_passing_fault(error):
                    raise
                say(f"\n{_describe_fault(error)}", sys.stderr)
                raise typer.Exit(1) from None

    return run
