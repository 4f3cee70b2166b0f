"""A table in many small pieces is copied once into a few large files, since every pass would pay for every piece."""

import pyarrow as pa

from reconciliation.compute.workers import Workers
from reconciliation.sources.parts import DataFile, Part, PinnedTable, length
from reconciliation.sources.pull import written_entry, written_source
from reconciliation.sources.writer import fast_writer
from reconciliation.storage import Location

_MANY_ROW_GROUPS = 64
_FEW_ROWS = 2**15  # in a row group, which costs a run as much as it takes to copy that many
_SPARE_BYTES = 64  # for each row: the copy only saves time, and must not take the release's room


def compacted(source: PinnedTable, numbers: list[str], scratch: Location, workers: Workers) -> PinnedTable:
    """`numbers` are the keys of columns that are not worth compressing."""
    row_groups = sum(len(file.row_groups) for file in source.files)
    if row_groups < _MANY_ROW_GROUPS or source.rows >= _FEW_ROWS * row_groups:
        return source
    if scratch.free_bytes() < 2 * sum(file.entry.size for file in source.files) + _SPARE_BYTES * source.rows:
        return source
    parts = source.model_copy(update={"exclude": {}}).parts()
    files = workers.map(f"Compacting {source.name}", _compact_part, (source.columns, numbers, scratch), parts)
    return source.model_copy(update={"files": files})


def _compact_part(job: tuple[pa.Schema, list[str], Location], part: Part) -> DataFile:
    schema, numbers, scratch = job
    target, labels = scratch / f"compact-{part.number:06}.parquet", set(schema.names) - set(numbers)
    with target.writing() as draft, fast_writer(draft, schema, labels, part.spelt_out) as writer:
        for batch in part.batches(schema.names):
            writer.write_table(pa.table(list(batch.values()), schema=writer.schema), length(batch))
    return written_source(part.table, [written_entry(target)], {}).files[0]
