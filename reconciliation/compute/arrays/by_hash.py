"""Maps hashed keys to figures."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reconciliation.compute.arrays import Floats, Hashes
from reconciliation.compute.arrays.hashing import SortedHashes


@dataclass(frozen=True, eq=False)
class ByHash:
    """A figure for each of some distinct hashes. Releases store the arrays under the fields' names."""

    hashes: Hashes  # in order
    figures: Floats

    @staticmethod
    def added(parts: list["ByHash"]) -> "ByHash":
        """Add up the parts' figures by hash. The parts need be in no order, and may repeat a hash."""
        hashes = np.concatenate([np.zeros(0, np.uint64), *(part.hashes for part in parts)])
        if not len(hashes):
            return ByHash(hashes, np.zeros(0))
        order = np.argsort(hashes)
        hashes = hashes[order]
        figures = np.concatenate([part.figures for part in parts])[order]
        firsts = np.flatnonzero(np.append(True, hashes[1:] != hashes[:-1]))
        return ByHash(hashes[firsts], np.add.reduceat(figures, firsts))

    @cached_property
    def _search(self) -> SortedHashes:
        return SortedHashes(self.hashes)

    def of(self, hashes: Hashes, absent: float) -> Floats:
        """Return the figure of each hash, or `absent` for one that is not here."""
        if not len(self.figures):
            return np.full(len(hashes), float(absent))
        places = self._search.find(hashes)
        return np.where(places >= 0, self.figures[places], absent)
