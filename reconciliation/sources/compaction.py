"""Copies a table in many small pieces once into a few large files, since every pass would pay for every piece."""

from typing import NamedTuple

import pyarrow as pa

from reconciliation.compute.workers import Workers
from reconciliation.sources.parsing import written_entry, written_file
from reconciliation.sources.parts import DataFile, Part, PinnedTable, length
from reconciliation.sources.writer import fast_writer
from reconciliation.storage import Location

_MANY_ROW_GROUPS = 64
_FEW_ROWS = 2**15  # in a row group, which costs a run as much as it takes to copy that many
_SPARE_BYTES = 64  # for each row: the copy only saves time, and must not take the release's room


class _Job(NamedTuple):
    schema: pa.Schema
    compressed: set[str]  # the keys of the columns that are worth compressing
    scratch: Location


def compacted(table: PinnedTable, numbers: list[str], scratch: Location, workers: Workers) -> PinnedTable:
    """Return the table with a file for each part, or as it is if a copy would not pay or not fit.

    `numbers` are the keys of columns that are not worth compressing.
    """
    row_groups = sum(len(file.row_groups) for file in table.files)
    if row_groups < _MANY_ROW_GROUPS or table.rows >= _FEW_ROWS * row_groups:
        return table
    table_bytes = sum(file.entry.size for file in table.files)
    if scratch.free_bytes() < 2 * table_bytes + _SPARE_BYTES * table.rows:
        return table
    job = _Job(table.columns, set(table.columns.names) - set(numbers), scratch)
    files = workers.map(f"Compacting {table.name}", _compact_part, job, table.unfiltered().parts())
    return table.model_copy(update={"files": files})


def _compact_part(job: _Job, part: Part) -> DataFile:
    target = job.scratch / f"compact-{part.number:06}.parquet"
    with target.writing() as draft, fast_writer(draft, job.schema, job.compressed, part.spelt_out) as writer:
        for batch in part.batches(job.schema.names):
            writer.write_table(pa.table(list(batch.values()), schema=writer.schema), length(batch))
    return written_file(part.table, written_entry(target), keys={}).file
