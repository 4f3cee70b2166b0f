"""Runs passes on a Dask cluster, whose scheduler and workers must all have this version of the package."""

import pkgutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from reconciliation.compute.workers import Future, Pass, Queue, Workers
from reconciliation.errors import Refused
from reconciliation.limits import DEFAULT_LIMITS, Limits
from reconciliation.plan.running import Compute
from reconciliation.text import listed
from reconciliation.version import __version__

_VERSION = "reconciliation.version:__version__"
_FIRST_WORKER_SECONDS = 300


class DaskWorkers(Workers):
    """Runs passes on a Dask cluster, whose workers read and write storage themselves."""

    is_local = False

    def __init__(self, client: Any, threads: int | None, limits: Limits = DEFAULT_LIMITS) -> None:
        super().__init__(threads, limits)
        self._client = client

    @contextmanager
    def _queue(self, passes: Sequence[Pass[Any, Any, Any]]) -> Iterator[Queue]:
        threads = sum(self._client.nthreads().values())
        yield Queue(self._futures(passes), max(threads, 1))

    def _futures(self, passes: Sequence[Pass[Any, Any, Any]]) -> Iterator[Future]:
        for current in passes:
            # The job is sent once, as a task. Unlike scattered data, that can be computed again when its worker dies.
            job = self._client.submit(_Opaque(current.job), pure=False)
            for item in current.items:
                yield self._client.submit(_Opaque(item).run_kernel, current.kernel, job, pure=False)


class _Opaque:
    """Hides a value from Dask, which would otherwise search its tuples and dataclasses for tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self.version = __version__  # the caller's, which travels with the value

    def __call__(self) -> "_Opaque":
        """Serve as a task whose result is this value."""
        return self

    def run_kernel(self, kernel: Callable[..., Any], job: "_Opaque") -> Any:
        """Run a kernel on this item, on a worker."""
        _refuse_other_versions({"A worker that joined later": __version__}, self.version)
        return kernel(job.value, self.value)


def _versions(client: Any) -> dict[str, object]:
    """Ask the scheduler and each worker for its version. Where the package is missing, the answer is not text."""
    # The function is one of Python's own, so that it runs even there.
    worker_versions = client.run(pkgutil.resolve_name, _VERSION, on_error="return")
    try:
        scheduler_version = client.run_on_scheduler(pkgutil.resolve_name, _VERSION)
    except ImportError:
        scheduler_version = None
    versions = {"The scheduler": scheduler_version}
    for address, version in worker_versions.items():
        versions[f"The worker at {address}"] = version
    return versions


def _refuse_other_versions(versions: dict[str, object], wanted: str) -> None:
    mismatches = []
    for who, version in versions.items():
        if version != wanted:
            mismatches.append(f"{who} has {version if isinstance(version, str) else 'none'}")
    if mismatches:
        raise Refused(
            f"Dask's scheduler and workers need forecast-reconciliation {wanted}. "
            f"{listed(mismatches, separator='. ')}. Install it there, and restart them."
        )


@contextmanager
def workers_for(compute: Compute, limits: Limits = DEFAULT_LIMITS) -> Iterator[Workers]:
    """Open the workers that a plan asks for: a Dask cluster if it names one, and else this machine's threads."""
    if compute.dask is None:
        yield Workers(compute.threads, limits)
        return
    try:
        from distributed import Client
    except ImportError:
        raise Refused("The plan names a Dask scheduler. Install the extra: forecast-reconciliation[dask].") from None
    with Client(compute.dask, set_as_default=False) as client:
        client.wait_for_workers(1, timeout=_FIRST_WORKER_SECONDS)
        _refuse_other_versions(_versions(client), __version__)
        yield DaskWorkers(client, compute.threads, limits)
