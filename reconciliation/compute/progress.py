"""Logs how far a pass has come. On a terminal, the command line puts bars in place of these lines."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

log = logging.getLogger("reconciliation")
# A display takes a pass's label and its number of items, and yields a function to call after each item.
Display = Callable[[str, int], AbstractContextManager[Callable[[], None]]]
_LOG_EVERY_SECONDS = 10


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:,.0f} min"


@contextmanager
def _logged(label: str, total: int) -> Iterator[Callable[[], None]]:
    """Display progress as a log line now and then."""
    done = 0
    started = time.monotonic()
    last_logged = started

    def advance() -> None:
        nonlocal done, last_logged
        done += 1
        now = time.monotonic()
        if now - last_logged > _LOG_EVERY_SECONDS and done < total:
            last_logged = now
            seconds_left = (now - started) / done * (total - done)
            log.info("%s: %d of %d, about %s left", label, done, total, _duration(seconds_left))

    yield advance


progress_display: ContextVar[Display] = ContextVar("progress_display", default=_logged)


@contextmanager
def quietly() -> Iterator[None]:
    """Hide the progress of the many short passes within a step that shows its own."""
    token = progress_display.set(lambda label, total: nullcontext(lambda: None))
    try:
        yield
    finally:
        progress_display.reset(token)
