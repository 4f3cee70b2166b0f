"""Groups and matches rows exactly by their labels, on dictionary indices throughout."""

import uuid
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.compute.arrays import Flags, Ints, inverse, taken
from reconciliation.compute.arrays._keys import Numbering, TextNumbering, extremes, used_codes
from reconciliation.compute.arrays.buffers import text_buffers
from reconciliation.compute.arrays.grouping import group

_UUID_BYTES = 16
_FEW_LABELS = 2**15  # so many are turned into text more quickly than the used ones are found
_SHORT_RANGE = 1024  # of integers, which may all become labels however few rows there are


class Coded(NamedTuple):
    """A column as indices into distinct labels, some of which may be unused."""

    codes: Ints
    labels: pa.Array

    def take(self, rows: Ints) -> "Coded":
        return Coded(self.codes[rows], self.labels)

    def used(self) -> Flags:
        """Flag the labels that some row has."""
        codes = self.codes if len(self.labels) > 1 else self.codes[:1]  # of a single label, one row tells
        return used_codes(narrow(codes), len(self.labels))

    def used_labels(self) -> pa.Array:
        """Return the labels in use as text, without the cost of new codes."""
        is_used = self.used()
        return as_text(self.labels if is_used.all() else self.labels.filter(is_used))

    def compact(self) -> "Coded":
        """Return the same column with only the labels in use, as text."""
        is_used = self.used()
        if is_used.all():
            return Coded(self.codes, as_text(self.labels))
        new_codes = np.cumsum(is_used, dtype=np.int32) - 1
        return Coded(taken(new_codes, self.codes), as_text(self.labels.filter(is_used)))

    def with_text(self) -> "Coded":
        """Return the column with text labels. The unused ones go, if they are many."""
        return Coded(self.codes, as_text(self.labels)) if len(self.labels) <= _FEW_LABELS else self.compact()

    def relabelled(self, labels: Sequence[str] | pa.Array) -> "Coded":
        """Return the column with a new label for each old one. Labels that become equal merge."""
        merged = encode(labels if isinstance(labels, pa.Array) else pa.array(labels, pa.string()))
        is_renumbered = (merged.codes != np.arange(len(merged.codes))).any()
        return Coded(taken(merged.codes, self.codes) if is_renumbered else self.codes, merged.labels)

    def to_arrow(self) -> pa.DictionaryArray:
        return pa.DictionaryArray.from_arrays(self.codes.astype(np.int32, copy=False), self.labels, safe=False)


def narrow(numbers: Ints) -> Ints:
    """Return codes or class numbers as the kernels take them: contiguous, and in 32 bits."""
    return np.ascontiguousarray(numbers, np.int32)


def as_text(labels: pa.Array) -> pa.Array:
    """Return labels as every table spells them, so that the number 12 matches the text 12."""
    if labels.type == pa.string():
        return labels
    try:
        return labels.cast(pa.string())
    except pa.ArrowInvalid:
        is_binary = pa.types.is_binary(labels.type) or pa.types.is_large_binary(labels.type)
        if not is_binary:
            raise
        return pa.array([_decoded(label) for label in labels.to_pylist()], pa.string())


def _decoded(label: bytes | None) -> str | None:
    if label is None:
        return None
    try:
        return label.decode()
    except UnicodeDecodeError:
        return bytes_text(label)


def bytes_text(label: bytes) -> str:
    """Spell bytes that are no text. Sixteen of them are a UUID, also where the writer does not say so."""
    return str(uuid.UUID(bytes=label)) if len(label) == _UUID_BYTES else label.hex()


def whole_numbers(column: pa.Array) -> Ints | None:
    """Return the column's integers or day numbers, if it holds nothing else."""
    if column.null_count:
        return None
    if pa.types.is_date32(column.type):
        return column.view(pa.int32()).to_numpy()
    if not pa.types.is_signed_integer(column.type):
        return None
    return column.to_numpy() if column.type.bit_width >= 32 else narrow(column.to_numpy())


def encode(column: pa.Array) -> Coded:
    """Turn a column without nulls into codes and labels."""
    if not pa.types.is_dictionary(column.type):
        coded = _encode_range(column)
        if coded is not None:
            return coded
        column = column.dictionary_encode()
    return Coded(column.indices.to_numpy(), column.dictionary)


def _encode_range(column: pa.Array) -> Coded | None:
    """Encode whole numbers by subtracting the lowest, if their range is short. That is much cheaper than hashing."""
    numbers = whole_numbers(column)
    if numbers is None or column.type.bit_width < 32 or not len(numbers):
        return None
    low, high = extremes(numbers)
    if high - low >= max(len(numbers), _SHORT_RANGE):
        return None
    labels = np.arange(high - low + 1, dtype=numbers.dtype) + low
    return Coded(numbers - low, pa.array(labels).view(column.type))


def joined(columns: Sequence[Coded]) -> Coded:
    """Put columns end to end, over one set of labels."""
    merged = pa.concat_arrays([column.labels for column in columns]).dictionary_encode()
    new_codes = merged.indices.to_numpy()
    parts = []
    start = 0
    for column in columns:
        parts.append(taken(new_codes[start:], column.codes))
        start += len(column.labels)
    return Coded(np.concatenate(parts), merged.dictionary)


@dataclass(frozen=True)
class Keys:
    """Rows of labels. With no columns, every row has the same key."""

    columns: Mapping[str, Coded]
    size: int

    @staticmethod
    def joined(parts: Sequence["Keys"]) -> "Keys":
        """Put the rows of keys with the same columns end to end."""
        columns = {}
        for name in parts[0].columns:
            columns[name] = joined([part.columns[name] for part in parts])
        return Keys(columns, sum(part.size for part in parts))

    @staticmethod
    def from_arrow(table: pa.Table, names: Iterable[str]) -> "Keys":
        table = table.unify_dictionaries()
        return Keys({name: encode(table[name].combine_chunks()) for name in names}, table.num_rows)

    def packed(self) -> Ints:
        """Return the keys as the bytes of an Arrow stream."""
        table = pa.table(self.to_arrow())
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, table.schema) as stream:
            stream.write_table(table)
        return np.frombuffer(sink.getvalue(), np.uint8)

    @staticmethod
    def unpacked(packed: Ints, size: int | None = None) -> "Keys":
        """Read what `packed` wrote. Keys without columns need their `size`."""
        table = pa.ipc.open_stream(pa.py_buffer(packed)).read_all()
        keys = Keys.from_arrow(table, table.column_names)
        return keys if size is None else Keys(keys.columns, size)

    def select(self, names: Iterable[str]) -> "Keys":
        """Return all rows, with only these columns."""
        return Keys({name: self.columns[name] for name in names}, self.size)

    def take(self, rows: Ints) -> "Keys":
        """Return some rows, with only the labels that they use, as text."""
        return Keys({name: column.take(rows).compact() for name, column in self.columns.items()}, len(rows))

    def distinct(self) -> tuple[Ints, "Keys"]:
        """Return each row's number among the distinct keys, and those keys as text."""
        numbers, first_rows = group([column.codes for column in self.columns.values()], self.size)
        return numbers, self.take(first_rows)

    def sorted(self) -> tuple[Ints, "Keys"]:
        """Return each row's place in the order of the labels, and the rows in that order."""
        order = self.order()
        return inverse(order), self.take(order)

    def order(self) -> Ints:
        """Return the rows' numbers in order of their labels.

        The ranks of as many columns as fit in 63 bits are the digits of one sort key, since each key costs a sort.
        """
        sort_keys = [np.zeros(self.size, np.int64)]
        combinations = 1
        for codes, labels in self.columns.values():
            combinations *= len(labels)
            if combinations >= 2**63:
                sort_keys.append(np.zeros(self.size, np.int64))
                combinations = len(labels)
            sort_keys[-1] *= len(labels)
            sort_keys[-1] += taken(pc.rank(labels).to_numpy() - 1, codes)
        return np.lexsort(sort_keys[::-1])  # it sorts by the last key first

    def records(self, rows: Iterable[int]) -> list[dict[str, Any]]:
        """Return each of some rows as its labels by column."""
        return [self._record(row) for row in rows]

    def _record(self, row: int) -> dict[str, Any]:
        return {name: column.labels[column.codes[row]].as_py() for name, column in self.columns.items()}

    def to_arrow(self) -> dict[str, pa.Array]:
        return {name: column.to_arrow() for name, column in self.columns.items()}


def positions(labels: pa.Array, among: pa.Array) -> Ints:
    """Return where each label stands among others, or -1."""
    return pc.index_in(labels, value_set=among).fill_null(-1).to_numpy()


class _ColumnIndex(NamedTuple):
    """The numbers of one column's labels, and of the pairs of a label with a key of the columns before."""

    labels: TextNumbering
    pairs: Numbering


class KeyIndex:
    """Numbers keys, whose labels are text, as they are added. Threads can share one only to `find`.

    It goes column by column. If "North" has the number 2 and "Rugs" the number 5, the key (North, Rugs) has the number
    of the pair (2, 5). A third column would pair its labels with that number in turn.
    """

    def __init__(self, known: Keys) -> None:
        """Start from distinct keys, which get their row numbers."""
        self._columns = {name: _ColumnIndex(TextNumbering(), Numbering()) for name in known.columns}
        self.size = 0
        self.add(known)

    @staticmethod
    def empty(names: Iterable[str]) -> "KeyIndex":
        no_rows = Coded(np.zeros(0, np.int32), pa.array([], pa.string()))
        return KeyIndex(Keys(dict.fromkeys(names, no_rows), 0))

    def add(self, keys: Keys) -> Ints:
        """Return each key's number. A new key gets the next one."""
        if self._columns:
            last_column = next(reversed(self._columns.values()))
            last_column.pairs.expect(keys.size - self.size)
        numbers = self._numbers(keys, adding=True)
        self.size = max(self.size, int(numbers.max(initial=-1)) + 1)
        return numbers

    def find(self, keys: Keys) -> Ints:
        """Return each key's number, or -1."""
        return self._numbers(keys, adding=False)

    def _numbers(self, keys: Keys, adding: bool) -> Ints:
        # Before any column, all rows have the key 0, which an empty index does not know.
        numbers = np.full(keys.size, 0 if adding or self.size else -1, np.int32)
        for name, index in self._columns.items():
            column = keys.columns[name]
            offsets, data = text_buffers(column.labels)
            label_numbers = index.labels.numbers(offsets, data, adding)
            index.pairs.pair(numbers, label_numbers, narrow(column.codes), adding)
        return numbers

    def keys(self) -> Keys:
        """Return all keys in order of their numbers, by taking the pairs apart from the last column to the first."""
        columns = {}
        pair_numbers = None  # of each key, in the column at hand; in the last, they are the keys' own
        for name, index in reversed(self._columns.items()):
            halves = index.pairs.keys().view(np.int32).reshape(-1, 2)
            codes = halves[:, 0]
            earlier_pairs = halves[:, 1]
            if pair_numbers is not None:
                codes = taken(codes, pair_numbers)
                earlier_pairs = taken(earlier_pairs, pair_numbers)
            offsets, data = index.labels.buffers()
            labels = pa.StringArray.from_buffers(len(index.labels), pa.py_buffer(offsets), pa.py_buffer(data))
            columns[name] = Coded(narrow(codes), labels)
            pair_numbers = earlier_pairs
        return Keys(dict(reversed(columns.items())), self.size)

    def __reduce__(self) -> tuple[type, tuple[Keys]]:
        return KeyIndex, (self.keys(),)
