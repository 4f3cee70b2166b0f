"""The pass that writes the reconciled tables."""

from dataclasses import dataclass

import pyarrow as pa

from reconciliation.arrays import Floats
from reconciliation.arrays.buffers import batch_array
from reconciliation.constraints.layout import Layout
from reconciliation.passes._write import fill_values
from reconciliation.passes.class_cache import classified
from reconciliation.passes.numbers import row_columns
from reconciliation.passes.scanner import Scanner
from reconciliation.plan.model import Output
from reconciliation.storage import Location, locate
from reconciliation.storage.documents import content_digest
from reconciliation.tables.source import Part, Source, length
from reconciliation.tables.written import fast_writer, part_name


@dataclass(frozen=True)
class Writing:
    scanner: Scanner
    shadow_price: Floats  # by class, over the table's importance
    output: Output
    release: Location
    cache: Location


def output_bytes(source: Source, layout: Layout, output: Output) -> int:
    """About how much the reconciled table will take."""
    kind = source.types[layout.value]
    base = source.rows * (kind.byte_width if pa.types.is_floating(kind) else 1)
    labels = max(sum(file.entry.size for file in source.files) - base, 0)
    return labels + base * output.base + source.rows * pa.type_for_alias(output.dtype).byte_width


def write_part(job: Writing, item: tuple[Part, Floats | None]) -> str:
    """Write one part, with the given values or else those that follow from the dual, and return its digest."""
    (part, given), layout = item, job.scanner.layout
    types = {layout.names[key]: kind for key, kind in part.types.items()}
    if job.output.base:
        types[layout.base_name] = part.types[layout.value]
    types[layout.names[layout.value]] = pa.type_for_alias(job.output.dtype)
    labels = {layout.names[key] for key in layout.dimensions}
    complete = {*labels, layout.names[layout.value], *([layout.base_name] if job.output.base else [])}
    with (job.release / part_name(part.table, part.number)).writing() as draft:
        with fast_writer(draft, types, labels, complete, {layout.names[key] for key in part.spelt_out}) as writer:
            done = 0
            for batch, local, classes in classified(job.scanner, job.cache, part, list(part.types)):
                if given is None:
                    y = batch_array(len(local), job.output.dtype)
                    fill_values(row_columns(layout, batch), local, job.shadow_price[classes], y)
                else:
                    y = given[done : (done := done + length(batch))]
                columns = {layout.names[key]: column for key, column in batch.items()}
                if job.output.base:
                    columns[layout.base_name] = batch[layout.value]
                columns[layout.names[layout.value]] = pa.array(y.astype(job.output.dtype, copy=False))
                # One row group for each batch, so that validation can read input and output in step.
                writer.write_table(pa.table(columns, writer.schema), row_group_size=len(y))
        return content_digest(locate(draft))
