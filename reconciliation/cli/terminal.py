"""Messages, progress bars and exit statuses. Nothing here reads markup in users' text."""

import datetime as dt
import errno
import functools
import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import typer

from reconciliation.errors import ReconcileError, Refused

_BAR_FROM_PARTS = 8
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
    try:
        return None if text is None else dt.date.fromisoformat(text)
    except ValueError:
        raise Refused(f"{option} takes a date as YYYY-MM-DD, not {text!r}.") from None


def say(text: str, stream: Any = None) -> None:
    stream = stream or sys.stdout
    encoding = stream.encoding or "utf-8"
    try:
        print(text.encode(encoding, "replace").decode(encoding), file=stream, flush=True)
    except BrokenPipeError:  # the reader has gone, as after `| head`, which is no reason to stop the work
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


class _Printer(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if message := record.getMessage():
            say(message)


@contextmanager
def _bar(label: str, total: int) -> Iterator[Callable[[], None]]:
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


def _is_passing(error: Exception) -> bool:
    """A fault of the machine or the network, as opposed to a bug."""
    library = type(error).__module__.partition(".")[0]
    return isinstance(error, OSError | MemoryError) or library in ("botocore", "boto3", "s3transfer", "distributed")


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def run(*args: Any, **options: Any) -> None:
        log, printer = logging.getLogger("reconciliation"), _Printer()
        log.setLevel(logging.INFO)
        log.addHandler(printer)
        if sys.stderr.isatty():
            from reconciliation.compute.progress import progress_display

            progress_display.set(_bar)
        try:
            command(*args, **options)
        except ReconcileError as error:
            say(f"\n{error}", sys.stderr)
            raise typer.Exit(error.exit_status) from None
        except KeyboardInterrupt:
            say(f"\nInterrupted. {_RESUMES}", sys.stderr)
            raise typer.Exit(130) from None
        except Exception as error:
            if not _is_passing(error):
                raise
            remedy = _REMEDIES.get(getattr(error, "errno", 0), "")
            say("\n" + " ".join(filter(None, [f"{type(error).__name__}: {error}.", remedy, _RESUMES])), sys.stderr)
            raise typer.Exit(1) from None
        finally:
            log.removeHandler(printer)

    return run
