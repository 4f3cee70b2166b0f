"""Describes what is to be rounded: the classes' totals, and the constraints on them."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Flags, Floats, Ints

GOLDEN = (5**0.5 - 1) / 2  # the fractions of its multiples lie evenly between 0 and 1
_EQUAL_ENTRIES = 1e-12  # the share by which entries may differ and still count as equal
_NEARLY_WHOLE = 1e-7  # an end so near a whole number is that number


@dataclass(frozen=True, eq=False)
class Classes:
    """The totals to be rounded, and the whole numbers that each can reach."""

    totals: Floats  # at the optimum
    lowest: Floats  # with every row rounded down, as far as its bounds allow
    highest: Floats
    series: Ints  # the same for the classes that differ only by their period
    table: Ints


@dataclass(frozen=True, eq=False)
class Sums:
    """Constraints, each scaled so that its largest entry is 1."""

    matrix: sp.csr_array
    is_exact: Flags  # it has only the entries 1 and -1, so whole numbers can meet it
    least: Floats  # whole numbers, for those that are exact
    most: Floats
    blocks: list[slice]

    @staticmethod
    def of(matrix: sp.csr_array, ends: tuple[Floats, Floats], has_factors: Flags, blocks: list[slice]) -> "Sums":
        """Scale the constraints, and draw their ends in to whole numbers: 3 ≤ 2a + 2b ≤ 9 becomes 2 ≤ a + b ≤ 4."""
        lengths = np.diff(matrix.indptr)
        smallest, largest = _extreme_entries(matrix)
        is_exact = (lengths > 0) & ~has_factors & (smallest >= largest * (1 - _EQUAL_ENTRIES))
        entries = matrix.data / np.repeat(largest, lengths)
        entries = np.where(np.repeat(is_exact, lengths), np.sign(entries), entries)
        scaled = sp.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)

        least, most = ends
        least = np.ceil(least / largest - _NEARLY_WHOLE)
        most = np.floor(most / largest + _NEARLY_WHOLE)
        # Ends with no whole number between them have changed places, and either of those is as near as can be.
        return Sums(scaled, is_exact, np.minimum(least, most), np.maximum(least, most), blocks)

    def misses(self, totals: Floats) -> Floats:
        """Return by how much these totals miss each exact constraint, and zero for the others."""
        values = self.matrix @ totals
        return np.where(self.is_exact, abs(values - np.clip(values, self.least, self.most)), 0)


def _extreme_entries(matrix: sp.csr_array) -> tuple[Floats, Floats]:
    """Return the smallest and largest magnitude in each row, or 1 for an empty row."""
    has_entries = np.diff(matrix.indptr) > 0
    starts = matrix.indptr[:-1][has_entries]
    magnitudes = abs(matrix.data)
    smallest = np.ones(matrix.shape[0])
    smallest[has_entries] = np.minimum.reduceat(magnitudes, starts)
    largest = np.ones(matrix.shape[0])
    largest[has_entries] = np.maximum.reduceat(magnitudes, starts)
    return smallest, largest
