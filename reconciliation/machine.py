"""What this process may use."""

import ctypes
import os
import resource
from contextlib import suppress
from pathlib import Path

from reconciliation.errors import Refused
from reconciliation.limits import Limits
from reconciliation.text import byte_size


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def available_memory() -> int:
    import psutil

    available = psutil.virtual_memory().available
    with suppress(OSError, ValueError):  # a container's limit, which reads "max" where there is none
        available = min(available, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    used = psutil.Process().memory_info()
    for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, getattr(used, "data", used.rss))):
        if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            available = min(available, cap - taken)
    return available


def refuse_unless_it_fits(needed: int, what: str, remedy: str, limits: Limits) -> None:
    if needed > limits.unchecked_bytes and needed > (free := available_memory()):
        raise Refused(
            f"{what}, which takes about {byte_size(needed)} of memory, and {byte_size(free)} is free. {remedy}"
        )


def release_memory() -> None:
    """The allocators keep what each thread has freed, where the next stage's large arrays cannot use it."""
    import pyarrow as pa

    pa.default_memory_pool().release_unused()
    with suppress(AttributeError):  # only glibc has it
        ctypes.CDLL(None).malloc_trim(0)
