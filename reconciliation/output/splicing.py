"""A Parquet file made of other files' column chunks, byte for byte, and new columns of floats.

Decoding labels and encoding them again would take most of the time of writing, and pyarrow cannot copy a chunk. It
still writes the schema. The numbers of fields and constants below are those of parquet.thrift.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from reconciliation.compute.arrays import Floats
from reconciliation.output.thrift import I32, STRUCT, TEXT, Value, fields, i32, i64, listing, struct, text
from reconciliation.sources.footers import columns_of

_MAGIC = b"PAR1"
_TYPES = ("BOOLEAN", "INT32", "INT64", "INT96", "FLOAT", "DOUBLE", "BYTE_ARRAY", "FIXED_LEN_BYTE_ARRAY")
_CODECS = {"UNCOMPRESSED": 0, "SNAPPY": 1, "GZIP": 2, "ZSTD": 6}  # those that every reader knows
_ENCODINGS = {
    "PLAIN": 0,
    "PLAIN_DICTIONARY": 2,
    "RLE": 3,
    "BIT_PACKED": 4,
    "DELTA_BINARY_PACKED": 5,
    "DELTA_LENGTH_BYTE_ARRAY": 6,
    "DELTA_BYTE_ARRAY": 7,
    "RLE_DICTIONARY": 8,
    "BYTE_STREAM_SPLIT": 9,
}
# Readers make up for these writers' faults only if they know the writer (PARQUET-246, PARQUET-816).
_FAULTY_WRITERS = re.compile(r"parquet-mr(?! version (?:1\.(?:[89]|\d\d)|[2-9]))")
_PLAIN_INTEGERS = {f"Int(bitWidth={bits}, isSigned=true)" for bits in (32, 64)}  # DuckDB says so, and pyarrow does not
_PAGE_ROWS = 2**17
_MOST_HELD_ROWS = 2**21  # of a row group, whose further columns wait for their turn
_COPIED_AT_ONCE = 2**22  # bytes


class CannotCopy(Exception):
    """A chunk would not mean the same in the new file."""


class _Chunk(NamedTuple):
    coding: bytes  # the fields of its type, encodings, name and codec
    size: int
    unpacked_size: int
    first_data_page: int | None = None  # from the chunk's start, if a dictionary page comes before it


def _row_group_fields(rows: int, row_groups: Sequence[Value]) -> bytes:
    return fields({3: i64(rows), 4: listing(STRUCT, row_groups)}, after=2)


def _storage(column: pq.ColumnSchema) -> tuple[object, ...]:
    levels = column.max_definition_level, column.max_repetition_level
    meaning = "None" if str(column.logical_type) in _PLAIN_INTEGERS else str(column.logical_type)
    return column.physical_type, max(column.length, 0), meaning, levels, column.path == column.name


class Splicer:
    """The schema's column at `place` takes the first row of the `values`, and its last `further` columns the rest."""

    def __init__(
        self, write: Callable[[Any], object], schema: pa.Schema, place: int, values: Iterable[Floats], further: int = 0
    ) -> None:
        if any(pa.types.is_nested(kind) for kind in schema.types):
            raise CannotCopy
        pq.write_metadata(schema, empty := pa.BufferOutputStream())
        self._empty_file = empty.getvalue()
        self._columns = columns_of(pq.read_metadata(self._empty_file))
        self._place, self._further = place, range(len(schema) - further, len(schema))
        self._copied = [other for other in range(len(schema) - further) if other != place]
        self._storage = [_storage(self._columns[other]) for other in self._copied]
        self._write, self._values, self._left_over = write, map(np.atleast_2d, values), np.zeros((1, 0))
        self._row_groups: list[Value] = []
        self._codings: dict[tuple[object, ...], bytes] = {}
        self._rows = self._position = 0
        self._append(_MAGIC)

    def add(self, stream: pa.NativeFile, row_groups: list[int], names: list[str]) -> None:
        """Copy the named columns of a file's row groups. They stand for the schema's other columns, in order."""
        footer = pq.read_metadata(stream)
        columns = columns_of(footer)
        by_name = {column.path: own for own, column in enumerate(columns)}
        sources = [by_name[name] for name in names if name in by_name]
        if [_storage(columns[own]) for own in sources] != self._storage or _FAULTY_WRITERS.match(footer.created_by):
            raise CannotCopy
        for row_group in (one for one in map(footer.row_group, row_groups) if one.num_rows):
            start, rows = self._position, row_group.num_rows
            self._await_values()  # that reads the chunks: pyarrow would end the process on their damaged metadata
            found = [self._locate(place, row_group.column(own)) for place, own in zip(self._copied, sources)]
            if self._further and rows > _MOST_HELD_ROWS:
                raise CannotCopy
            pages = list(self._pages(rows)) if self._further else self._pages(rows)
            chunks = [
                *self._copy(stream, found[: self._place]),
                self._append_values(self._place, (page[0] for page in pages)),
                *self._copy(stream, found[self._place :]),
                *(
                    self._append_values(place, (page[at] for page in pages))
                    for at, place in enumerate(self._further, 1)
                ),
            ]
            self._row_groups.append(_row_group(start, rows, chunks))
            self._rows += rows

    def finish(self) -> None:
        if self._left_over.size or next(self._values, None) is not None:
            raise ValueError("There are more values than rows.")
        empty = self._empty_file.to_pybytes()
        footer = empty[-8 - int.from_bytes(empty[-8:-4], "little") : -8]
        # Only the schema, which comes before these fields, can hold bytes of a user's choosing.
        before, _, after = footer.rpartition(_row_group_fields(0, []))
        footer = before + _row_group_fields(self._rows, self._row_groups) + after
        self._append(footer + len(footer).to_bytes(4, "little") + _MAGIC)

    def _append(self, data: Any) -> None:
        self._write(data)
        self._position += len(data)

    def _coding(self, place: int, encodings: tuple[str, ...], codec: str) -> bytes:
        if (key := (place, encodings, codec)) not in self._codings:
            if codec not in _CODECS or not _ENCODINGS.keys() >= set(encodings):
                raise CannotCopy
            column = self._columns[place]
            self._codings[key] = fields(
                {
                    1: i32(_TYPES.index(column.physical_type)),
                    2: listing(I32, [i32(_ENCODINGS[name]) for name in encodings]),
                    3: listing(TEXT, [text(column.name)]),
                    4: i32(_CODECS[codec]),
                }
            )
        return self._codings[key]

    def _locate(self, place: int, chunk: pq.ColumnChunkMetaData) -> tuple[int, _Chunk]:
        """Some writers leave out the dictionary page's offset, or make it 0. The chunk then starts at its data."""
        data, dictionary = chunk.data_page_offset, chunk.dictionary_page_offset or 0
        start = dictionary if 0 < dictionary < data else data
        sizes = chunk.total_compressed_size, chunk.total_uncompressed_size
        if min(start, *sizes) < 0:
            raise CannotCopy
        return start, _Chunk(self._coding(place, chunk.encodings, chunk.compression), *sizes, data - start or None)

    def _copy(self, stream: pa.NativeFile, found: list[tuple[int, _Chunk]]) -> list[_Chunk]:
        """Neighbouring chunks are read together, since each read from S3 is a request."""
        joined: list[tuple[int, int]] = []
        for start, chunk in found:
            joined.append((joined.pop()[0] if joined and joined[-1][1] == start else start, start + chunk.size))
        for start, end in joined:
            stream.seek(start)
            for at in range(start, end, _COPIED_AT_ONCE):
                if len(data := stream.read_buffer(size := min(_COPIED_AT_ONCE, end - at))) < size:
                    raise CannotCopy
                self._append(data)
        return [chunk for _, chunk in found]

    def _await_values(self) -> None:
        if not self._left_over.size:
            if (more := next(self._values, None)) is None:
                raise ValueError("There are fewer values than rows.")
            self._left_over = more

    def _pages(self, rows: int) -> Iterator[Floats]:
        while rows:
            self._await_values()
            size = min(rows, _PAGE_ROWS, self._left_over.shape[1])
            yield self._left_over[:, :size]
            self._left_over, rows = self._left_over[:, size:], rows - size

    def _append_values(self, place: int, pages: Iterable[Floats]) -> _Chunk:
        """A plain page of a column without nulls is a header and the array's own bytes."""
        start, plain, levels = self._position, i32(_ENCODINGS["PLAIN"]), i32(_ENCODINGS["RLE"])
        for page in pages:
            details = struct({1: i32(len(page)), 2: plain, 3: levels, 4: levels})
            self._append(struct({1: i32(0), 2: i32(page.nbytes), 3: i32(page.nbytes), 5: details})[1])
            self._append(page.view(np.uint8).data)
        size = self._position - start
        return _Chunk(self._coding(place, ("PLAIN",), "UNCOMPRESSED"), size, size)


def _row_group(start: int, rows: int, chunks: list[_Chunk]) -> Value:
    columns, position, count = [], start, i64(rows)
    for chunk in chunks:
        places = {9: i64(position + (chunk.first_data_page or 0))}
        if chunk.first_data_page:
            places[11] = i64(position)
        rest = fields({5: count, 6: i64(chunk.unpacked_size), 7: i64(chunk.size), **places}, after=4)
        columns.append(struct({2: i64(0), 3: (STRUCT, chunk.coding + rest + b"\0")}))
        position += chunk.size
    unpacked_size = sum(chunk.unpacked_size for chunk in chunks)
    return struct(
        {1: listing(STRUCT, columns), 2: i64(unpacked_size), 3: count, 5: i64(start), 6: i64(position - start)}
    )
