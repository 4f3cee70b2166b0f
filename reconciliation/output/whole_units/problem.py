"""Describes what is to be rounded: the classes' totals, and the constraints on them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Flags, Floats, Ints, sums

_EQUAL_ENTRIES = 1e-12  # the share by which entries may differ and still count as equal
_LARGEST_ENTRY = 1000
_NEARLY_WHOLE = 1e-7  # an end so near a whole number is that number


@dataclass(frozen=True, eq=False)
class Classes:
    """The totals to be rounded, and the whole numbers that each can reach."""

    totals: Floats  # at the optimum
    lowest: Floats  # with every row rounded down, as far as its bounds allow
    highest: Floats
    series: Ints  # the same for the classes that differ only by their period
    table: Ints
    # A swept table is rounded already. Single rows of it are spare, and the totals of all its other rows are settled.
    is_spare: Flags
    is_settled: Flags

    @staticmethod
    def joined(tables: Sequence["Classes"]) -> "Classes":
        """Put those of some tables end to end, and number the series and the tables anew."""
        renumbered, first_series = [], 0
        for number, table in enumerate(tables):
            renumbered.append(replace(table, series=first_series + table.series, table=number + table.table))
            first_series += int(table.series.max()) + 1
        return Classes(
            *(np.concatenate([getattr(table, member.name) for table in renumbered]) for member in fields(Classes))
        )

    def series_errors(self, totals: Floats) -> Floats:
        """Give what rounding to these totals has added to each series."""
        return sums(self.series, totals - self.totals, int(self.series.max()) + 1)


class Subclasses(NamedTuple):
    """What one table brings to the rounding."""

    classes: Classes
    folding: sp.csr_array  # what a unit more in each adds to the columns of B
    uneven_columns: Ints  # those whose rows have factors that are no packs


@dataclass(frozen=True, eq=False)
class Sums:
    """Constraints, each scaled so that its largest entry is 1, or else so that its entries are whole numbers."""

    matrix: sp.csr_array
    is_exact: Flags  # its entries are whole, so whole numbers can meet it
    least: Floats  # whole numbers, for those that are exact
    most: Floats
    blocks: list[slice]

    @staticmethod
    def of(matrix: sp.csr_array, ends: tuple[Floats, Floats], has_factors: Flags, blocks: list[slice]) -> "Sums":
        """Take those whose entries are all 1 or -1 once scaled as exact.

        Draw their ends in to whole numbers: 3 ≤ 2a + 2b ≤ 9 becomes 2 ≤ a + b ≤ 4.
        """
        lengths = np.diff(matrix.indptr)
        smallest, largest = _extreme_entries(matrix)
        is_exact = (lengths > 0) & ~has_factors & (smallest >= largest * (1 - _EQUAL_ENTRIES))
        entries = matrix.data / np.repeat(largest, lengths)
        entries = np.where(np.repeat(is_exact, lengths), np.sign(entries), entries)
        scaled = sp.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)

        return Sums(scaled, is_exact, *_whole_ends(ends, largest), blocks)

    def with_packs(self, matrix: sp.csr_array, ends: tuple[Floats, Floats], has_factors: Flags) -> "Sums":
        """Also take those as exact that have whole entries of several sizes. The arguments are those of `of`."""
        lengths = np.diff(matrix.indptr)
        is_odd = (matrix.data % 1 != 0) | (abs(matrix.data) > _LARGEST_ENTRY)
        has_odd = sums(np.repeat(np.arange(len(lengths)), lengths), is_odd, len(lengths)) > 0
        has_packs = (lengths > 0) & ~self.is_exact & ~has_factors & ~has_odd
        entries = np.where(np.repeat(has_packs, lengths), matrix.data, self.matrix.data)
        least, most = np.where(has_packs, _whole_ends(ends, 1), (self.least, self.most))
        scaled = sp.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)
        return Sums(scaled, self.is_exact | has_packs, least, most, self.blocks)

    def shortfalls(self, totals: Floats) -> Floats:
        """Return what each exact constraint's sum needs to reach its nearer end, and zero for the others."""
        values = self.matrix @ totals
        return np.where(self.is_exact, np.clip(values, self.least, self.most) - values, 0)


def _whole_ends(ends: tuple[Floats, Floats], scale: Floats | float) -> tuple[Floats, Floats]:
    least, most = np.ceil(ends[0] / scale - _NEARLY_WHOLE), np.floor(ends[1] / scale + _NEARLY_WHOLE)
    # Ends with no whole number between them have changed places, and either of those is as near as can be.
    return np.minimum(least, most), np.maximum(least, most)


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
