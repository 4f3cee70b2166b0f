"""How far a pass has come. The command line puts bars in place of these log lines on a terminal."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

log = logging.getLogger("reconciliation")
Display = Callable[[str, int], AbstractContextManager[Callable[[], None]]]
LOG_EVERY_SECONDS = 10


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:,.0f} min"


@contextmanager
def _logged(label: str, total: int) -> Iterator[Callable[[], None]]:
    done = 0
    started = last = time.monotonic()

    def advance() -> None:
        nonlocal done, last
        done, now = done + 1, time.monotonic()
        if now - last > LOG_EVERY_SECONDS and done < total:
            last, left = now, (now - started) / done * (total - done)
            log.info("%s: %d of %d, about %s left", label, done, total, _duration(left))

    yield advance


progress_display: ContextVar[Display] = ContextVar("progress_display", default=_logged)


@contextmanager
def quietly() -> Iterator[None]:
    """For the many short passes within a step that shows its own progress."""
    token = progress_display.set(lambda label, total: nullcontext(lambda: None))
    try:
        yield
    finally:
        progress_display.reset(token)
