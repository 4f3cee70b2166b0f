"""Passes on a Dask cluster, whose scheduler and workers must all have this version of the package."""

import pkgutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from reconciliation.compute.workers import Future, Pass, Workers
from reconciliation.errors import Refused
from reconciliation.limits import DEFAULT_LIMITS, Limits
from reconciliation.plan.model import Compute
from reconciliation.text import listed
from reconciliation.version import __version__

_VERSION = "reconciliation.version:__version__"


class DaskWorkers(Workers):
    """A Dask cluster, whose workers read and write storage themselves."""

    is_local = False

    def __init__(self, client: Any, threads: int | None, limits: Limits = DEFAULT_LIMITS) -> None:
        super().__init__(threads, limits)
        self._client = client

    @contextmanager
    def _submitted(self, passes: Sequence[Pass[Any, Any, Any]]) -> Iterator[tuple[Iterator[Future], int]]:
        def futures() -> Iterator[Future]:
            for one in passes:
                # Unlike scattered data, a task's result can be computed again when its worker dies.
                job = self._client.submit(_Held(one.job), pure=False)
                for item in one.items:
                    yield self._client.submit(_Held(item).given_to, one.kernel, job, pure=False)

        yield futures(), max(sum(self._client.nthreads().values()), 1)


class _Held:
    """Hides a value from Dask, which would otherwise search its tuples and dataclasses for tasks."""

    def __init__(self, value: Any) -> None:
        self.value, self.version = value, __version__

    def __call__(self) -> "_Held":
        return self

    def given_to(self, kernel: Callable[..., Any], job: "_Held") -> Any:
        _refuse_other_versions({"A worker that joined later": __version__}, self.version)
        return kernel(job.value, self.value)


def _versions(client: Any) -> dict[str, object]:
    """Asked with a function of Python's own, which runs where this package is missing."""
    found = client.run(pkgutil.resolve_name, _VERSION, on_error="return")
    try:
        scheduler = client.run_on_scheduler(pkgutil.resolve_name, _VERSION)
    except ImportError:
        scheduler = None
    return {"The scheduler": scheduler} | {f"The worker at {address}": one for address, one in found.items()}


def _refuse_other_versions(versions: dict[str, object], wanted: str) -> None:
    if others := [
        f"{who} has {one if isinstance(one, str) else 'none'}" for who, one in versions.items() if one != wanted
    ]:
        raise Refused(
            f"Dask's scheduler and workers need forecast-reconciliation {wanted}. {listed(others, separator='. ')}. "
            "Install it there, and restart them."
        )


@contextmanager
def workers_for(compute: Compute, limits: Limits = DEFAULT_LIMITS) -> Iterator[Workers]:
    if compute.dask is None:
        yield Workers(compute.threads, limits)
        return
    try:
        from distributed import Client
    except ImportError:
        raise Refused("The plan names a Dask scheduler. Install the extra: forecast-reconciliation[dask].") from None
    with Client(compute.dask, set_as_default=False) as client:
        client.wait_for_workers(1, timeout=300)
        _refuse_other_versions(_versions(client), __version__)
        yield DaskWorkers(client, compute.threads, limits)
