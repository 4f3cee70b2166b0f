"""Describes a snapshot as learning sees it: its classes and their ties, in the measure of the actuals."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats, Hashes, Ints, sums

_GRAINS = 8  # more than the number of any grain
_DENSE_ARRAYS = ("table", "series", "grain", "first", "last", "base", "share", "disagreement", "rhs")


@dataclass(frozen=True, eq=False)
class Outline:
    """A snapshot's classes and constraints as arrays. Those before `matrix` go by class."""

    table: Ints  # its place in today's plan
    series: Hashes  # the same for a table's classes that differ only by their period
    grain: Ints
    first: Ints  # day of its period, or 0
    last: Ints
    base: Floats
    share: Floats  # of its series and period, which a label can share with its successor
    disagreement: Floats  # how far it would have to move to meet the nearest of its ties alone, or 0 without any
    matrix: sp.csr_array
    rhs: Floats
    unlisted: int = 0  # how many more classes it would have if its swept tables were not summed up by margin

    @cached_property
    def distinct_series(self) -> tuple[Hashes, Ints]:
        """Return the series' hashes in order, and each class's place among them."""
        hashes, numbers = np.unique(self.series, return_inverse=True)
        return hashes, numbers

    @cached_property
    def volumes(self) -> Floats:
        """Return each distinct series' mean forecast for a period."""
        hashes, numbers = self.distinct_series
        return sums(numbers, abs(self.base), len(hashes)) / sums(numbers, self.share, len(hashes))

    @cached_property
    def days(self) -> Floats:
        """Return the days in each class's period. One without a known period is taken to cover all the others'."""
        is_dated = self.first > 0
        horizon = self.last.max() - self.first[is_dated].min() + 1 if is_dated.any() else 1
        return np.where(is_dated, self.last - self.first + 1.0, horizon)

    @cached_property
    def periods(self) -> Ints:
        """Return a number for each class's grain and period."""
        earliest = self.last[self.last > 0].min(initial=self.last.max())
        days = np.maximum(self.last - earliest + 1, 0)
        _, numbers = renumbered(days * _GRAINS + self.grain)
        return numbers

    def take(self, classes: Ints) -> "Outline":
        by_class = {name: getattr(self, name)[classes] for name in _DENSE_ARRAYS if name != "rhs"}
        matrix = self.matrix[:, classes]
        rows = np.flatnonzero(np.diff(matrix.indptr))
        return replace(self, **by_class, matrix=matrix[rows], rhs=self.rhs[rows])

    def to_arrays(self) -> dict[str, Any]:
        dense = {name: getattr(self, name) for name in _DENSE_ARRAYS}
        sparse = {"data": self.matrix.data, "indices": self.matrix.indices, "indptr": self.matrix.indptr}
        return dense | sparse | {"unlisted": self.unlisted}

    @staticmethod
    def from_arrays(arrays: dict[str, Any]) -> "Outline":
        shape = len(arrays["rhs"]), len(arrays["base"])
        matrix = sp.csr_array((arrays["data"], arrays["indices"], arrays["indptr"]), shape)
        return Outline(
            matrix=matrix, unlisted=int(arrays["unlisted"]), **{name: arrays[name] for name in _DENSE_ARRAYS}
        )


def renumbered(numbers: Ints) -> tuple[Ints, Ints]:
    """Return the distinct numbers in order, and each number's place among them, without sorting."""
    is_used = np.bincount(numbers) > 0
    return np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[numbers]
