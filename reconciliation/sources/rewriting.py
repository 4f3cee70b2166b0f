"""Writes typed files that the passes cannot read as they are, once, as plain Parquet.

These are Arrow files, and Parquet that is packed or wide, holds its numbers as text, or has labels of unusual types.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from reconciliation.errors import Refused
from reconciliation.limits import COLUMNS
from reconciliation.plan import File, Plan
from reconciliation.sources import sheets
from reconciliation.sources.column_types import made_storable, needs_respelling, respelt
from reconciliation.sources.parts import INT96_UNIT, check_rows, is_text, reading_schema
from reconciliation.sources.roles import Roles
from reconciliation.sources.unpacking import Content, is_storage_fault
from reconciliation.storage import Location
from reconciliation.text import shown

_USUAL_COLUMNS = 8  # a table with more is read in shorter batches, of as many cells
_ARROW_FILE_START = b"ARROW1"
_ARROW_STREAM_END = b"\xff\xff\xff\xff\x00\x00\x00\x00"


def needs_rewriting(schema: pa.Schema, roles: Roles) -> bool:
    """Say whether a Parquet file with this schema cannot be read by the passes as it is."""
    if roles.stacked_under:
        return True
    for field in schema:
        if is_text(field.type) and roles.is_number(field.name):
            return True
        if needs_respelling(field) and not roles.is_ignored(field.name):
            return True
    return False


def rewrite(what: str, content: Content, file: File, plan: Plan, target: Location) -> None:
    """Write a Parquet or Arrow file as plain Parquet."""
    roles = Roles(file, plan)
    with typed_batches(what, content) as batches, target.writing() as draft:
        tables = (_plain_table(what, batch, file, plan, roles) for batch in batches)
        first = next(tables)
        with pq.ParquetWriter(draft, first.schema) as writer:
            writer.write_table(first)
            for table in tables:
                writer.write_table(table)


@contextmanager
def typed_batches(what: str, content: Content) -> Iterator[Iterator[pa.RecordBatch]]:
    """Give the batches of a Parquet or Arrow file, and refuse any damage. There is at least one, which may be empty."""
    read_batches = _parquet_batches if content.format == "parquet" else _arrow_batches
    try:
        yield read_batches(content.stream, content.limits.batch_rows)
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        # A damaged length makes Arrow ask for more memory than there is.
        if is_storage_fault(error) and not isinstance(error, pa.ArrowMemoryError):
            raise
        raise Refused(
            f"{what} is not a whole, readable {content.format.title()} file ({shown(error)}). Deliver it again."
        ) from error


def _rows_at_a_time(schema: pa.Schema, batch_rows: int) -> int:
    if len(schema) > COLUMNS:
        raise pa.ArrowInvalid(f"it has {len(schema):,} columns; the limit is {COLUMNS:,}")
    return batch_rows * _USUAL_COLUMNS // max(len(schema), _USUAL_COLUMNS)


def _parquet_batches(stream: Any, batch_rows: int) -> Iterator[pa.RecordBatch]:
    with reading_schema():
        parquet = pq.ParquetFile(stream, page_checksum_verification=True, coerce_int96_timestamp_unit=INT96_UNIT)
    rows = 0
    for batch in parquet.iter_batches(_rows_at_a_time(parquet.schema_arrow, batch_rows)):
        batch.validate(full=True)
        rows += len(batch)
        yield batch
    stated_rows = sum(parquet.metadata.row_group(index).num_rows for index in range(parquet.num_row_groups))
    check_rows(rows, stated_rows)
    if not rows:
        yield pa.RecordBatch.from_pylist([], parquet.schema_arrow)


def _arrow_batches(stream: Any, batch_rows: int) -> Iterator[pa.RecordBatch]:
    """Read either of Arrow's formats: the file, which has an index, or the stream."""
    is_file = stream.read(len(_ARROW_FILE_START)) == _ARROW_FILE_START
    stream.seek(0)
    with reading_schema():
        reader = pa.ipc.open_file(stream) if is_file else pa.ipc.open_stream(stream)
    step = _rows_at_a_time(reader.schema, batch_rows)
    stored_batches = map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader
    rows = 0
    for batch in stored_batches:
        batch.validate(full=True)  # Arrow trusts the offsets in a file
        rows += len(batch)
        for start in range(0, len(batch), step):
            yield batch.slice(start, step)
    if not is_file:
        _check_end_of_stream(stream)
    if not rows:
        yield pa.RecordBatch.from_pylist([], reader.schema)


def _check_end_of_stream(stream: Any) -> None:
    """Check that what has just been read is the end marker, and that nothing follows it."""
    stream.seek(max(stream.tell() - len(_ARROW_STREAM_END), 0))
    if stream.read(len(_ARROW_STREAM_END) + 1) != _ARROW_STREAM_END:
        raise pa.ArrowInvalid("it does not end as a stream does")


def _plain_table(what: str, batch: pa.RecordBatch, file: File, plan: Plan, roles: Roles) -> pa.Table:
    """Return a batch with plain labels, with numbers where the plan expects them, and with a row for each value."""
    weeks_by_last_day = plan.time.for_file(file).week_named_by == "last"
    columns = []
    for field, column in zip(batch.schema, batch.columns):
        key = plan.column_key(roles.renamed(field.name))
        if needs_respelling(field):
            by_last_day = weeks_by_last_day and key == "week"
            column = respelt(what, field, column, as_days=key == "date", by_last_day=by_last_day)
        column = made_storable(column)
        if is_text(column.type) and roles.is_number(field.name) and not roles.stacked_under:
            column = sheets.typed_numbers(what, field.name, column, file.decimal or ".")
        columns.append(column)
    table = pa.table(columns, batch.schema.names)
    if roles.stacked_under:
        return sheets.unpivot(what, table, roles, file.decimal)
    return table
