"""pyarrow on two threads, writing the files back with one more float64 column: rewrite.py SNAPSHOT OUT"""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

snapshot, out = map(Path, sys.argv[1:])


def rewrite(path):
    schema = pq.read_schema(path)
    text = [field.name for field in schema if pa.types.is_string(field.type)]
    labels = [name for name in schema.names if name != "units"]
    settings = {
        "use_dictionary": text,
        "column_encoding": {name: "DELTA_BINARY_PACKED" for name in labels if name == "sku"},
        "compression": {**dict.fromkeys(labels, "zstd"), "units": "none", "more": "none"},
        "write_statistics": False,
        "write_batch_size": 2**16,
        "max_rows_per_page": 2**17,
    }
    source, writer = pq.ParquetFile(path, read_dictionary=text), None
    for number in range(source.num_row_groups):
        table = source.read_row_group(number, use_threads=False)
        table = table.append_column(pa.field("more", pa.float64(), nullable=False), table["units"].cast(pa.float64()))
        writer = writer or pq.ParquetWriter(out / f"{path.parent.name}-{path.name}", table.schema, **settings)
        writer.write_table(table)
    writer.close()


out.mkdir(parents=True)
with ThreadPoolExecutor(2) as pool:
    list(pool.map(rewrite, sorted(snapshot.glob("*/*.parquet"), key=lambda path: -path.stat().st_size)))
