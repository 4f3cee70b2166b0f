"""Exact grouping and matching of rows by their labels, on dictionary indices throughout."""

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


class Coded(NamedTuple):
    """A column as indices into distinct labels, some of which may be unused."""

    codes: Ints
    labels: pa.Array

    def take(self, rows: Ints) -> "Coded":
        return Coded(self.codes[rows], self.labels)

    def used(self) -> Flags:
        return used_codes(narrow(self.codes if len(self.labels) > 1 else self.codes[:1]), len(self.labels))

    def used_labels(self) -> pa.Array:
        """As text, without the cost of new codes."""
        present = self.used()
        return as_text(self.labels if present.all() else self.labels.filter(present))

    def compact(self) -> "Coded":
        """The same column with only the labels in use, as text."""
        present = self.used()
        if present.all():
            return Coded(self.codes, as_text(self.labels))
        return Coded((np.cumsum(present, dtype=np.int32) - 1)[self.codes], as_text(self.labels.filter(present)))

    def relabelled(self, labels: Sequence[str] | pa.Array) -> "Coded":
        """The column with a new label for each old one. Labels that become equal merge."""
        merged = encode(labels if isinstance(labels, pa.Array) else pa.array(labels, pa.string()))
        return Coded(merged.codes[self.codes], merged.labels)

    def to_arrow(self) -> pa.DictionaryArray:
        return pa.DictionaryArray.from_arrays(self.codes.astype(np.int32, copy=False), self.labels, safe=False)


def narrow(numbers: Ints) -> Ints:
    """Codes and class numbers as the kernels take them."""
    return np.ascontiguousarray(numbers, np.int32)


def as_text(labels: pa.Array) -> pa.Array:
    """Labels as every table spells them, so that the number 12 matches the text 12."""
    try:
        return labels if labels.type == pa.string() else labels.cast(pa.string())
    except pa.ArrowInvalid:
        if not (pa.types.is_binary(labels.type) or pa.types.is_large_binary(labels.type)):
            raise
        return pa.array([label and _decoded(label) for label in labels.to_pylist()], pa.string())


def _decoded(label: bytes) -> str:
    try:
        return label.decode()
    except UnicodeDecodeError:
        return bytes_text(label)


def bytes_text(label: bytes) -> str:
    """Sixteen bytes that are no text are a UUID, also where the writer does not say so."""
    return str(uuid.UUID(bytes=label)) if len(label) == 16 else label.hex()


def whole_numbers(column: pa.Array) -> Ints | None:
    """The column's integers or day numbers, if it holds nothing else."""
    if column.null_count:
        return None
    if pa.types.is_date32(column.type):
        return column.view(pa.int32()).to_numpy()
    if not pa.types.is_signed_integer(column.type):
        return None
    return column.to_numpy() if column.type.bit_width >= 32 else narrow(column.to_numpy())


def encode(column: pa.Array) -> Coded:
    """A column without nulls, as codes."""
    if not pa.types.is_dictionary(column.type):
        numbers = whole_numbers(column)
        if numbers is not None and column.type.bit_width >= 32 and len(numbers):
            low, high = extremes(numbers)
            if high - low < max(len(numbers), 1024):  # subtracting is much cheaper than hashing
                labels = np.arange(high - low + 1, dtype=numbers.dtype) + low
                return Coded(numbers - low, pa.array(labels).view(column.type))
        column = column.dictionary_encode()
    return Coded(column.indices.to_numpy(), column.dictionary)


def joined(columns: Sequence[Coded]) -> Coded:
    """Columns end to end, over one set of labels."""
    merged = pa.concat_arrays([column.labels for column in columns]).dictionary_encode()
    codes, starts = merged.indices.to_numpy(), np.cumsum([0, *(len(column.labels) for column in columns)])
    parts = [taken(codes[start:], column.codes) for column, start in zip(columns, starts)]
    return Coded(np.concatenate(parts), merged.dictionary)


@dataclass(frozen=True)
class Keys:
    """Rows of labels. With no columns, every row has the same key."""

    columns: Mapping[str, Coded]
    size: int

    @staticmethod
    def joined(parts: Sequence["Keys"]) -> "Keys":
        columns = {name: joined([part.columns[name] for part in parts]) for name in parts[0].columns}
        return Keys(columns, sum(part.size for part in parts))

    @staticmethod
    def from_arrow(table: pa.Table, names: Iterable[str]) -> "Keys":
        table = table.unify_dictionaries()
        return Keys({name: encode(table[name].combine_chunks()) for name in names}, table.num_rows)

    def packed(self) -> Ints:
        """As the bytes of an Arrow stream."""
        table = pa.table(self.to_arrow())
        with pa.ipc.new_stream(sink := pa.BufferOutputStream(), table.schema) as stream:
            stream.write_table(table)
        return np.frombuffer(sink.getvalue(), np.uint8)

    @staticmethod
    def unpacked(packed: Ints, size: int | None = None) -> "Keys":
        """Keys without columns need their `size`."""
        table = pa.ipc.open_stream(pa.py_buffer(packed)).read_all()
        return Keys(Keys.from_arrow(table, table.column_names).columns, table.num_rows if size is None else size)

    def select(self, names: Iterable[str]) -> "Keys":
        return Keys({name: self.columns[name] for name in names}, self.size)

    def take(self, rows: Ints) -> "Keys":
        return Keys({name: column.take(rows).compact() for name, column in self.columns.items()}, len(rows))

    def distinct(self) -> tuple[Ints, "Keys"]:
        """Each row's number among the distinct keys, and those keys as text."""
        numbers, examples = group([column.codes for column in self.columns.values()], self.size)
        return numbers, self.take(examples)

    def sorted(self) -> tuple[Ints, "Keys"]:
        """Each row's place in the order of the labels, and the rows in that order."""
        order = self.order()
        return inverse(order), self.take(order)

    def order(self) -> Ints:
        """The rows in order of their labels."""
        digits, size = [np.zeros(self.size, np.int64)], 1
        for codes, labels in self.columns.values():  # as many columns as fit make one number
            if (size := size * len(labels)) >= 2**63:
                digits, size = [np.zeros(self.size, np.int64), *digits], len(labels)
            digits[0] *= len(labels)
            digits[0] += taken(pc.rank(labels).to_numpy() - 1, codes)
        return np.lexsort(digits)

    def records(self, rows: Iterable[int]) -> list[dict[str, Any]]:
        columns = self.columns.items()
        return [{name: labels[codes[row]].as_py() for name, (codes, labels) in columns} for row in rows]

    def to_arrow(self) -> dict[str, pa.Array]:
        return {name: column.to_arrow() for name, column in self.columns.items()}


def positions(labels: pa.Array, among: pa.Array) -> Ints:
    """Where each label stands among others, or -1."""
    return pc.index_in(labels, value_set=among).fill_null(-1).to_numpy()


class KeyIndex:
    """Numbers keys, whose labels are text, as they are added. Threads can share one only to `find`."""

    def __init__(self, known: Keys) -> None:
        """The known keys are distinct, and get their own row numbers."""
        # For each column: its labels, and the pairs of one of them with a key of the columns before.
        self._columns = {name: (TextNumbering(), Numbering()) for name in known.columns}
        self.size = 0
        self.add(known)

    @staticmethod
    def empty(names: Iterable[str]) -> "KeyIndex":
        return KeyIndex(Keys(dict.fromkeys(names, Coded(np.zeros(0, np.int32), pa.array([], pa.string()))), 0))

    def add(self, keys: Keys) -> Ints:
        for _, pairs in list(self._columns.values())[-1:]:
            pairs.expect(keys.size - self.size)
        numbers = self._numbers(keys, adding=True)
        self.size = max(self.size, int(numbers.max(initial=-1)) + 1)
        return numbers

    def find(self, keys: Keys) -> Ints:
        """Each key's number, or -1."""
        return self._numbers(keys, adding=False)

    def _numbers(self, keys: Keys, adding: bool) -> Ints:
        numbers = np.full(keys.size, 0 if adding or self.size else -1, np.int32)
        for name, (labels, pairs) in self._columns.items():
            column = keys.columns[name]
            pairs.pair(numbers, labels.numbers(*text_buffers(column.labels), adding), narrow(column.codes), adding)
        return numbers

    def keys(self) -> Keys:
        columns, numbers = {}, None
        for name, (labels, pairs) in reversed(self._columns.items()):
            before, codes = pairs.keys().view(np.int32).reshape(-1, 2).T[::-1]
            if numbers is not None:
                before, codes = taken(before, numbers), taken(codes, numbers)
            text = pa.StringArray.from_buffers(len(labels), *map(pa.py_buffer, labels.buffers()))
            columns[name], numbers = Coded(narrow(codes), text), before
        return Keys(dict(reversed(columns.items())), self.size)

    def __reduce__(self) -> tuple[type, tuple[Keys]]:
        return KeyIndex, (self.keys(),)
