"""A lookup by key, compact enough for tens of millions of keys: 8 bytes for each, and 1 to 4 for its entry."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reconciliation.compute.arrays import Floats, Hashes, Ints
from reconciliation.compute.arrays.buffers import batch_array
from reconciliation.compute.arrays.hashing import SortedHashes, hash_text
from reconciliation.compute.arrays.keys import Coded, Keys
from reconciliation.text import plain_number

_NUMBER = r"^-?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?(?:e\+[0-9][0-9]?)?$"
_FLOAT_DIGITS, _MOST_DECIMALS = 16, 18


@dataclass(frozen=True)
class Catalog:
    seed: int
    hashes: Hashes  # of the keys' text, in order
    entries: Ints  # for each hash, its row of `supplied`
    supplied: Keys
    _parsed: dict[str, Floats] = field(default_factory=dict, compare=False, repr=False)

    @cached_property
    def _search(self) -> SortedHashes:
        return SortedHashes(self.hashes)

    def find(self, column: Coded) -> Ints:
        """Each row's entry in `supplied`, or -1."""
        codes, labels = column.compact()
        return self._entries_of(labels)[codes]

    def numbers(self, column: Coded, name: str) -> Floats:
        """Each row's number in a supplied column, or NaN."""
        codes, labels = column.compact()
        return self._numbers(name)[self._entries_of(labels)].take(
            codes, out=batch_array(len(codes), np.float64), mode="clip"
        )

    def _numbers(self, name: str) -> Floats:
        if name not in self._parsed:
            codes, labels = self.supplied.columns[name]
            numbers = pc.if_else(pc.equal(labels, ""), "nan", labels).cast(pa.float64()).to_numpy()
            self._parsed[name] = np.append(numbers[codes], np.nan)
        return self._parsed[name]

    def _entries_of(self, labels: pa.Array) -> Ints:
        at = self._search.find(hash_text(labels, self.seed))
        if len(absent := np.flatnonzero(at < 0)):
            absent = absent[pc.match_substring_regex(labels.take(absent), _NUMBER).to_numpy(zero_copy_only=False)]
            for spelt in _other_spellings(labels.take(absent)) if len(absent) else ():
                at[absent] = np.maximum(at[absent], self._search.find(hash_text(spelt, self.seed)))
        return np.where(at >= 0, self.entries[at], -1)


def _other_spellings(numbers: pa.Array) -> Iterator[pa.Array]:
    """The number 12 is 12.0 in a column of floats, and 12.000 in one of decimals."""
    plain = pa.array(map(plain_number, numbers.to_pylist()), pa.string())
    yield plain
    is_exact = pc.less(pc.utf8_length(plain), _FLOAT_DIGITS)
    yield pc.if_else(is_exact, plain.cast(pa.float64()).cast(pa.string()), plain)
    yield from (pc.binary_join_element_wise(plain, "0" * zeros, ".") for zeros in range(1, _MOST_DECIMALS + 1))
