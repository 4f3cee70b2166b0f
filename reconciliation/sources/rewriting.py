"""Typed files that the passes cannot read as they are, written once as plain Parquet.

These are Arrow files, and Parquet that is packed or wide, holds its numbers as text, or has labels of unusual types.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from reconciliation import limits
from reconciliation.errors import Refused
from reconciliation.plan import File, Plan
from reconciliation.sources import sheets
from reconciliation.sources.column_types import made_storable, needs_respelling, respelt
from reconciliation.sources.parts import BATCH_ROWS, check_rows, is_text, reading_schema
from reconciliation.sources.roles import Roles
from reconciliation.sources.unpacking import Content, is_storage_fault
from reconciliation.storage import Location
from reconciliation.text import shown


def needs_rewriting(schema: pa.Schema, roles: Roles) -> bool:
    return bool(roles.wide) or any(
        (is_text(field.type) and roles.is_number(field.name))
        or (needs_respelling(field) and not roles.is_ignored(field.name))
        for field in schema
    )


def rewrite(what: str, content: Content, file: File, plan: Plan, target: Location) -> None:
    roles = Roles(file, plan)
    with typed_batches(what, content) as batches, target.writing() as draft:
        tables = (_plain(what, batch, file, plan, roles) for batch in batches)
        first = next(tables)
        with pq.ParquetWriter(draft, first.schema) as writer:
            writer.write_table(first)
            for table in tables:
                writer.write_table(table)


@contextmanager
def typed_batches(what: str, content: Content) -> Iterator[Iterator[pa.RecordBatch]]:
    """At least one, which may be empty."""
    try:
        yield _parquet_batches(content.stream) if content.format == "parquet" else _arrow_batches(content.stream)
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        if is_storage_fault(error) and not isinstance(error, pa.ArrowMemoryError):
            raise
        raise Refused(
            f"{what} is not a whole, readable {content.format.title()} file ({shown(error)}). Deliver it again."
        ) from error


def _batch_rows(schema: pa.Schema) -> int:
    if len(schema) > limits.COLUMNS:
        raise pa.ArrowInvalid(f"it has {len(schema):,} columns; the limit is {limits.COLUMNS:,}")
    return min(BATCH_ROWS * 8 // max(len(schema), 1), BATCH_ROWS)


def _parquet_batches(stream: Any) -> Iterator[pa.RecordBatch]:
    with reading_schema():
        parquet, rows = pq.ParquetFile(stream, page_checksum_verification=True), 0
    for batch in parquet.iter_batches(_batch_rows(parquet.schema_arrow)):
        batch.validate(full=True)
        rows += len(batch)
        yield batch
    check_rows(rows, sum(parquet.metadata.row_group(index).num_rows for index in range(parquet.num_row_groups)))
    if not rows:
        yield pa.RecordBatch.from_pylist([], parquet.schema_arrow)


def _arrow_batches(stream: Any) -> Iterator[pa.RecordBatch]:
    is_file = stream.read(6) == b"ARROW1"
    stream.seek(0)
    with reading_schema():
        reader = pa.ipc.open_file(stream) if is_file else pa.ipc.open_stream(stream)
    rows, step = 0, _batch_rows(reader.schema)
    for batch in map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader:
        batch.validate(full=True)  # Arrow trusts the offsets in a file
        rows += len(batch)
        yield from (batch.slice(start, step) for start in range(0, len(batch), step))
    if not is_file:
        stream.seek(max(stream.tell() - 8, 0))
        if stream.read(9) != b"\xff\xff\xff\xff\x00\x00\x00\x00":
            raise pa.ArrowInvalid("it does not end as a stream does")
    if not rows:
        yield pa.RecordBatch.from_pylist([], reader.schema)


def _plain(what: str, batch: pa.RecordBatch, file: File, plan: Plan, roles: Roles) -> pa.Table:
    columns, by_last_day = [], plan.time.for_file(file).week_named_by == "last"
    for field, column in zip(batch.schema, batch.columns):
        key = plan.column_key(roles.renamed(field.name))
        if needs_respelling(field):
            column = respelt(what, field, column, key == "date", by_last_day and key == "week")
        column = made_storable(column)
        if is_text(column.type) and roles.is_number(field.name) and not roles.wide:
            column = sheets.typed_numbers(what, field.name, column, file.decimal or ".")
        columns.append(column)
    table = pa.table(columns, batch.schema.names)
    return sheets.unpivot(what, table, roles, file.decimal) if roles.wide else table
