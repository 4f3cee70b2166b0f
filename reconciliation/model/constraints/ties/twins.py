"""Finds tables that agree class by class, such as those of two teams at one grain. Their ties to others are alike.

Ten teams by week and ten by month make a hundred pairs, of which one needs a look.
"""

import numpy as np

from reconciliation.model.constraints.ties.matching import Tie
from reconciliation.model.constraints.ties.pairings import Pairing


class Twins:
    """Takes note of the pairings that are settled, and of the ties that were built for them."""

    def __init__(self) -> None:
        self._twin_of: dict[str, str] = {}  # leads to the one table that stands for all its twins
        self._settled: set[frozenset[str]] = set()

    def _pair(self, pairing: Pairing) -> frozenset[str]:
        tables = pairing.tables
        for side, table in enumerate(tables):
            while table in self._twin_of:
                table = self._twin_of[table]
            tables[side] = table
        return frozenset(tables)

    def is_settled(self, pairing: Pairing) -> bool:
        """Say whether its tables are twins, or twins of those of an earlier pairing."""
        pair = self._pair(pairing)
        return len(pair) == 1 or pair in self._settled

    def add(self, pairing: Pairing, tie: Tie | None) -> None:
        pair = self._pair(pairing)
        self._settled.add(pair)
        if tie and _makes_twins(tie):
            first, second = sorted(pair)
            self._twin_of[second] = first


def _makes_twins(tie: Tie) -> bool:
    """Each class must be tied to one of the other table's, and both must have the same columns and calendar."""
    first, second = tie.pairing.coverages
    is_one_to_one = first.size == second.size == tie.keys.size and bool(np.all(tie.present)) and tie.is_whole
    are_alike = (
        set(first.layout.labels) == set(second.layout.labels)
        and (first.grain, first.times.keys(), first.time) == (second.grain, second.times.keys(), second.time)
        and not any(coverage.fiscal or coverage.layout.stands_for_cells for coverage in (first, second))
    )
    return is_one_to_one and are_alike and tie.has_only_own_rows
