"""What this process may use."""

import os
import resource
from contextlib import suppress
from pathlib import Path


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def available_memory() -> int:
    import psutil

    available = psutil.virtual_memory().available
    with suppress(OSError, ValueError):  # a container's limit, which reads "max" where there is none
        available = min(available, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        available = min(available, cap - psutil.Process().memory_info().vms)
    return available
