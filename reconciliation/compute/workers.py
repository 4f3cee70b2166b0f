"""Drives every pass, on threads or Dask. Results are merged in order, so sums do not depend on timing."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, Generic, Protocol, TypeVar

from reconciliation.compute.progress import progress_display
from reconciliation.limits import DEFAULT_LIMITS, Limits
from reconciliation.machine import available_cores

Job = TypeVar("Job")
Item = TypeVar("Item")
Result = TypeVar("Result")

# Only a few results wait at a time, which keeps memory independent of the number of parts.
_PENDING_PER_THREAD = 2


@dataclass(frozen=True)
class Pass(Generic[Job, Item, Result]):
    """Some work on each of many items, which are most often the parts of a table.

    `kernel(job, item)` runs on the workers, once for each item. `merge(item, result)` runs on the caller.
    """

    label: str
    kernel: Callable[[Job, Item], Result]
    job: Job
    items: Sequence[Item]
    merge: Callable[[Item, Result], None]


class Future(Protocol):
    """The result of one item, which may still be on its way."""

    def result(self) -> Any: ...


@dataclass(frozen=True)
class _Deferred:
    """A future that does its work on the caller's thread, when its result is asked for."""

    result: Callable[[], Any]


@dataclass(frozen=True)
class Queue:
    """The work of some passes, in order."""

    futures: Iterator[Future]  # one for each item, which is submitted only when it is drawn
    threads: int  # how many can run at once


class Workers:
    """Runs passes on this machine's cores, and carries the limits within which they work."""

    is_local = True

    def __init__(self, threads: int | None = None, limits: Limits = DEFAULT_LIMITS) -> None:
        self.threads = threads or available_cores()
        self.limits = limits

    def run(self, *passes: Pass[Any, Any, Any]) -> None:
        """Run passes to their end. They share one queue, so that small tables do not leave cores idle."""
        with self._queue(passes) as queue:
            pending = deque(islice(queue.futures, _PENDING_PER_THREAD * queue.threads))
            for current in passes:
                display = progress_display.get()
                with display(current.label, len(current.items)) as advance:
                    for item in current.items:
                        result = pending.popleft().result()
                        pending.extend(islice(queue.futures, 1))  # the next item, if there is one
                        current.merge(item, result)
                        del result  # or it would take memory while the next one is awaited
                        advance()

    def map(self, label: str, kernel: Callable[[Job, Item], Result], job: Job, items: Sequence[Item]) -> list[Result]:
        """Run one pass, and return all its results in the order of the items."""
        results: list[Result] = []
        self.run(Pass(label, kernel, job, items, lambda _, result: results.append(result)))
        return results

    @contextmanager
    def _queue(self, passes: Sequence[Pass[Any, Any, Any]]) -> Iterator[Queue]:
        """Open a queue of the passes' items. Leaving it cancels those that have not begun."""
        if self.threads == 1:
            yield Queue(map(_Deferred, _calls(passes)), threads=1)
            return
        pool = ThreadPoolExecutor(self.threads)
        try:
            yield Queue((pool.submit(call) for call in _calls(passes)), self.threads)
        finally:
            pool.shutdown(cancel_futures=True)


def _calls(passes: Sequence[Pass[Any, Any, Any]]) -> Iterator[Callable[[], Any]]:
    for current in passes:
        for item in current.items:
            yield partial(current.kernel, current.job, item)
