"""What is to be rounded."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Flags, Floats, Ints

GOLDEN = (5**0.5 - 1) / 2  # its multiples spread offsets evenly between 0 and 1


@dataclass(frozen=True)
class Classes:
    totals: Floats  # at the optimum
    lowest: Floats  # with every row rounded down, as far as its bounds allow
    highest: Floats
    series: Ints  # the same for the classes that differ only by their period
    table: Ints


@dataclass(frozen=True)
class Sums:
    """Constraints, each scaled so that its largest entry is 1."""

    matrix: sp.csr_array
    is_exact: Flags  # it has only the entries 1 and -1, so whole numbers can meet it
    least: Floats  # whole numbers, for those that are exact
    most: Floats
    blocks: list[slice]

    @staticmethod
    def of(matrix: sp.csr_array, ends: tuple[Floats, Floats], has_factors: Flags, blocks: list[slice]) -> "Sums":
        lengths, scale, spread = np.diff(matrix.indptr), *np.ones((2, matrix.shape[0]))
        filled, entries = lengths > 0, abs(matrix.data)
        scale[filled], spread[filled] = (
            end.reduceat(entries, matrix.indptr[:-1][filled]) for end in (np.maximum, np.minimum)
        )
        is_exact = filled & ~has_factors & (spread >= scale * (1 - 1e-12))
        data = matrix.data / np.repeat(scale, lengths)
        data = np.where(np.repeat(is_exact, lengths), np.sign(data), data)
        least, most = ends[0] / scale, ends[1] / scale
        least, most = np.ceil(least - 1e-7), np.floor(most + 1e-7)
        # Ends with no whole number between them have changed places, and either of those is as near as can be.
        scaled = sp.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)
        return Sums(scaled, is_exact, np.minimum(least, most), np.maximum(least, most), blocks)

    def misses(self, totals: Floats) -> Floats:
        """Of the exact constraints."""
        found = self.matrix @ totals
        return np.where(self.is_exact, abs(found - np.clip(found, self.least, self.most)), 0)
