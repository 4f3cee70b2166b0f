"""What a Parquet file's footer tells about reading it."""

import base64
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from reconciliation import limits
from reconciliation.errors import Refused
from reconciliation.storage import Entry
from reconciliation.tables.source import is_text, open_parquet

_WORTH_JUDGING = 2**16  # rows in a row group
_SPELT_OUT_BYTES = 5  # for each row; an index into a dictionary takes fewer


class Footer(NamedTuple):
    schema: pa.Schema
    row_groups: list[int]
    repeating: set[str]  # the text columns that can be read as dictionaries, and whose labels repeat enough for it
    instants: set[str]  # timestamps that are UTC, though their type does not say so


def read_footer(table: str, entry: Entry) -> Footer:
    with open_parquet(table, entry) as parquet:
        footer, schema = parquet.metadata, parquet.schema_arrow
        if footer.num_columns > limits.COLUMNS:
            raise Refused(f"{table}: {entry.url} has {footer.num_columns:,} columns; the limit is {limits.COLUMNS:,}.")
        row_groups = [footer.row_group(index) for index in range(footer.num_row_groups)]
        rows = [row_group.num_rows for row_group in row_groups]
        return Footer(schema, rows, _repeating(footer, schema, row_groups), _instants(footer, schema))


def _repeating(footer: pq.FileMetaData, schema: pa.Schema, row_groups: list[pq.RowGroupMetaData]) -> set[str]:
    """Arrow cannot read delta-encoded text as a dictionary."""
    texts = {column.name for column in schema if is_text(column.type)}
    places = {column.path: place for place, column in enumerate(footer.schema) if column.path in texts}
    largest = max(row_groups, key=lambda row_group: row_group.num_rows, default=None)
    for name, place in places.items():
        is_delta = any(code.startswith("DELTA") for group in row_groups for code in group.column(place).encodings)
        rows, size = (largest.num_rows, largest.column(place).total_uncompressed_size) if largest else (0, 0)
        if is_delta or (rows >= _WORTH_JUDGING and size > _SPELT_OUT_BYTES * rows):
            texts.remove(name)
    return texts


def _instants(footer: pq.FileMetaData, schema: pa.Schema) -> set[str]:
    """Spark and Hive store an instant as INT96. Impala and Arrow store the time on the clock there."""
    if not any(map(pa.types.is_timestamp, schema.types)) or (footer.created_by or "").startswith("impala"):
        return set()
    stored = (footer.metadata or {}).get(b"ARROW:schema")
    if stored is not None:
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(stored)))
    zoned = {field.name for field in schema if pa.types.is_timestamp(field.type) and (field.type.tz or not stored)}
    return {column.path for column in footer.schema if column.physical_type == "INT96"} & zoned
