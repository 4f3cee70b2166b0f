"""A lookup by key, compact enough for tens of millions of keys: 8 bytes for each, and 1 to 4 for its entry."""

from dataclasses import dataclass

import numpy as np

from reconciliation.arrays import Hashes, Ints
from reconciliation.arrays._hashing import find_hashes
from reconciliation.arrays.hashing import hash_text
from reconciliation.arrays.keys import Coded, Keys


@dataclass(frozen=True)
class Catalog:
    seed: int
    hashes: Hashes  # of the keys' text, in order
    entries: Ints  # for each hash, its row of `supplied`
    supplied: Keys

    def find(self, column: Coded) -> Ints:
        """Each row's entry in `supplied`, or -1."""
        codes, labels = column.compact()
        at = find_hashes(hash_text(labels, self.seed), self.hashes)
        return np.where(at >= 0, self.entries[at], -1)[codes]
