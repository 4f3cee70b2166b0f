"""A figure for each of some hashed keys."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reconciliation.compute.arrays import Floats, Hashes
from reconciliation.compute.arrays.hashing import SortedHashes


@dataclass(frozen=True)
class ByHash:
    hashes: Hashes  # in order
    figures: Floats

    @staticmethod
    def added(parts: list["ByHash"]) -> "ByHash":
        """The parts need be in no order, and may repeat a hash."""
        hashes = np.concatenate([np.zeros(0, np.uint64), *(part.hashes for part in parts)])
        if not len(hashes):
            return ByHash(hashes, np.zeros(0))
        order = np.argsort(hashes)
        hashes, figures = hashes[order], np.concatenate([part.figures for part in parts])[order]
        firsts = np.flatnonzero(np.append(True, hashes[1:] != hashes[:-1]))
        return ByHash(hashes[firsts], np.add.reduceat(figures, firsts))

    @cached_property
    def _search(self) -> SortedHashes:
        return SortedHashes(self.hashes)

    def of(self, hashes: Hashes, absent: float) -> Floats:
        at = self._search.find(hashes)
        return np.where(at >= 0, self.figures[at], absent) if len(self.figures) else np.full(len(at), float(absent))
