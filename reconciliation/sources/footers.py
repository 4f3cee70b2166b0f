"""Reads what a Parquet file's footer tells about reading it."""

import base64
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from reconciliation.errors import Refused
from reconciliation.limits import COLUMNS
from reconciliation.sources.parts import is_text, open_parquet
from reconciliation.storage import Entry

_BUFFER_BYTES = 2**16
_WORTH_JUDGING = 2**16  # rows in a row group
_SPELT_OUT_BYTES = 5  # for each row; an index into a dictionary takes fewer


class Footer(NamedTuple):
    """This is as much of a footer as pinning needs."""

    schema: pa.Schema
    row_groups: list[int]  # the number of rows in each
    repeating: set[str]  # the text columns whose labels repeat enough to be read as dictionaries
    instants: set[str]  # timestamps that are UTC, though their type does not say so


def read_footer(table: str, entry: Entry) -> Footer:
    """Read a file's footer, and refuse it if it is damaged or has too many columns."""
    with open_parquet(table, entry, buffer_size=_BUFFER_BYTES) as parquet:
        metadata = parquet.metadata
        schema = parquet.schema_arrow
        if metadata.num_columns > COLUMNS:
            raise Refused(f"{table}: {entry.url} has {metadata.num_columns:,} columns; the limit is {COLUMNS:,}.")
        row_groups = [metadata.row_group(index).num_rows for index in range(metadata.num_row_groups)]
        return Footer(schema, row_groups, _repeating(parquet, schema, row_groups), _instants(metadata, schema))


def columns_of(metadata: pq.FileMetaData) -> list[pq.ColumnSchema]:
    """List a file's columns. `metadata.schema` makes a cycle, which keeps the footer until garbage is collected."""
    return list(pq.ParquetSchema(metadata))


def _repeating(parquet: pq.ParquetFile, schema: pa.Schema, row_groups: list[int]) -> set[str]:
    """Name the text columns that take few bytes a row in the largest row group, or all if that is too small to tell."""
    texts = {column.name for column in schema if is_text(column.type)}
    most_rows = max(row_groups, default=0)
    if not texts or most_rows < _WORTH_JUDGING:
        return texts
    largest = row_groups.index(most_rows)
    # pyarrow ends the process on a chunk's damaged metadata, but raises an error on reading that chunk.
    next(parquet.iter_batches(1, [largest], list(texts), use_threads=False), None)
    row_group = parquet.metadata.row_group(largest)
    repeating = set()
    for position, column in enumerate(columns_of(parquet.metadata)):
        if column.path in texts:
            chunk = row_group.column(position)
            if chunk.total_uncompressed_size <= _SPELT_OUT_BYTES * most_rows:
                repeating.add(chunk.path_in_schema)
    return repeating


def _instants(metadata: pq.FileMetaData, schema: pa.Schema) -> set[str]:
    """Name the INT96 columns that are instants, as Spark's and Hive's are.

    Impala stores the time on the clock there. So does Arrow, unless the schema that it stores beside them has a zone.
    """
    has_timestamps = any(pa.types.is_timestamp(kind) for kind in schema.types)
    if not has_timestamps or (metadata.created_by or "").startswith("impala"):
        return set()
    packed_schema = (metadata.metadata or {}).get(b"ARROW:schema")
    if packed_schema is None:
        zoned = {field.name for field in schema if pa.types.is_timestamp(field.type)}
    else:
        arrow_schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(packed_schema)))
        zoned = {field.name for field in arrow_schema if pa.types.is_timestamp(field.type) and field.type.tz}
    return {column.path for column in columns_of(metadata) if column.physical_type == "INT96"} & zoned
