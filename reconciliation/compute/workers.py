"""The one driver of passes, on threads or Dask. Results are merged in order, so sums do not depend on timing."""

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


@dataclass(frozen=True)
class Pass(Generic[Job, Item, Result]):
    """`kernel(job, item)` runs on the workers, once for each item. `merge(item, result)` runs on the caller."""

    label: str
    kernel: Callable[[Job, Item], Result]
    job: Job
    items: Sequence[Item]
    merge: Callable[[Item, Result], None]


class Future(Protocol):
    def result(self) -> Any: ...


@dataclass(frozen=True)
class _Deferred:
    result: Callable[[], Any]


class Workers:
    """This machine's cores, and the limits within which they work."""

    is_local = True

    def __init__(self, threads: int | None = None, limits: Limits = DEFAULT_LIMITS) -> None:
        self.threads = threads or available_cores()
        self.limits = limits

    def run(self, *passes: Pass[Any, Any, Any]) -> None:
        """The passes share one queue, so that small tables do not leave cores idle."""
        with self._submitted(passes) as (futures, width):
            # Only a few results wait at a time, which keeps memory independent of the number of parts.
            running = deque(islice(futures, 2 * width))
            for one in passes:
                with progress_display.get()(one.label, len(one.items)) as advance:
                    for item in one.items:
                        result = running.popleft().result()
                        running.extend(islice(futures, 1))
                        one.merge(item, result)
                        advance()

    def map(self, label: str, kernel: Callable[[Job, Item], Result], job: Job, items: Sequence[Item]) -> list[Result]:
        """A pass whose results are all kept."""
        results: list[Result] = []
        self.run(Pass(label, kernel, job, items, lambda _, result: results.append(result)))
        return results

    @contextmanager
    def _submitted(self, passes: Sequence[Pass[Any, Any, Any]]) -> Iterator[tuple[Iterator[Future], int]]:
        """A future for each item, submitted when it is asked for, and how many can run at once."""
        if self.threads == 1:
            yield (_Deferred(partial(one.kernel, one.job, item)) for one in passes for item in one.items), 1
            return
        pool = ThreadPoolExecutor(self.threads)
        try:
            yield (pool.submit(one.kernel, one.job, item) for one in passes for item in one.items), self.threads
        finally:
            pool.shutdown(cancel_futures=True)
