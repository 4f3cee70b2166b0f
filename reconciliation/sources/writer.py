"""Has the settings with which this package writes Parquet."""

from collections.abc import Collection

import pyarrow as pa
import pyarrow.parquet as pq

from reconciliation.sources.parts import LABELS, is_text, pack_schema


def fast_writer(path: object, schema: pa.Schema, labels: set[str], spelt_out: Collection[str] = ()) -> pq.ParquetWriter:
    """Open a writer that takes text as dictionaries, and stores it so except in the columns that are `spelt_out`.

    Forecasts hardly compress, so only whole numbers and the `labels` are compressed. Delta encoding would suit sorted
    keys, but fastparquet misreads it.
    """
    text = [field.name for field in schema if is_text(field.type)]
    integers = [field.name for field in schema if pa.types.is_integer(field.type)]
    with_dictionaries = pa.schema(field.with_type(LABELS) if field.name in text else field for field in schema)
    writer = pq.ParquetWriter(
        path,
        with_dictionaries,
        use_dictionary=[name for name in text if name not in spelt_out],
        compression={name: "zstd" if name in labels or name in integers else "none" for name in schema.names},
        write_statistics=False,
        write_batch_size=2**16,
        max_rows_per_page=2**17,
        store_schema=False,
    )
    # Text is written from dictionaries for speed, and reads back as the type that it was delivered in.
    writer.add_key_value_metadata({"ARROW:schema": pack_schema(schema)})
    return writer
