"""A pass is a map over parts, whose results come back in order so that sums do not depend on timing."""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from itertools import islice
from typing import Any, TypeVar

from reconciliation.errors import Refused
from reconciliation.machine import available_cores
from reconciliation.plan.model import Compute

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")
Display = Callable[[str, int], AbstractContextManager[Callable[[], None]]]

log = logging.getLogger("reconciliation")
_LOG_EVERY_SECONDS = 10


@contextmanager
def _logged_progress(label: str, total: int) -> Iterator[Callable[[], None]]:
    done, last = 0, time.monotonic()

    def advance() -> None:
        nonlocal done, last
        done += 1
        if time.monotonic() - last > _LOG_EVERY_SECONDS:
            last = time.monotonic()
            log.info("%s: %d of %d parts", label, done, total)

    yield advance


progress_display: ContextVar[Display] = ContextVar("progress_display", default=_logged_progress)


class Workers:
    """Runs passes on this machine's cores."""

    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or available_cores()

    def map(
        self, label: str, work: Callable[[Shared, Item], Result], shared: Shared, items: Sequence[Item]
    ) -> Iterator[Result]:
        with progress_display.get()(label, len(items)) as advance, self._submitter(work, shared) as (submit, width):
            waiting = iter(items)
            # Only a few results wait at a time, which keeps memory independent of the number of parts.
            running = deque(map(submit, islice(waiting, 2 * width)))
            while running:
                result = running.popleft().result()
                running.extend(map(submit, islice(waiting, 1)))
                advance()
                yield result

    @contextmanager
    def _submitter(self, work: Callable[..., Any], shared: Any) -> Iterator[tuple[Callable[[Any], Any], int]]:
        pool = ThreadPoolExecutor(self.threads)
        try:
            yield (lambda item: pool.submit(work, shared, item)), self.threads
        finally:
            pool.shutdown(cancel_futures=True)


class DaskWorkers(Workers):
    """Runs passes on a Dask cluster, whose workers read and write storage themselves."""

    def __init__(self, client: Any, threads: int | None) -> None:
        super().__init__(threads)
        self._client = client

    @contextmanager
    def _submitter(self, work: Callable[..., Any], shared: Any) -> Iterator[tuple[Callable[[Any], Any], int]]:
        # Unlike scattered data, a task's result can be computed again when its worker dies.
        held = self._client.submit(_Held(shared), pure=False)
        width = max(sum(self._client.nthreads().values()), 1)
        yield (lambda item: self._client.submit(_Held(item).given_to, work, held, pure=False)), width


class _Held:
    """Hides a value from Dask, which would otherwise search its tuples and dataclasses for tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __call__(self) -> "_Held":
        return self

    def given_to(self, work: Callable[..., Any], shared: "_Held") -> Any:
        return work(shared.value, self.value)


@contextmanager
def workers_for(compute: Compute) -> Iterator[Workers]:
    if compute.dask is None:
        yield Workers(compute.threads)
        return
    try:
        from distributed import Client
    except ImportError:
        raise Refused("The plan names a Dask scheduler. Install the extra: forecast-reconciliation[dask].") from None
    with Client(compute.dask, set_as_default=False) as client:
        client.wait_for_workers(1, timeout=300)
        yield DaskWorkers(client, compute.threads)
