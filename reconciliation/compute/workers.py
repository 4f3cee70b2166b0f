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
from reconciliation.errors import Refused
from reconciliation.machine import available_cores
from reconciliation.plan.model import Compute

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


class _Future(Protocol):
    def result(self) -> Any: ...


@dataclass(frozen=True)
class _Deferred:
    result: Callable[[], Any]


class Workers:
    """This machine's cores."""

    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or available_cores()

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
    def _submitted(self, passes: Sequence[Pass[Any, Any, Any]]) -> Iterator[tuple[Iterator[_Future], int]]:
        """A future for each item, submitted when it is asked for, and how many can run at once."""
        if self.threads == 1:
            yield (_Deferred(partial(one.kernel, one.job, item)) for one in passes for item in one.items), 1
            return
        pool = ThreadPoolExecutor(self.threads)
        try:
            yield (pool.submit(one.kernel, one.job, item) for one in passes for item in one.items), self.threads
        finally:
            pool.shutdown(cancel_futures=True)


class DaskWorkers(Workers):
    """A Dask cluster, whose workers read and write storage themselves."""

    def __init__(self, client: Any, threads: int | None) -> None:
        super().__init__(threads)
        self._client = client

    @contextmanager
    def _submitted(self, passes: Sequence[Pass[Any, Any, Any]]) -> Iterator[tuple[Iterator[_Future], int]]:
        def futures() -> Iterator[_Future]:
            for one in passes:
                # Unlike scattered data, a task's result can be computed again when its worker dies.
                job = self._client.submit(_Held(one.job), pure=False)
                for item in one.items:
                    yield self._client.submit(_Held(item).given_to, one.kernel, job, pure=False)

        yield futures(), max(sum(self._client.nthreads().values()), 1)


class _Held:
    """Hides a value from Dask, which would otherwise search its tuples and dataclasses for tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __call__(self) -> "_Held":
        return self

    def given_to(self, kernel: Callable[..., Any], job: "_Held") -> Any:
        return kernel(job.value, self.value)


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
