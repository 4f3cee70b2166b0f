"""A lookup by key, compact enough for tens of millions of keys: 8 bytes for each, and 1 to 4 for its entry."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xxhash

from reconciliation.compute.arrays import Floats, Hashes, Ints, taken
from reconciliation.compute.arrays.buffers import batch_array
from reconciliation.compute.arrays.hashing import SortedHashes, hash_rows, hash_text
from reconciliation.compute.arrays.keys import Coded, Keys
from reconciliation.text import fractions_are_codes, plain_number

_NUMBER = r"^-?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?(?:e\+[0-9][0-9]?)?$"
_FLOAT_DIGITS = 16  # a shorter number is exact as a float
_MOST_DECIMALS = 18


@dataclass(frozen=True, eq=False)
class Catalog:
    """Keeps only a hash of each key, and each distinct row of what the keys supply once.

    A million SKUs in 50 groups take a million `hashes`, a million `entries` from 0 to 49, and 50 rows of `supplied`.
    """

    seed: int  # of the hash function, under which no two keys share a hash
    hashes: Hashes  # of the keys' text, in order
    entries: Ints  # for each hash, its row of `supplied`
    supplied: Keys
    _parsed: dict[str, Floats] = field(default_factory=dict, compare=False, repr=False)

    @cached_property
    def _search(self) -> SortedHashes:
        return SortedHashes(self.hashes)

    def find(self, keys: Coded) -> Ints:
        """Give each row's entry in `supplied`, or -1 if the catalog lacks its key."""
        codes, labels = keys.compact()
        return taken(self._entries_of(labels), codes)

    def numbers(self, keys: Coded, column: str) -> Floats:
        """Give each row's number in a supplied column, or NaN if it is empty or the catalog lacks the key."""
        codes, labels = keys.compact()
        by_label = self._numbers_by_entry(column)[self._entries_of(labels)]
        return by_label.take(codes, out=batch_array(len(codes), np.float64), mode="clip")

    def digest(self) -> str:
        """Digest its keys and what they supply."""
        state = xxhash.xxh3_128(self.hashes.data)
        state.update(self.entries.data)
        state.update(hash_rows(self.supplied.columns.values(), self.supplied.size).data)
        return state.hexdigest()

    def filled_from(self, other: "Catalog") -> "Catalog":
        """Add the keys that only the other catalog has. It must have the same seed and the same columns."""
        added = np.flatnonzero(self._search.find(other.hashes) < 0)
        if not len(added):
            return self
        entries, supplied = Keys.joined([self.supplied, other.supplied]).distinct()
        hashes = np.concatenate([self.hashes, other.hashes[added]])
        entries = np.concatenate([entries[self.entries], entries[self.supplied.size :][other.entries[added]]])
        order = np.argsort(hashes)
        return Catalog(self.seed, hashes[order], entries[order], supplied)

    def with_aliases(self, aliases: pa.Array, keys: pa.Array) -> "Catalog":
        """Let each of the distinct `aliases` supply what its key does, unless it is in the catalog already."""
        entries = self._entries_of(keys)
        is_added = (entries >= 0) & (self._entries_of(aliases) < 0)
        hashes = hash_text(aliases, self.seed)[is_added]
        order = np.argsort(hashes)
        return self.filled_from(Catalog(self.seed, hashes[order], entries[is_added][order], self.supplied))

    def differences_from(self, other: "Catalog", columns: Sequence[str]) -> "Catalog":
        """Keep the keys to which the other catalog gives other labels in these columns."""

        def labels_by_key(catalog: Catalog) -> Hashes:
            supplied = catalog.supplied.select(columns)
            return hash_rows(supplied.columns.values(), supplied.size)[catalog.entries]

        places = other._search.find(self.hashes)
        differs = (places >= 0) & (labels_by_key(self) != labels_by_key(other)[places])
        return Catalog(self.seed, self.hashes[differs], self.entries[differs], self.supplied)

    def to_arrays(self) -> dict[str, Any]:
        return {"seed": self.seed, "hashes": self.hashes, "entries": self.entries, "supplied": self.supplied.packed()}

    @staticmethod
    def from_arrays(arrays: Mapping[str, Any]) -> "Catalog":
        return Catalog(int(arrays["seed"]), arrays["hashes"], arrays["entries"], Keys.unpacked(arrays["supplied"]))

    def _numbers_by_entry(self, column: str) -> Floats:
        if column not in self._parsed:
            codes, labels = self.supplied.columns[column]
            numbers = pc.if_else(pc.equal(labels, ""), "nan", labels).cast(pa.float64()).to_numpy()
            self._parsed[column] = np.append(numbers[codes], np.nan)  # the last is for the entry -1
        return self._parsed[column]

    def _entries_of(self, labels: pa.Array) -> Ints:
        places = self._places_of(labels)
        absent = np.flatnonzero(places < 0)
        if len(absent) and not fractions_are_codes(labels.filter(pc.match_substring(labels, ".")).to_pylist()):
            places[absent] = self._places_as_numbers(labels.take(absent))
        return np.where(places >= 0, self.entries[places], -1)

    def _places_of(self, labels: pa.Array) -> Ints:
        """Give each label's place in `hashes`, or -1."""
        return self._search.find(hash_text(labels, self.seed))

    def _places_as_numbers(self, labels: pa.Array) -> Ints:
        """Look for those labels that are numbers under their other spellings."""
        places = np.full(len(labels), -1)
        is_number = pc.match_substring_regex(labels, _NUMBER).to_numpy(zero_copy_only=False)
        if is_number.any():
            for spelling in _other_spellings(labels.filter(is_number)):
                places[is_number] = np.maximum(places[is_number], self._places_of(spelling))
        return places


def _other_spellings(numbers: pa.Array) -> Iterator[pa.Array]:
    """Spell numbers as each type of column would: 12 is 12.0 among floats, and 12.000 among decimals."""
    plain = pa.array(map(plain_number, numbers.to_pylist()), pa.string())
    yield plain
    is_exact = pc.less(pc.utf8_length(plain), _FLOAT_DIGITS)
    yield pc.if_else(is_exact, plain.cast(pa.float64()).cast(pa.string()), plain)
    for decimals in range(1, _MOST_DECIMALS + 1):
        yield pc.binary_join_element_wise(plain, "0" * decimals, ".")
