"""A snapshot as learning sees it: its classes and their ties, in the measure of the actuals."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats, Hashes, Ints, sums


@dataclass(frozen=True)
class Outline:
    table: Ints  # of each class, by its place in today's plan
    series: Hashes  # the same for a table's classes that differ only by their period
    grain: Ints
    first: Ints  # day of its period, or 0
    last: Ints
    base: Floats
    share: Floats  # of its series and period, which an override can divide into several classes
    matrix: sp.csr_array
    rhs: Floats

    @cached_property
    def distinct_series(self) -> tuple[Hashes, Ints]:
        hashes, numbers = np.unique(self.series, return_inverse=True)
        return hashes, numbers

    @cached_property
    def volumes(self) -> Floats:
        """Each distinct series' mean forecast for a period."""
        hashes, numbers = self.distinct_series
        return sums(numbers, abs(self.base), len(hashes)) / sums(numbers, self.share, len(hashes))

    @cached_property
    def days(self) -> Floats:
        """In each class's period. One without a known period is taken to cover all the others'."""
        dated = self.first > 0
        span = self.last.max() - self.first[dated].min() + 1 if dated.any() else 1
        return np.where(dated, self.last - self.first + 1.0, span)

    @cached_property
    def periods(self) -> Ints:
        """A number for each class's grain and period."""
        return np.unique(self.last.astype(np.int64) * 8 + self.grain, return_inverse=True)[1]

    def to_arrays(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in _ARRAYS}
        return own | {"data": self.matrix.data, "indices": self.matrix.indices, "indptr": self.matrix.indptr}

    @staticmethod
    def from_arrays(arrays: dict[str, Any]) -> "Outline":
        shape = len(arrays["rhs"]), len(arrays["base"])
        matrix = sp.csr_array((arrays["data"], arrays["indices"], arrays["indptr"]), shape)
        return Outline(matrix=matrix, **{name: arrays[name] for name in _ARRAYS})


_ARRAYS = ("table", "series", "grain", "first", "last", "base", "share", "rhs")
