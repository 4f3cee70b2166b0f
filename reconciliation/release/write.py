"""The pass that writes the reconciled tables."""

from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq

from reconciliation.arrays import Floats
from reconciliation.constraints.layout import Layout
from reconciliation.constraints.scan import Scanner, rows_of
from reconciliation.plan.model import Output
from reconciliation.release.files import content_digest, part_name
from reconciliation.storage import Location, locate
from reconciliation.tables.source import Part, Source, is_text, length, pack_schema


@dataclass(frozen=True)
class Writing:
    scanner: Scanner
    shadow_price: Floats  # by class, over the table's importance
    output: Output
    release: Location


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
        with fast_writer(draft, types, labels, complete) as writer:
            done = 0
            for batch in part.batches(list(part.types)):
                if given is None:
                    local, classes = job.scanner.classes(batch)
                    y = rows_of(layout, batch).under(job.shadow_price[classes].take(local))
                else:
                    y = given[done : (done := done + length(batch))]
                columns = {layout.names[key]: column for key, column in batch.items()}
                if job.output.base:
                    columns[layout.base_name] = batch[layout.value]
                columns[layout.names[layout.value]] = pa.array(y.astype(job.output.dtype, copy=False))
                # One row group for each batch, so that validation can read input and output in step.
                writer.write_table(pa.table(columns, writer.schema), row_group_size=len(y))
        return content_digest(locate(draft))


def fast_writer(path: object, types: dict[str, pa.DataType], labels: set[str], complete: set[str]) -> pq.ParquetWriter:
    """Forecasts hardly compress, so only `labels` are. The `complete` columns have no nulls, and go faster for it."""
    text = [name for name, kind in types.items() if is_text(kind)]
    whole = [name for name, kind in types.items() if pa.types.is_integer(kind)]
    written = pa.schema(
        pa.field(name, pa.dictionary(pa.int32(), pa.string()) if name in text else kind, name not in complete)
        for name, kind in types.items()
    )
    writer = pq.ParquetWriter(
        path,
        written,
        use_dictionary=text,
        column_encoding=dict.fromkeys(whole, "DELTA_BINARY_PACKED"),
        compression={name: "zstd" if name in labels else "none" for name in types},
        write_statistics=False,
        write_batch_size=2**16,
        max_rows_per_page=2**17,
        store_schema=False,
    )
    # Text is written from dictionaries for speed, and reads back as the type that it was delivered in.
    delivered = pa.schema(field.with_type(types[field.name]) for field in written)
    writer.add_key_value_metadata({"ARROW:schema": pack_schema(delivered)})
    return writer
