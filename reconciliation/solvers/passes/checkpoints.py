"""The solver's progress in a file, so that a later process goes on from the last pass."""

import json
import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import xxhash

from reconciliation.compute.arrays import Floats
from reconciliation.compute.arrays.bins import Bins
from reconciliation.compute.arrays.moments import Moments
from reconciliation.solvers.problem import Dual
from reconciliation.solvers.summaries import Progress
from reconciliation.solvers.sweeps.steps import StepMemory
from reconciliation.solvers.windows import Window
from reconciliation.storage import Location
from reconciliation.storage.documents import Damaged, prefixed, read_arrays, unprefixed, write_arrays
from reconciliation.storage.scratch import read_scratch, write_scratch

log = logging.getLogger("reconciliation")


def save_progress(checkpoint: Location | None, progress: Progress) -> None:
    if checkpoint is None:
        return
    arrays = {**progress.dual.to_arrays(), "history": json.dumps(progress.history)}
    for table, window in progress.window.items():
        arrays |= prefixed(f"window/{table}/", vars(window))
        arrays |= prefixed(f"fine/{table}/", progress.fine[table].to_arrays())
    for table, moments in progress.moments.items():
        arrays |= prefixed(f"moments/{table}/", moments.to_arrays())
    write_arrays(checkpoint, arrays)


def load_progress(checkpoint: Location | None) -> Progress | None:
    """Read the checkpoint, or give None if there is no usable one."""
    if checkpoint is None or not checkpoint.exists():
        return None
    try:
        arrays = read_arrays(checkpoint)
    except Damaged:
        log.warning("The checkpoint %s is damaged, so the solver starts from its first pass.", checkpoint)
        return None
    windows, fine, moments = {}, {}, {}
    for table in _tables(unprefixed("window/", arrays)):
        windows[table] = Window(**unprefixed(f"window/{table}/", arrays))
        fine[table] = Bins.from_arrays(unprefixed(f"fine/{table}/", arrays))
    for table in _tables(unprefixed("moments/", arrays)):
        moments[table] = Moments.from_arrays(unprefixed(f"moments/{table}/", arrays))
    history = json.loads(str(arrays["history"]))
    log.info("Resuming from the checkpoint of pass %d.", len(history) + 1)
    return Progress(Dual.from_arrays(arrays), windows, fine, history, moments)


def step_memory(checkpoint: Location | None) -> StepMemory:
    """Keep each Newton step that took sweeps, by its residuals. A resumed run then retraces its way with few."""

    def recalled(residual: Floats, find: Callable[[], Floats]) -> Floats:
        if checkpoint is None:
            return find()
        file = checkpoint.parent / "steps" / xxhash.xxh3_128_hexdigest(residual.data)
        with suppress(FileNotFoundError, Damaged):
            return read_scratch(file)["step"]
        step = find()
        write_scratch(file, {"step": step})
        return step

    return recalled


def _tables(arrays: dict[str, Any]) -> list[str]:
    return list(dict.fromkeys(name.partition("/")[0] for name in arrays))
