"""Tells a table's rows apart by their packs: factors that take a few whole values, such as cases of 1, 6 and 12.

A class with several packs is rounded as one *subclass* for each. A case more in a subclass adds a whole number to its
ties, so that they can be met exactly.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from reconciliation.compute.arrays import Floats, Ints, taken
from reconciliation.compute.arrays.grouping import group
from reconciliation.compute.workers import Workers
from reconciliation.data.classes import Classes
from reconciliation.data.scanner import Scanner
from reconciliation.model.rows import RowBatch
from reconciliation.sources.parts import Part, PinnedTable

_MOST_SIZES = 32  # of one measure
_LARGEST_SIZE = 1000
_MOST_SUBCLASSES = 5_000_000


@dataclass(frozen=True, eq=False)
class Packs:
    """Subclass s is of class s // count. Without any packs, the subclasses are the classes."""

    sizes: Mapping[int, Floats]  # the sorted factors of each further measure that has packs, by its place among those

    @property
    def count(self) -> int:
        """How many subclasses a class can have."""
        return math.prod(map(len, self.sizes.values()))

    def split(self, batch: RowBatch) -> tuple[RowBatch, Ints]:
        """Group a batch's rows by subclass, so that a class can come several times. Also number those groups."""
        if not self.sizes:
            return batch, batch.classes
        subclasses = taken(batch.classes, batch.local).astype(np.int64)
        for measure, sizes in self.sizes.items():
            subclasses = subclasses * len(sizes) + np.searchsorted(sizes, batch.factors[measure])
        local, firsts = group([subclasses], len(subclasses))
        return replace(batch, local=local, classes=batch.classes[batch.local[firsts]]), subclasses[firsts]

    def factors_of(self, subclasses: Ints) -> dict[int, Floats]:
        """Give the subclasses' factors in each measure that has packs."""
        factors = {}
        for measure, sizes in reversed(list(self.sizes.items())):
            subclasses, place = np.divmod(subclasses, len(sizes))
            factors[measure] = sizes[place]
        return factors


def find_packs(table: Classes, pinned: PinnedTable, workers: Workers) -> Packs:
    """Read a table's factors, if it has any that are columns, and keep those that take a few whole values."""
    if len(table.layout.measures.names) == 1:
        return Packs({})
    by_part = workers.map(f"Finding the packs of {pinned.name}", _sizes_in_part, table.scanner, pinned.parts())
    packs = Packs({})
    for measure in sorted(set.intersection(*map(set, by_part))):
        sizes = np.unique(np.concatenate([part[measure] for part in by_part]))
        subclasses = min(table.keys.size * packs.count * len(sizes), table.rows)
        if _are_packs(sizes) and subclasses <= _MOST_SUBCLASSES:
            packs = Packs({**packs.sizes, measure: sizes})
    return packs


def _sizes_in_part(scanner: Scanner, part: Part) -> dict[int, Floats]:
    """Give the distinct factors of each further measure, for as long as they can be packs."""
    found = {measure: np.zeros(0) for measure in range(len(scanner.layout.measures.names) - 1)}
    for batch in part.batches([scanner.layout.value, *scanner.factor_inputs]):
        factors = scanner.factors(batch)
        found = {measure: np.union1d(sizes, factors[measure]) for measure, sizes in found.items()}
        found = {measure: sizes for measure, sizes in found.items() if _are_packs(sizes)}
        if not found:
            break
    return found


def _are_packs(sizes: Floats) -> bool:
    return len(sizes) <= _MOST_SIZES and not (sizes % 1).any() and sizes.max(initial=0) <= _LARGEST_SIZE
