"""How much disk and memory a run takes, as far as its inputs tell before any row is read."""

from collections.abc import Mapping
from dataclasses import dataclass

from reconciliation.data.class_cache import CACHED_BYTES_PER_ROW
from reconciliation.data.laying_out import widest_layout
from reconciliation.data.layout import Layout
from reconciliation.errors import Refused
from reconciliation.model.objective.objective import Objective
from reconciliation.output.form import OutputForm
from reconciliation.pipeline.runs import Run
from reconciliation.pipeline.work import Work
from reconciliation.release.files import CONSTRAINTS
from reconciliation.release.model_files import MARKER, ModelFiles
from reconciliation.solvers.paper import BYTES_PER_ROW
from reconciliation.text import byte_size

_GIB = 2**30
_BYTES_PER_SMALL_TABLE_ROW = 1000  # each may be a class, with its bins and constraints
_BYTES_PER_LOOKUP_ROW = 40
_BYTES_PER_HASH = 8


@dataclass(frozen=True)
class Needs:
    memory_bytes: int
    disk_bytes: int


def needs(run: Run) -> Needs:
    """Size a machine that works against S3: it needs room for every thread's batch and part, and for the bins."""
    work = Work.on(run)
    layouts, rows = _stored_layouts(run), [table.rows for table in work.inputs.tables.values()]
    # A tie's keys are the rows of its smaller table at most, so the largest table adds no classes, nor do its partners.
    largest = max(work.inputs.tables.values(), key=lambda table: table.rows).name
    partners = layouts[largest].partners if layouts else []
    small_rows = sum(rows) - sum(work.inputs.tables[name].rows for name in (largest, *partners))
    memory = 4 * _GIB + _BYTES_PER_SMALL_TABLE_ROW * small_rows
    memory += _BYTES_PER_LOOKUP_ROW * sum(lookup.rows for lookup in work.inputs.lookups)
    if run.plan.method != "newton":
        memory += BYTES_PER_ROW * sum(rows)
    swept = _swept_bytes(work, layouts)
    memory += swept  # so that the system's cache holds their files
    drafts = min(_release_bytes(work), 32 * _GIB)
    delivered = sum(file.entry.size for table in work.inputs.by_name().values() for file in table.files)
    # The keys' hashes may spill, and copies of the inputs may take a quarter of the disk.
    return Needs(memory, _GIB + swept + max(2 * (drafts + _BYTES_PER_HASH * max(rows)), 4 * delivered))


def _stored_layouts(run: Run) -> dict[str, Layout]:
    """Which tables are swept or merged is known once the constraints are built."""
    constraints = run.staging / CONSTRAINTS
    return ModelFiles(constraints).layouts if (constraints / MARKER).exists() else {}


def _swept_bytes(work: Work, layouts: Mapping[str, Layout]) -> int:
    """Give the most that the sweeps' files take."""
    total = 0
    for name, layout in layouts.items():
        if layout.is_swept:
            numbers = len(Objective.of(work.run.plan).row_inputs(layout).columns) + len(layout.measures.products)
            numbers += work.run.plan.weighs_classes or bool(layout.merged)  # each row's own weight
            total += work.inputs.tables[name].rows * (8 * numbers + 4 * (1 + len(layout.further_margins)))
    return total


def make_room_or_refuse(work: Work) -> None:
    """See that the disk can hold the rest of the release, if need be without the class cache, which only saves time."""
    run = work.run
    needed = _release_bytes(work) - sum(entry.size for entry in (run.staging / "tables").files())
    if needed > run.out.free_bytes():
        run.class_cache.delete()
    free = run.out.free_bytes()
    if needed > free:
        raise Refused(
            f"The release needs about {byte_size(needed)} in {run.out}, and {byte_size(free)} is free. Make room with "
            "`reconcile prune`, choose another --out, or set `output: {base: false, dtype: float32}` in the plan."
        )


def has_room_for_class_cache(work: Work) -> bool:
    rows = sum(table.rows for table in work.inputs.tables.values())
    return work.run.out.free_bytes() > _release_bytes(work) + CACHED_BYTES_PER_ROW * rows


def _release_bytes(work: Work) -> int:
    plan, form, total = work.run.plan, OutputForm.of(work.run.plan), 0
    for name, table in work.inputs.tables.items():
        total += form.estimated_bytes(table, widest_layout(table, plan.tables[name], plan, work.inputs.lookups))
    return total
