"""The pass that cuts bins finer around each class's shadow price."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from reconciliation.compute.arrays import Flags
from reconciliation.compute.arrays._bins import BinSums
from reconciliation.compute.arrays.bins import Bins
from reconciliation.compute.workers import Pass, Workers
from reconciliation.data.class_cache import classified
from reconciliation.data.rows import shared_bounds
from reconciliation.data.scanner import Scanner
from reconciliation.data.survey import Binned
from reconciliation.solvers.passes._refine import add_fine
from reconciliation.solvers.windows import Cuts
from reconciliation.sources.parts import Part, PinnedTable
from reconciliation.storage import Location


@dataclass(frozen=True)
class _Job:
    scanner: Scanner
    cuts: Cuts
    cache: Location | None


def _refine_part(job: _Job, part: Part) -> Bins:
    layout = job.scanner.layout
    bins = BinSums(*shared_bounds(layout), spans=True)
    for batch, local, classes in classified(job.scanner, job.cache, part, layout.number_columns):
        add_fine(bins, job.scanner.row_columns(batch, local, classes), local, classes, job.cuts)
    return Bins.of(bins)


def parts_holding(source: PinnedTable, binned: Binned, chosen: Flags) -> list[Part]:
    """The parts that can hold a row of the chosen classes."""
    parts, (first, last) = source.parts(), binned.parts[:, chosen]
    open_classes = np.cumsum(
        np.bincount(first, minlength=len(parts) + 1) - np.bincount(last + 1, minlength=len(parts) + 1)
    )
    return [part for part in parts if open_classes[part.number]]


def refine(
    label: str, scanner: Scanner, cuts: Cuts, parts: list[Part], cache: Location | None, workers: Workers
) -> Bins:
    """The fine bins of the classes that the cuts choose."""
    bins = BinSums(*shared_bounds(scanner.layout), spans=True)
    workers.run(Pass(label, _refine_part, _Job(scanner, cuts, cache), parts, lambda _, more: more.add_to(bins)))
    pa.default_memory_pool().release_unused()  # the solver needs the room next
    return Bins.of(bins)
