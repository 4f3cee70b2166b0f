"""Writes a Parquet file from other files' column chunks, byte for byte, and new columns of floats.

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
from reconciliation.limits import DEFAULT_LIMITS, Limits
from reconciliation.output.thrift import I32, STOP, STRUCT, TEXT, Value, fields, i32, i64, listing, struct, text
from reconciliation.sources.footers import columns_of

_MAGIC = b"PAR1"
_LENGTH_BYTES = 4  # a file ends with its footer, the footer's length, and the magic
_DATA_PAGE = 0
_TYPES = ("BOOLEAN", "INT32", "INT64", "INT96", "FLOAT", "DOUBLE", "BYTE_ARRAY", "FIXED_LEN_BYTE_ARRAY")
_CODECS = {"UNCOMPRESSED": 0, "SNAPPY": 1, "GZIP": 2, "ZSTD": 6}  # those that every reader knows
_ENCODINGS = {"PLAIN": 0, "PLAIN_DICTIONARY": 2, "RLE": 3, "BIT_PACKED": 4, "RLE_DICTIONARY": 8}  # likewise
# Readers make up for these writers' faults only if they know the writer (PARQUET-246, PARQUET-816).
_FAULTY_WRITERS = re.compile(r"parquet-mr(?! version (?:1\.(?:[89]|\d\d)|[2-9]))")
_PLAIN_INTEGERS = {f"Int(bitWidth={bits}, isSigned=true)" for bits in (32, 64)}  # DuckDB says so, and pyarrow does not
_COPIED_BYTES = 2**22  # at a time

NewColumns = Sequence[Floats] | Floats  # equally long 1-D arrays: the value, and then each further column


class CannotCopy(Exception):
    """A chunk would not mean the same in the new file."""


class _Chunk(NamedTuple):
    """A column chunk has this in the footer, apart from where it lies."""

    coding: bytes  # the fields of its type, encodings, name and codec
    size: int
    unpacked_size: int
    dictionary_size: int = 0  # of the page that comes before its data, if its writer told of one


class _InputChunk(NamedTuple):
    start: int  # in the file that it is copied from
    chunk: _Chunk


class _Storage(NamedTuple):
    """Two columns must agree on all of this for a chunk of one to serve as a chunk of the other."""

    physical_type: str
    length: int
    logical_type: str
    definition_level: int
    repetition_level: int
    is_top_level: bool


def _storage_of(column: pq.ColumnSchema) -> _Storage:
    logical_type = str(column.logical_type)
    return _Storage(
        physical_type=column.physical_type,
        length=max(column.length, 0),
        logical_type="None" if logical_type in _PLAIN_INTEGERS else logical_type,
        definition_level=column.max_definition_level,
        repetition_level=column.max_repetition_level,
        is_top_level=column.path == column.name,
    )


class _Pages:
    """Cuts the new columns, which come in batches of any length, into pages that end where row groups do."""

    def __init__(self, batches: Iterable[NewColumns], page_rows: int) -> None:
        self._batches = iter(batches)
        self._page_rows = page_rows
        self._batch: NewColumns = ()
        self._next_row = 0
        self._batch_rows = 0

    def load(self) -> None:
        """Take the next batch, if the last one is used up."""
        if self._next_row < self._batch_rows:
            return
        batch = next(self._batches, None)
        if batch is None:
            raise ValueError("There are fewer values than rows.")
        self._batch = batch
        self._next_row = 0
        self._batch_rows = len(batch[0])

    def take(self, rows: int) -> Iterator[list[Floats]]:
        """Yield the pages of the next `rows` rows, each with a slice of every new column."""
        while rows:
            self.load()
            start = self._next_row
            size = min(rows, self._page_rows, self._batch_rows - start)
            self._next_row += size
            rows -= size
            yield [column[start : start + size] for column in self._batch]

    def check_used_up(self) -> None:
        if self._next_row < self._batch_rows or next(self._batches, None) is not None:
            raise ValueError("There are more values than rows.")


class Splicer:
    """Writes one file: call `add` for each input file, and then `finish`.

    Each item of `values` has the new columns for some rows. The first goes to the schema's column at `place`, and the
    rest to its last `further` columns. With five columns, `place=1` and `further=2`, columns 0 and 2 are copied.
    """

    def __init__(
        self,
        write: Callable[[Any], object],
        schema: pa.Schema,
        place: int,
        values: Iterable[NewColumns],
        further: int = 0,
        limits: Limits = DEFAULT_LIMITS,
    ) -> None:
        if any(pa.types.is_nested(kind) for kind in schema.types):
            raise CannotCopy
        self._write = write
        self._pages = _Pages(values, limits.page_rows)
        self._buffered_rows = limits.buffered_rows

        sink = pa.BufferOutputStream()
        pq.write_metadata(schema, sink)
        self._empty_file = sink.getvalue()
        self._columns = columns_of(pq.read_metadata(self._empty_file))

        first_further = len(schema) - further
        self._value_place = place
        self._further_places = range(first_further, len(schema))
        self._copied_places = [other for other in range(first_further) if other != place]
        self._copied_storage = [_storage_of(self._columns[other]) for other in self._copied_places]

        self._codings: dict[tuple[int, tuple[str, ...], str], bytes] = {}
        self._row_groups: list[Value] = []
        self._rows = 0
        self._position = 0
        self._append(_MAGIC)

    def add(self, stream: pa.NativeFile, row_groups: list[int], names: list[str]) -> None:
        """Copy the named columns of a file's row groups. They stand for the schema's other columns, in order."""
        footer = pq.read_metadata(stream)
        columns = columns_of(footer)
        place_by_name = {column.path: place for place, column in enumerate(columns)}
        input_places = [place_by_name[name] for name in names if name in place_by_name]
        input_storage = [_storage_of(columns[place]) for place in input_places]
        if input_storage != self._copied_storage or _FAULTY_WRITERS.match(footer.created_by):
            raise CannotCopy
        for number in row_groups:
            row_group = footer.row_group(number)
            if row_group.num_rows:
                self._add_row_group(stream, row_group, input_places)

    def finish(self) -> None:
        """Write the footer, which is that of pyarrow's empty file with the row groups put in."""
        self._pages.check_used_up()
        ending = self._empty_file.to_pybytes().removesuffix(_MAGIC)
        footer_length = int.from_bytes(ending[-_LENGTH_BYTES:], "little")
        empty_footer = ending[:-_LENGTH_BYTES][-footer_length:]
        # Only the schema, which comes before these fields, can hold bytes of a user's choosing.
        before, _, after = empty_footer.rpartition(_row_group_fields(0, []))
        footer = before + _row_group_fields(self._rows, self._row_groups) + after
        self._append(footer + len(footer).to_bytes(_LENGTH_BYTES, "little") + _MAGIC)

    def _add_row_group(self, stream: pa.NativeFile, row_group: pq.RowGroupMetaData, input_places: list[int]) -> None:
        start = self._position
        rows = row_group.num_rows
        self._pages.load()  # that reads the chunks: pyarrow would end the process on their damaged metadata
        inputs = [
            self._locate(place, row_group.column(input_place))
            for place, input_place in zip(self._copied_places, input_places)
        ]

        pages: Iterable[list[Floats]] = self._pages.take(rows)
        if self._further_places:
            # A chunk is written in one piece, so the further columns wait in memory for their turn.
            if rows > self._buffered_rows:
                raise CannotCopy
            pages = list(pages)

        chunks = self._copy(stream, inputs[: self._value_place])
        chunks.append(self._append_floats(self._value_place, (page[0] for page in pages)))
        chunks += self._copy(stream, inputs[self._value_place :])
        for new_column, place in enumerate(self._further_places, 1):
            chunks.append(self._append_floats(place, [page[new_column] for page in pages]))
        self._row_groups.append(_row_group(start, rows, chunks))
        self._rows += rows

    def _append(self, data: Any) -> None:
        self._write(data)
        self._position += len(data)

    def _coding(self, place: int, encodings: tuple[str, ...], codec: str) -> bytes:
        """Encode the first four fields of a ColumnMetaData, which most row groups share."""
        key = (place, encodings, codec)
        if key not in self._codings:
            if codec not in _CODECS or any(name not in _ENCODINGS for name in encodings):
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

    def _locate(self, place: int, metadata: pq.ColumnChunkMetaData) -> _InputChunk:
        """Find a chunk in its file, and describe it as the new file's column at `place`."""
        data_start = metadata.data_page_offset
        # Some writers leave out the dictionary page's offset, or make it 0. The chunk then starts at its data.
        dictionary_start = metadata.dictionary_page_offset or 0
        start = dictionary_start if 0 < dictionary_start < data_start else data_start
        size = metadata.total_compressed_size
        unpacked_size = metadata.total_uncompressed_size
        if min(start, size, unpacked_size) < 0:
            raise CannotCopy
        coding = self._coding(place, metadata.encodings, metadata.compression)
        return _InputChunk(start, _Chunk(coding, size, unpacked_size, dictionary_size=data_start - start))

    def _copy(self, stream: pa.NativeFile, inputs: list[_InputChunk]) -> list[_Chunk]:
        """Append the bytes of some chunks, and return their descriptions."""
        for byte_range in _joined_ranges(inputs):
            stream.seek(byte_range.start)
            for position in range(byte_range.start, byte_range.stop, _COPIED_BYTES):
                size = min(_COPIED_BYTES, byte_range.stop - position)
                data = stream.read_buffer(size)
                if len(data) < size:
                    raise CannotCopy
                self._append(data)
        return [chunk for _, chunk in inputs]

    def _append_floats(self, place: int, pages: Iterable[Floats]) -> _Chunk:
        """Append a new chunk. A plain page of a column without nulls is a header and the array's own bytes."""
        start = self._position
        value_encoding = i32(_ENCODINGS["PLAIN"])
        level_encoding = i32(_ENCODINGS["RLE"])
        for page in pages:
            data_header = struct({1: i32(len(page)), 2: value_encoding, 3: level_encoding, 4: level_encoding})
            _, page_header = struct({1: i32(_DATA_PAGE), 2: i32(page.nbytes), 3: i32(page.nbytes), 5: data_header})
            self._append(page_header)
            self._append(page.view(np.uint8).data)
        size = self._position - start
        return _Chunk(self._coding(place, ("PLAIN",), "UNCOMPRESSED"), size, size)


def _joined_ranges(inputs: list[_InputChunk]) -> list[range]:
    """Return the bytes that some chunks take. Neighbours are joined, since each read from S3 is a request."""
    ranges: list[range] = []
    for start, chunk in inputs:
        end = start + chunk.size
        if ranges and ranges[-1].stop == start:
            ranges[-1] = range(ranges[-1].start, end)
        else:
            ranges.append(range(start, end))
    return ranges


def _row_group_fields(rows: int, row_groups: Sequence[Value]) -> bytes:
    """Encode the two fields of a FileMetaData that follow its schema."""
    return fields({3: i64(rows), 4: listing(STRUCT, row_groups)}, after=2)


def _row_group(start: int, rows: int, chunks: list[_Chunk]) -> Value:
    """Encode a RowGroup whose chunks lie one after another from `start` on."""
    row_count = i64(rows)
    columns = []
    position = start
    for chunk in chunks:
        data_start = position + chunk.dictionary_size
        extent = {5: row_count, 6: i64(chunk.unpacked_size), 7: i64(chunk.size), 9: i64(data_start)}
        if chunk.dictionary_size:
            extent[11] = i64(position)
        metadata = (STRUCT, chunk.coding + fields(extent, after=4) + STOP)
        columns.append(struct({2: i64(0), 3: metadata}))
        position += chunk.size
    unpacked_size = sum(chunk.unpacked_size for chunk in chunks)
    size = position - start
    return struct({1: listing(STRUCT, columns), 2: i64(unpacked_size), 3: row_count, 5: i64(start), 6: i64(size)})
