"""A lookup by key, compact enough for tens of millions of keys: 8 bytes for each, and 1 to 4 for its entry."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reconciliation.arrays import Hashes, Ints
from reconciliation.arrays.hashing import SortedHashes, hash_text
from reconciliation.arrays.keys import Coded, Keys


@dataclass(frozen=True)
class Catalog:
    seed: int
    hashes: Hashes  # of the keys' text, in order
    entries: Ints  # for each hash, its row of `supplied`
    supplied: Keys

    @cached_property
    def _search(self) -> SortedHashes:
        return SortedHashes(self.hashes)

    def find(self, column: Coded) -> Ints:
        """Each row's entry in `supplied`, or -1."""
        codes, labels = column.compact()
        at = self._search.find(hash_text(labels, self.seed))
        return np.where(at >= 0, self.entries[at], -1)[codes]
