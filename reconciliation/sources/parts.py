"""A pinned table: its Parquet files, cut into parts that a pass reads in batches."""

import base64
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pydantic import BaseModel

from reconciliation.compute.arrays.hashing import hash_text
from reconciliation.compute.arrays.keys import Coded, as_text, encode
from reconciliation.errors import Refused
from reconciliation.sources.delivered import Delivered
from reconciliation.sources.unpacking import is_storage_fault
from reconciliation.storage import Entry, locate

BATCH_ROWS = 2**18
PART_ROWS = 2**21
_MOST_PARTS = 1000  # past this, parts grow instead
_WHOLE_ROW_GROUP = 2**22  # a larger row group is read through a small buffer
_READ_WHOLE_BYTES = 2**18  # one read of such a file is quicker than one for each column
_MOST_HELD_ROWS = 2**23
_TINY_ROWS = 10_000
_WORTH_A_LOOK = 1024  # labels
LABELS = pa.dictionary(pa.int32(), pa.string())

Batch = dict[str, pa.Array]


class DataFile(BaseModel):
    entry: Entry
    row_groups: list[int]
    names: dict[str, str]  # the file's own name for each column key
    dictionaries: list[str] = []  # the keys of text columns that are read as such; others seldom repeat a label
    partition: dict[str, str] = {}
    is_own: bool = False  # a part of a release


@dataclass(frozen=True)
class Part:
    """Consecutive rows of one table: all that a worker needs to read them."""

    table: str
    number: int
    pieces: list[tuple[DataFile, list[int]]]
    types: dict[str, pa.DataType]
    exclude: dict[str, list[str]]
    held: Sequence[Batch] = ()

    @property
    def rows(self) -> int:
        """Before `exclude`."""
        return sum(file.row_groups[row_group] for file, row_groups in self.pieces for row_group in row_groups)

    @property
    def spelt_out(self) -> set[str]:
        """The text columns that a dictionary would not shorten."""
        file = self.pieces[0][0]
        return {key for key in file.names if is_text(self.types[key]) and key not in file.dictionaries}

    def holding(self, keys: Sequence[str]) -> "Part":
        """The same part, with some columns read once and for all unless it is huge."""
        return replace(self, held=list(self.batches(keys))) if self.rows <= _MOST_HELD_ROWS else self

    def batches(self, keys: Sequence[str], excluded: set[tuple[str, str]] | None = None) -> Iterator[Batch]:
        """Text comes as dictionaries. The same part gives the same batches, whichever columns are read.

        `excluded` receives each column and label of `exclude` that matches a row.
        """
        if self.held and self.held[0].keys() >= set(keys):
            yield from self.held
            return
        wanted = list(dict.fromkeys([*keys, *self.exclude]))
        waiting: list[Batch] = []
        for file, row_groups in self.pieces:
            for batch in self._read(file, row_groups, wanted):
                waiting.append(batch)
                if sum(map(length, waiting)) >= BATCH_ROWS // 2:
                    yield from self._kept(joined_batches(waiting), excluded)
                    waiting = []
        if waiting:
            yield from self._kept(joined_batches(waiting), excluded)

    def _read(self, file: DataFile, row_groups: list[int], keys: list[str]) -> Iterator[Batch]:
        """Arrow cannot read delta-encoded text as a dictionary, and a writer can turn to it at any page."""
        done = 0
        try:
            for batch in self._decoded(file, row_groups, keys, [key for key in keys if key in file.dictionaries]):
                done += 1
                yield batch
        except Refused as refusal:
            if "DictAccumulator" not in str(refusal.__cause__):
                raise
            yield from islice(self._decoded(file, row_groups, keys, []), done, None)

    def _decoded(self, file: DataFile, row_groups: list[int], keys: list[str], coded: list[str]) -> Iterator[Batch]:
        names, text = [file.names[key] for key in keys if key in file.names], [file.names[key] for key in coded]
        huge = max(file.row_groups) > _WHOLE_ROW_GROUP
        remote = file.entry.url.startswith("s3://")
        with open_parquet(self.table, file.entry, text, remote and not huge, 2**22 * huge, file.is_own) as parquet:
            for row_group in row_groups:
                # Equal batches leave no short one, whose dictionaries would have to be merged with the next one's.
                rows, stated = 0, file.row_groups[row_group]
                size = math.ceil(stated / math.ceil(stated / BATCH_ROWS)) if stated else BATCH_ROWS
                for read in parquet.iter_batches(size, [row_group], names, use_threads=False):
                    rows += read.num_rows
                    yield {key: self._column(file, read, key) for key in keys}
                check_rows(rows, stated)

    def _column(self, file: DataFile, read: pa.RecordBatch, key: str) -> pa.Array:
        if key in file.names:
            column = _conformed(read.column(file.names[key]), self.types[key])
            if isinstance(column, pa.DictionaryArray):
                column.dictionary.validate(full=True)  # Arrow does not check that Parquet's text is UTF-8
            return column
        if key in file.partition:
            label = _conformed(pa.array([file.partition[key]]), self.types[key])
            return label.take(np.zeros(read.num_rows, np.int32))
        return _conformed(pa.nulls(read.num_rows), self.types[key])

    def _kept(self, batch: Batch, excluded: set[tuple[str, str]] | None) -> Iterator[Batch]:
        kept = np.ones(length(batch), bool) if self.exclude else None
        for key, unwanted in self.exclude.items():
            codes, labels = labelled(batch[key])
            dropped = pc.is_in(as_text(labels), pa.array(unwanted, pa.string())).to_numpy(zero_copy_only=False)[codes]
            if excluded is not None:
                excluded.update((key, label) for label in Coded(codes[dropped], labels).used_labels().to_pylist())
            kept = kept & ~dropped
        if kept is not None and not kept.all():
            batch = {name: column.filter(kept) for name, column in batch.items()}
        if length(batch):
            yield batch


class PinnedTable(BaseModel):
    name: str
    names: dict[str, str]  # the output's name for each column key, in input order
    packed_schema: str
    files: list[DataFile]
    exclude: dict[str, list[str]] = {}
    delivered: list[Delivered] = []
    formats: list[str] = []  # of the delivered files
    comments: list[str] = []  # the keys of columns of free text, which are carried along as if ignored
    notes: list[str] = []
    _held: list[Part] = []

    @cached_property
    def columns(self) -> pa.Schema:
        """By key."""
        return pa.ipc.read_schema(pa.py_buffer(base64.b64decode(self.packed_schema)))

    @cached_property
    def types(self) -> dict[str, pa.DataType]:
        return dict(zip(self.columns.names, self.columns.types))

    @property
    def rows(self) -> int:
        """Before `exclude`."""
        return sum(sum(file.row_groups) for file in self.files)

    def held_if_tiny(self) -> "PinnedTable":
        """For many passes, in which opening its files would take longer than reading them."""
        held = self.model_copy()
        held._held = [part.holding(list(self.types)) for part in self.parts()] if self.rows <= _TINY_ROWS else []
        return held

    def parts(self, by_file: bool = False) -> list[Part]:
        """With `by_file`, one part for each file, as a release's tables were written."""
        if self._held:
            return self._held
        if by_file:
            cuts = [[(file, list(range(len(file.row_groups))))] for file in self.files]
            return [Part(self.name, number, pieces, self.types, self.exclude) for number, pieces in enumerate(cuts)]
        target = max(min(PART_ROWS, max(self.rows // 4, BATCH_ROWS)), self.rows // _MOST_PARTS)
        cuts, filled = [[]], 0
        for file in self.files:
            for row_group, rows in enumerate(file.row_groups):
                if not rows:
                    continue
                if filled >= target:
                    cuts.append([])
                    filled = 0
                if not cuts[-1] or cuts[-1][-1][0] is not file:
                    cuts[-1].append((file, []))
                cuts[-1][-1][1].append(row_group)
                filled += rows
        return [Part(self.name, number, pieces, self.types, self.exclude) for number, pieces in enumerate(cuts)]


def pack_schema(schema: pa.Schema) -> str:
    return base64.b64encode(schema.serialize()).decode()


@contextmanager
def open_parquet(
    table: str,
    entry: Entry,
    text: Sequence[str] = (),
    pre_buffer: bool = False,
    buffer_size: int = 0,
    is_own: bool = False,
) -> Iterator[pq.ParquetFile]:
    with open_bytes(table, entry, is_own) as stream:
        with reading_schema():
            parquet = pq.ParquetFile(
                stream,
                read_dictionary=text,
                pre_buffer=pre_buffer,
                buffer_size=buffer_size,
                page_checksum_verification=True,
            )
        yield parquet


@contextmanager
def reading_schema() -> Iterator[None]:
    """Once imported, pandas parses its own column types within Arrow, and reports damage in its own ways."""
    try:
        yield
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        if isinstance(error, Refused | pa.ArrowException):
            raise
        raise pa.ArrowInvalid(f"the type of a column is damaged: {error}") from error


@contextmanager
def open_bytes(table: str, entry: Entry, is_own: bool = False) -> Iterator[pa.NativeFile]:
    """A Parquet file, which is refused if Arrow finds it damaged."""
    try:
        location = locate(entry.url)
        with location.open_own(entry) if is_own else location.open(entry) as stream:
            yield pa.BufferReader(stream.read_buffer()) if entry.size <= _READ_WHOLE_BYTES else stream
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        if is_storage_fault(error):
            raise
        raise Refused(
            f"{table}: {entry.url} is not a whole, readable Parquet file ({error}). "
            "Deliver it again, or move it out of the table's folder."
        ) from error


def check_rows(read: int, stated: int) -> None:
    """Arrow skips a page whose header is damaged, without a word. For use inside `open_parquet`."""
    if read != stated:
        raise pa.ArrowInvalid(f"{read:,} rows can be read where it states {stated:,}")


def length(batch: Batch) -> int:
    return len(next(iter(batch.values())))


def is_text(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind)


def is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def labelled(column: pa.Array) -> Coded:
    """A column as codes, with a null read as an empty label."""
    return encode(as_text(column).fill_null("") if column.null_count else column)


def _conformed(column: pa.Array, kind: pa.DataType) -> pa.Array:
    if column.type == (LABELS if is_text(kind) else kind):
        return column
    if not is_text(kind):
        return column.cast(kind, safe=False)
    if pa.types.is_dictionary(column.type) and is_text(column.type):
        return column.cast(LABELS)
    return _as_dictionary(as_text(column))


def _as_dictionary(labels: pa.Array) -> pa.DictionaryArray:
    """Labels that are all different, as a catalog's keys are, serve as their own dictionary."""
    if (
        len(labels) >= _WORTH_A_LOOK
        and not labels.null_count
        and _all_differ(labels[:_WORTH_A_LOOK])
        and _all_differ(labels)
    ):
        return pa.DictionaryArray.from_arrays(np.arange(len(labels), dtype=np.int32), labels, safe=False)
    return labels.dictionary_encode()


def _all_differ(labels: pa.Array) -> bool:
    hashes = np.sort(hash_text(labels))
    return not (hashes[1:] == hashes[:-1]).any()


def joined_batches(batches: list[Batch]) -> Batch:
    if len(batches) == 1:
        return batches[0]
    return {key: pa.chunked_array([batch[key] for batch in batches]).combine_chunks() for key in batches[0]}
