"""The pass that cuts bins finer around each class's shadow price."""

from dataclasses import dataclass

import pyarrow as pa

from reconciliation.compute.arrays._bins import BinSums
from reconciliation.compute.arrays.bins import Bins
from reconciliation.compute.workers import Pass
from reconciliation.data.inputs import Workspace
from reconciliation.model.rows import RowReader
from reconciliation.solvers.passes._refine import add_fine
from reconciliation.solvers.windows import Cuts
from reconciliation.sources.parts import Part
from reconciliation.storage import Location


@dataclass(frozen=True, eq=False)
class _Job:
    reader: RowReader
    cuts: Cuts
    class_cache: Location | None


def refine(label: str, reader: RowReader, cuts: Cuts, parts: list[Part], workspace: Workspace) -> Bins:
    """Make the fine bins of the classes that the cuts choose."""
    bins = _no_bins(reader)
    job = _Job(reader, cuts, workspace.class_cache)
    workspace.workers.run(Pass(label, _refine_part, job, parts, lambda _, of_part: of_part.add_to(bins)))
    pa.default_memory_pool().release_unused()  # the solver needs the room next
    return Bins.of(bins)


def _refine_part(job: _Job, part: Part) -> Bins:
    bins = _no_bins(job.reader)
    for batch in job.reader.batches(part, job.class_cache):
        add_fine(bins, batch.solved, batch.local, batch.classes, job.cuts)
    return Bins.of(bins)


def _no_bins(reader: RowReader) -> BinSums:
    return BinSums(reader.inputs.lower, reader.inputs.upper, spans=True)
