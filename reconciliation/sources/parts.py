"""Defines a pinned table: its Parquet files, cut into parts that a pass reads in batches."""

import base64
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import BaseModel

from reconciliation.compute.arrays.hashing import hash_text
from reconciliation.compute.arrays.keys import Coded, as_text, encode
from reconciliation.errors import Refused
from reconciliation.limits import DEFAULT_LIMITS
from reconciliation.sources.delivered import Delivered
from reconciliation.sources.filters import Matched, RowFilter
from reconciliation.sources.unpacking import is_storage_fault
from reconciliation.storage import Entry, locate

_FEWEST_PARTS = 4  # of a table that has a batch for each
_MOST_PARTS = 1000  # past this, parts grow instead
_HUGE_ROW_GROUP = 2**22  # rows; a larger one is not read whole, but through a buffer
_BUFFER_BYTES = 2**22
_READ_WHOLE_BYTES = 2**18  # one read of such a file is quicker than one for each column
_MOST_LOADED_ROWS = 2**23
_TINY_ROWS = 10_000
_FIRST_LOOK = 1024  # labels, among which one that repeats mostly shows
INT96_UNIT = "us"  # nanoseconds end in 2262, and Spark users write 9999-12-31 for "never"
LABELS = pa.dictionary(pa.int32(), pa.string())

Batch = dict[str, pa.Array]


class DataFile(BaseModel):
    """This is one Parquet file of a pinned table, with all that its footer told."""

    entry: Entry
    row_groups: list[int]  # the number of rows in each
    names: dict[str, str]  # the file's own name for each column key
    dictionaries: list[str] = []  # the keys of text columns that are read as such; others seldom repeat a label
    partition: dict[str, str] = {}  # the label of each key that it has no column for
    is_own: bool = False  # whether this package wrote it, as it did a part of a release


class Piece(NamedTuple):
    """A piece is those row groups of one file that belong to a part."""

    file: DataFile
    row_groups: list[int]  # by their numbers


@dataclass(frozen=True, eq=False)
class Part:
    """A part is some consecutive rows of one table, with all that a worker needs to read them."""

    table: str
    number: int
    pieces: list[Piece]
    types: dict[str, pa.DataType]
    filter: RowFilter
    batch_rows: int
    loaded_batches: Sequence[Batch] = ()

    @property
    def rows(self) -> int:
        """Count the rows, before any are filtered out."""
        rows = 0
        for file, row_groups in self.pieces:
            rows += sum(file.row_groups[number] for number in row_groups)
        return rows

    @property
    def spelt_out(self) -> set[str]:
        """Return the keys of the text columns that a dictionary would not shorten."""
        file = self.pieces[0].file
        return {key for key in file.names if is_text(self.types[key]) and key not in file.dictionaries}

    def with_loaded(self, keys: Sequence[str]) -> "Part":
        """Return the same part, with some columns read once and for all unless it is huge."""
        if self.rows > _MOST_LOADED_ROWS:
            return self
        return replace(self, loaded_batches=list(self.batches(keys)))

    def batches(self, keys: Sequence[str], matched: Matched | None = None) -> Iterator[Batch]:
        """Yield the rows with at least these columns, text as dictionaries. The cuts never depend on the columns.

        `matched` gathers each column and label of the filter that some row has.
        """
        if self.loaded_batches and self.loaded_batches[0].keys() >= set(keys):
            yield from self.loaded_batches
            return
        wanted = list(dict.fromkeys([*keys, *self.filter.columns]))
        for batch in self._full_batches(wanted):
            if self.filter:
                batch = self._filtered(batch, matched)
            if length(batch):
                yield batch

    def _full_batches(self, keys: list[str]) -> Iterator[Batch]:
        """Yield all the rows, with small row groups joined until they make half a batch."""
        waiting: list[Batch] = []
        waiting_rows = 0
        for file, row_groups in self.pieces:
            for batch in self._read(file, row_groups, keys):
                waiting.append(batch)
                waiting_rows += length(batch)
                if waiting_rows >= self.batch_rows // 2:
                    yield joined_batches(waiting)
                    waiting = []
                    waiting_rows = 0
        if waiting:
            yield joined_batches(waiting)

    def _read(self, file: DataFile, row_groups: list[int], keys: list[str]) -> Iterator[Batch]:
        """Yield the batches of one piece.

        Arrow cannot read delta-encoded text as a dictionary, and a writer can turn to it at any page. The piece is then
        read again without dictionaries, and goes on from the batch that failed.
        """
        dictionaries = [key for key in keys if key in file.dictionaries]
        batches_read = 0
        try:
            for batch in self._decoded(file, row_groups, keys, dictionaries):
                batches_read += 1
                yield batch
        except Refused as refusal:
            if "DictAccumulator" not in str(refusal.__cause__):
                raise
            yield from islice(self._decoded(file, row_groups, keys, dictionaries=[]), batches_read, None)

    def _decoded(
        self, file: DataFile, row_groups: list[int], keys: list[str], dictionaries: list[str]
    ) -> Iterator[Batch]:
        names = [file.names[key] for key in keys if key in file.names]
        is_huge = max(file.row_groups) > _HUGE_ROW_GROUP
        is_remote = file.entry.url.startswith("s3://")
        with open_parquet(
            self.table,
            file.entry,
            dictionaries=[file.names[key] for key in dictionaries],
            pre_buffer=is_remote and not is_huge,
            buffer_size=_BUFFER_BYTES if is_huge else 0,
            is_own=file.is_own,
        ) as parquet:
            for number in row_groups:
                stated_rows = file.row_groups[number]
                rows = 0
                for stored in parquet.iter_batches(self._even_size(stated_rows), [number], names, use_threads=False):
                    rows += stored.num_rows
                    yield {key: self._column(file, stored, key) for key in keys}
                check_rows(rows, stated_rows)

    def _even_size(self, rows: int) -> int:
        """Return the size that cuts a row group into equal batches: 300,000 rows make two of 150,000.

        That leaves no short batch, whose dictionaries would have to be merged with the next one's.
        """
        if not rows:
            return self.batch_rows
        batches = math.ceil(rows / self.batch_rows)
        return math.ceil(rows / batches)

    def _column(self, file: DataFile, stored: pa.RecordBatch, key: str) -> pa.Array:
        """Return a column in the table's type: from the file, from its partition, or else as nulls."""
        kind = self.types[key]
        if key in file.names:
            column = _conformed(stored.column(file.names[key]), kind)
            if isinstance(column, pa.DictionaryArray):
                column.dictionary.validate(full=True)  # Arrow does not check that Parquet's text is UTF-8
            return column
        if key in file.partition:
            label = _conformed(pa.array([file.partition[key]]), kind)
            return label.take(np.zeros(stored.num_rows, np.int32))
        return _conformed(pa.nulls(stored.num_rows), kind)

    def _filtered(self, batch: Batch, matched: Matched | None) -> Batch:
        columns = {key: labelled(batch[key]) for key in self.filter.columns}
        is_kept = self.filter.kept_rows(columns, length(batch), matched)
        if is_kept.all():
            return batch
        return {key: column.filter(is_kept) for key, column in batch.items()}


class PinnedTable(BaseModel):
    """A pinned table is fixed versions of some Parquet files, with one schema. A run stores it between its stages."""

    name: str
    names: dict[str, str]  # the output's name for each column key, in input order
    packed_schema: str
    files: list[DataFile]
    filter: RowFilter = RowFilter()
    delivered: list[Delivered] = []
    formats: list[str] = []  # of the delivered files
    ignored: list[str] = []  # the keys of its columns under `ignore`
    comments: list[str] = []  # the keys of columns of free text, which are carried along as if ignored
    notes: list[str] = []
    # Every stage cuts the table by the sizes that it was pinned with, and so gets the same parts and batches.
    batch_rows: int = DEFAULT_LIMITS.batch_rows
    part_rows: int = DEFAULT_LIMITS.part_rows
    _loaded_parts: list[Part] = []

    @cached_property
    def columns(self) -> pa.Schema:
        """Return the schema, in which each column is named by its key."""
        return pa.ipc.read_schema(pa.py_buffer(base64.b64decode(self.packed_schema)))

    @cached_property
    def types(self) -> dict[str, pa.DataType]:
        return dict(zip(self.columns.names, self.columns.types))

    @property
    def rows(self) -> int:
        """Count the rows, before any are filtered out."""
        return sum(sum(file.row_groups) for file in self.files)

    def with_filter(self, row_filter: RowFilter) -> "PinnedTable":
        copy = self.model_copy(update={"filter": row_filter})
        copy._loaded_parts = []
        return copy

    def unfiltered(self) -> "PinnedTable":
        return self.with_filter(RowFilter())

    def loaded_if_tiny(self) -> "PinnedTable":
        """Return a copy for many passes, with its rows in memory if opening its files costs more than reading them."""
        copy = self.model_copy()
        copy._loaded_parts = []
        if self.rows <= _TINY_ROWS:
            copy._loaded_parts = [part.with_loaded(list(self.types)) for part in self.parts()]
        return copy

    def parts(self, by_file: bool = False) -> list[Part]:
        """Cut the table into parts. With `by_file`, each file is one, as a release's tables were written."""
        if self._loaded_parts:
            return self._loaded_parts
        pieces_by_part = self._cut_by_file() if by_file else self._cut_by_size()
        return [
            Part(self.name, number, pieces, self.types, self.filter, self.batch_rows)
            for number, pieces in enumerate(pieces_by_part)
        ]

    def _cut_by_file(self) -> list[list[Piece]]:
        return [[Piece(file, list(range(len(file.row_groups))))] for file in self.files]

    def _cut_by_size(self) -> list[list[Piece]]:
        """Give each part whole row groups, until it has its share of the rows."""
        table_rows = self.rows
        share = max(table_rows // _FEWEST_PARTS, self.batch_rows)
        share = min(share, self.part_rows)
        share = max(share, table_rows // _MOST_PARTS)

        pieces: list[Piece] = []
        pieces_by_part = [pieces]
        rows_in_part = 0
        for file in self.files:
            for number, rows in enumerate(file.row_groups):
                if not rows:
                    continue
                if rows_in_part >= share:
                    pieces = []
                    pieces_by_part.append(pieces)
                    rows_in_part = 0
                if not pieces or pieces[-1].file is not file:
                    pieces.append(Piece(file, []))
                pieces[-1].row_groups.append(number)
                rows_in_part += rows
        return pieces_by_part


def pack_schema(schema: pa.Schema) -> str:
    """Return a schema as text, as JSON and a Parquet footer can hold it."""
    return base64.b64encode(schema.serialize()).decode()


@contextmanager
def open_parquet(
    table: str,
    entry: Entry,
    dictionaries: Sequence[str] = (),
    pre_buffer: bool = False,
    buffer_size: int = 0,
    is_own: bool = False,
) -> Iterator[pq.ParquetFile]:
    """Open a table's Parquet file, and refuse any damage. The columns named in `dictionaries` are read as such."""
    with open_bytes(table, entry, is_own) as stream:
        with reading_schema():
            parquet = pq.ParquetFile(
                stream,
                read_dictionary=dictionaries,
                pre_buffer=pre_buffer,
                buffer_size=buffer_size,
                page_checksum_verification=True,
                coerce_int96_timestamp_unit=INT96_UNIT,
            )
        yield parquet


@contextmanager
def reading_schema() -> Iterator[None]:
    """Raise damage to a schema as Arrow's error. Once imported, pandas parses its types there, and raises others."""
    try:
        yield
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        if isinstance(error, Refused | pa.ArrowException):
            raise
        raise pa.ArrowInvalid(f"the type of a column is damaged: {error}") from error


@contextmanager
def open_bytes(table: str, entry: Entry, is_own: bool = False) -> Iterator[pa.NativeFile]:
    """Open a Parquet file as a stream, and refuse it if Arrow finds it damaged while it is open."""
    try:
        location = locate(entry.url)
        open_file = location.open_own if is_own else location.open
        with open_file(entry) as stream:
            if entry.size <= _READ_WHOLE_BYTES:
                yield pa.BufferReader(stream.read_buffer())
            else:
                yield stream
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        if is_storage_fault(error):
            raise
        raise Refused(
            f"{table}: {entry.url} is not a whole, readable Parquet file ({error}). "
            "Deliver it again, or move it out of the table's folder."
        ) from error


def check_rows(read: int, stated: int) -> None:
    """Raise Arrow's error if rows are missing, since it skips a page whose header is damaged without a word."""
    if read != stated:
        raise pa.ArrowInvalid(f"{read:,} rows can be read where it states {stated:,}")


def length(batch: Batch) -> int:
    """Count a batch's rows."""
    return len(next(iter(batch.values())))


def joined_batches(batches: list[Batch]) -> Batch:
    """Put batches with the same columns end to end."""
    if len(batches) == 1:
        return batches[0]
    joined = {}
    for key in batches[0]:
        joined[key] = pa.chunked_array([batch[key] for batch in batches]).combine_chunks()
    return joined


def is_text(kind: pa.DataType) -> bool:
    """Say whether a type holds text, as a dictionary or not."""
    if pa.types.is_dictionary(kind):
        kind = kind.value_type
    return pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind)


def is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def with_plain_text(schema: pa.Schema) -> pa.Schema:
    """Return a schema with strings in place of its dictionaries of labels."""
    return pa.schema(field.with_type(pa.string()) if field.type == LABELS else field for field in schema)


def labelled(column: pa.Array) -> Coded:
    """Return a column as codes and labels, with a null read as an empty label."""
    if column.null_count:
        column = as_text(column).fill_null("")
    return encode(column)


def _conformed(column: pa.Array, kind: pa.DataType) -> pa.Array:
    """Cast a file's column to the table's type, or to a dictionary of labels if that type is text."""
    if not is_text(kind):
        return column if column.type == kind else column.cast(kind, safe=False)
    if column.type == LABELS:
        return column
    if pa.types.is_dictionary(column.type) and is_text(column.type):
        return column.cast(LABELS)
    return _as_dictionary(as_text(column))


def _as_dictionary(labels: pa.Array) -> pa.DictionaryArray:
    """Encode labels. If all differ, as a catalog's keys do, they serve as their own dictionary, which is quicker."""
    is_worth_a_look = len(labels) >= _FIRST_LOOK and not labels.null_count
    if is_worth_a_look and _all_differ(labels[:_FIRST_LOOK]) and _all_differ(labels):
        return pa.DictionaryArray.from_arrays(np.arange(len(labels), dtype=np.int32), labels, safe=False)
    return labels.dictionary_encode()


def _all_differ(labels: pa.Array) -> bool:
    hashes = np.sort(hash_text(labels))
    return not (hashes[1:] == hashes[:-1]).any()


class Rebatched:
    """Hands out rows in batches of any size."""

    def __init__(self, batches: Iterable[Batch]) -> None:
        self._batches = iter(batches)
        self._waiting: list[Batch] = []

    def take(self, rows: int) -> Batch | None:
        """Give the next so many rows, or None if there are fewer."""
        while sum(map(length, self._waiting)) < rows:
            batch = next(self._batches, None)
            if batch is None:
                return None
            self._waiting.append(batch)
        joined = joined_batches(self._waiting)
        self._waiting = [{key: column[rows:] for key, column in joined.items()}] if length(joined) > rows else []
        return {key: column[:rows] for key, column in joined.items()}
