"""Exact grouping and matching of rows by their labels, on dictionary indices throughout."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.arrays import Flags, Ints

_ROW_NUMBERS = np.arange(2**18)  # enough for a batch


class Coded(NamedTuple):
    """A column as indices into distinct labels, some of which may be unused."""

    codes: Ints
    labels: pa.Array

    def take(self, rows: Ints) -> "Coded":
        return Coded(self.codes[rows], self.labels)

    def used(self) -> Flags:
        present = np.zeros(len(self.labels), bool)
        present[self.codes if len(present) > 1 else self.codes[:1]] = True
        return present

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


def as_text(labels: pa.Array) -> pa.Array:
    """Labels as every table spells them, so that the number 12 matches the text 12."""
    return labels if labels.type == pa.string() else labels.cast(pa.string())


def whole_numbers(column: pa.Array) -> Ints | None:
    """The column's integers or day numbers, if that is what it holds."""
    if pa.types.is_date32(column.type):
        return column.view(pa.int32()).to_numpy()
    return column.to_numpy() if pa.types.is_signed_integer(column.type) else None


def encode(column: pa.Array) -> Coded:
    """A column without nulls, as codes."""
    if not pa.types.is_dictionary(column.type):
        numbers = whole_numbers(column)
        if numbers is not None and numbers.itemsize >= 4 and len(numbers):
            low, high = int(numbers.min()), int(numbers.max())
            if high - low < max(len(numbers), 1024):  # subtracting is much cheaper than hashing
                labels = np.arange(high - low + 1, dtype=numbers.dtype) + low
                return Coded(numbers - low, pa.array(labels).view(column.type))
        column = column.dictionary_encode()
    return Coded(column.indices.to_numpy(), column.dictionary)


def joined(columns: Sequence[Coded]) -> Coded:
    """Columns end to end, over one set of labels."""
    merged = pa.concat_arrays([column.labels for column in columns]).dictionary_encode()
    codes, starts = merged.indices.to_numpy(), np.cumsum([0, *(len(column.labels) for column in columns)])
    parts = [codes[start:].take(column.codes) for column, start in zip(columns, starts)]
    return Coded(np.concatenate(parts), merged.dictionary)


def group(columns: Iterable[tuple[Ints, int]], rows: int) -> tuple[Ints, Ints]:
    """Number the distinct combinations of (codes, how many) columns: each row's number, and a row for each number."""
    numbers, size = None, 1
    for codes, count in columns:
        if count == 1:
            continue
        if numbers is None:
            numbers = codes.astype(np.intp)
        else:
            if size * count > _dense_limit(rows):
                numbers, examples = _renumber(numbers, size)
                size = len(examples)
            numbers *= count
            numbers += codes
        size *= count
    if numbers is None:
        return np.zeros(rows, np.intp), np.zeros(min(rows, 1), np.intp)
    return _renumber(numbers, size)


def _dense_limit(rows: int) -> int:
    return max(4 * rows, 2**16)


def _renumber(numbers: Ints, size: int) -> tuple[Ints, Ints]:
    if size > _dense_limit(len(numbers)):
        numbers, distinct = pd.factorize(numbers)
        size = len(distinct)
    examples = np.full(size, -1)
    examples[numbers] = _ROW_NUMBERS[: len(numbers)] if len(numbers) <= len(_ROW_NUMBERS) else np.arange(len(numbers))
    present = np.flatnonzero(examples >= 0)
    if len(present) == size:
        return numbers, examples
    position = np.empty(size, np.intp)
    position[present] = np.arange(len(present))
    return position.take(numbers), examples[present]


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

    def select(self, names: Iterable[str]) -> "Keys":
        return Keys({name: self.columns[name] for name in names}, self.size)

    def take(self, rows: Ints) -> "Keys":
        return Keys({name: column.take(rows).compact() for name, column in self.columns.items()}, len(rows))

    def distinct(self) -> tuple[Ints, "Keys"]:
        """Each row's number among the distinct keys, and those keys as text."""
        numbers, examples = group(((codes, len(labels)) for codes, labels in self.columns.values()), self.size)
        return numbers, self.take(examples)

    def order(self) -> Ints:
        """The rows in order of their labels."""
        ranks = [pc.rank(labels).to_numpy().astype(np.int32)[codes] for codes, labels in self.columns.values()]
        return np.lexsort(ranks[::-1]) if ranks else np.arange(self.size)

    def records(self, rows: Iterable[int]) -> list[dict[str, Any]]:
        columns = self.columns.items()
        return [{name: labels[codes[row]].as_py() for name, (codes, labels) in columns} for row in rows]

    def to_arrow(self) -> dict[str, pa.Array]:
        return {name: column.to_arrow() for name, column in self.columns.items()}


def positions(labels: pa.Array, among: pa.Array) -> Ints:
    """Where each label stands among others, or -1."""
    return pc.index_in(labels, value_set=among).fill_null(-1).to_numpy()


class KeyIndex:
    """Finds keys among distinct known ones."""

    def __init__(self, known: Keys) -> None:
        self._steps: list[tuple[str, pa.Array, pd.Index | None]] = []
        numbers, size = np.zeros(known.size, np.int64), 1
        for name, (codes, labels) in known.columns.items():
            shrink = None
            if size * len(labels) >= 2**62:
                numbers, distinct = pd.factorize(numbers)
                shrink, size = _hashed(distinct), len(distinct)
            self._steps.append((name, labels, shrink))
            numbers, size = numbers * len(labels) + codes, size * len(labels)
        self._index = _hashed(numbers)

    def find(self, keys: Keys) -> Ints:
        """Each key's position, or -1."""
        numbers, absent = np.zeros(keys.size, np.int64), np.zeros(keys.size, bool)
        for name, labels, shrink in self._steps:
            if shrink is not None:
                numbers = shrink.get_indexer(numbers)
            codes = positions(keys.columns[name].labels, labels)[keys.columns[name].codes]
            absent |= (codes < 0) | (numbers < 0)
            numbers = numbers * len(labels) + codes
        return np.where(absent, -1, self._index.get_indexer(numbers))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._steps = [
            (name, labels, step if step is None else _hashed(step)) for name, labels, step in state["_steps"]
        ]
        self._index = _hashed(state["_index"])


def _hashed(numbers: Any) -> pd.Index:
    index = pd.Index(numbers)
    index.get_indexer(np.array([-1]))  # pandas builds its table on first use, which threads must not race to do
    return index
