"""What a Parquet file's footer tells about reading it."""

import base64
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from reconciliation import limits
from reconciliation.errors import Refused
from reconciliation.sources.parts import is_text, open_parquet
from reconciliation.storage import Entry

_WORTH_JUDGING = 2**16  # rows in a row group
_SPELT_OUT_BYTES = 5  # for each row; an index into a dictionary takes fewer


class Footer(NamedTuple):
    schema: pa.Schema
    row_groups: list[int]
    repeating: set[str]  # the text columns whose labels repeat enough to be read as dictionaries
    instants: set[str]  # timestamps that are UTC, though their type does not say so


def read_footer(table: str, entry: Entry) -> Footer:
    with open_parquet(table, entry, buffer_size=2**16) as parquet:
        footer, schema = parquet.metadata, parquet.schema_arrow
        if footer.num_columns > limits.COLUMNS:
            raise Refused(f"{table}: {entry.url} has {footer.num_columns:,} columns; the limit is {limits.COLUMNS:,}.")
        rows = [footer.row_group(index).num_rows for index in range(footer.num_row_groups)]
        return Footer(schema, rows, _repeating(parquet, schema, rows), _instants(footer, schema))


def columns_of(footer: pq.FileMetaData) -> list[pq.ColumnSchema]:
    """`footer.schema` would make a cycle, which keeps the whole footer in memory until garbage is collected."""
    return list(pq.ParquetSchema(footer))


def _repeating(parquet: pq.ParquetFile, schema: pa.Schema, rows: list[int]) -> set[str]:
    texts = {column.name for column in schema if is_text(column.type)}
    if not texts or (most := max(rows, default=0)) < _WORTH_JUDGING:
        return texts
    # pyarrow ends the process on a chunk's damaged metadata, but raises an error on reading that chunk.
    next(parquet.iter_batches(1, [rows.index(most)], list(texts), use_threads=False), None)
    row_group = parquet.metadata.row_group(rows.index(most))
    columns = columns_of(parquet.metadata)
    chunks = (row_group.column(place) for place, column in enumerate(columns) if column.path in texts)
    return {chunk.path_in_schema for chunk in chunks if chunk.total_uncompressed_size <= _SPELT_OUT_BYTES * most}


def _instants(footer: pq.FileMetaData, schema: pa.Schema) -> set[str]:
    """Spark and Hive store an instant as INT96. Impala and Arrow store the time on the clock there."""
    if not any(map(pa.types.is_timestamp, schema.types)) or (footer.created_by or "").startswith("impala"):
        return set()
    stored = (footer.metadata or {}).get(b"ARROW:schema")
    if stored is not None:
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(stored)))
    zoned = {field.name for field in schema if pa.types.is_timestamp(field.type) and (field.type.tz or not stored)}
    return {column.path for column in columns_of(footer) if column.physical_type == "INT96"} & zoned
