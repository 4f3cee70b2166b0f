"""Solves with B diag(variance) Bᵀ, the one matrix that every method factors."""

import threading
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp
import xxhash

from reconciliation import limits
from reconciliation.arrays import Floats, Ints, inverse
from reconciliation.arrays._components import components
from reconciliation.arrays.grouping import group
from reconciliation.errors import Refused
from reconciliation.solvers.problem import Dual

SHIFT = 1e-13  # added to the unit diagonal, since redundant ties make the matrix singular
_SUBSYSTEM_CLASSES = 24_000  # small components are solved together, up to about this many classes


def _numbered(places: Ints) -> tuple[Ints, Ints]:
    """Each place's rank among the distinct ones, and those in order. They come in runs, which suits a merge sort."""
    numbers, firsts = group([places], len(places))
    distinct = places[firsts]
    order = np.argsort(distinct, kind="stable")
    return inverse(order).take(numbers), distinct[order]


class Normal:
    """The matrix's pattern is ordered once, and its entries come from a fixed linear map of the classes' variance."""

    def __init__(self, matrix: sp.csr_array) -> None:
        self._matrix, by_class = matrix, sp.csc_array(matrix)
        by_class.sort_indices()
        size, counts = by_class.shape[0], np.diff(by_class.indptr).astype(np.int64)
        pairs = counts * (counts + 1) // 2
        if pairs.sum() > limits.MATRIX_ENTRIES:
            raise Refused(
                f"The constraints overlap in {pairs.sum():,} places; the limit is {limits.MATRIX_ENTRIES:,}. "
                "Use fewer ties or overrides on the same rows."
            )
        # Each stored entry of a column pairs with itself and with the entries above it.
        partners = np.arange(by_class.nnz) - np.repeat(by_class.indptr[:-1], counts) + 1
        lower = np.repeat(np.arange(by_class.nnz), partners)
        upper = lower - (np.repeat(np.cumsum(partners), partners) - 1 - np.arange(len(lower)))
        places = by_class.indices[lower].astype(np.int64) * size + by_class.indices[upper]
        entry, pattern = _numbered(np.concatenate([places, np.arange(size) * (size + 1)]))
        self._columns, self._rows = np.divmod(pattern, max(size, 1))
        self._diagonal = entry[len(places) :]
        products, starts = by_class.data[lower] * by_class.data[upper], np.append(0, np.cumsum(pairs))
        self._assemble = sp.csc_array((products, entry[: len(places)], starts), (len(pattern), len(counts))).tocsr()
        starts = np.searchsorted(self._columns, np.arange(size + 1))
        self._upper = sp.csc_matrix((np.zeros(len(pattern)), self._rows, starts), (size, size))
        self._scale = np.ones(size)
        self._factors: Any = None

    def factor(self, variance: Floats, empty: Floats | None = None, shift: Floats | float = SHIFT) -> None:
        """`empty` stands in for the diagonal of constraints in which no row is free."""
        entries = self._assemble @ variance
        self._scale = _unit_scale(entries[self._diagonal], empty)
        entries *= self._scale.take(self._rows)
        entries *= self._scale.take(self._columns)
        entries[self._diagonal] = 1 + shift
        self._upper.data = entries
        if self._factors is None:
            self._factors = qdldl.Solver(self._upper, upper=True)
        else:
            self._factors.update(self._upper, upper=True)

    def solve(self, rhs: Floats) -> Floats:
        return self._scale * self._factors.solve(self._scale * rhs)

    def step(self, rhs: Floats) -> Dual:
        multipliers = self.solve(rhs)
        return Dual(multipliers, self._matrix.T @ multipliers)


def _unit_scale(diagonal: Floats, empty: Floats | None) -> Floats:
    diagonal = np.where(diagonal > 0, diagonal, 0 if empty is None else empty)
    return np.divide(1, np.sqrt(diagonal), out=np.zeros(len(diagonal)), where=diagonal > 0)


@dataclass(frozen=True)
class Subsystem:
    """Whole connected components of the constraints, which can be solved apart from all others."""

    constraints: Ints
    classes: Ints
    matrix: sp.csr_array
    starts: Ints  # where each component's constraints begin
    class_starts: Ints

    @cached_property
    def transposed(self) -> sp.csr_array:
        return self.matrix.T.tocsr()

    @cached_property
    def magnitudes(self) -> sp.csr_array:
        return abs(self.matrix)

    @cached_property
    def pattern(self) -> bytes:
        digest = xxhash.xxh3_128(str(self.matrix.shape).encode())
        for array in (self.matrix.indptr, self.matrix.indices, self.matrix.data):
            digest.update(array)
        return digest.digest()

    def for_constraints(self, by_component: Any) -> Any:
        return np.repeat(by_component, np.diff(self.starts, append=len(self.constraints)))

    def for_classes(self, by_component: Any) -> Any:
        return np.repeat(by_component, np.diff(self.class_starts, append=len(self.classes)))


def component_numbers(matrix: sp.csr_array) -> tuple[Ints, Ints]:
    """The component of each constraint, and of each class. The classes without constraints share the last number."""
    size, width = matrix.shape
    # A class joins each of its constraints to one of them. The extra node takes the classes that have none.
    hub = np.full(width, size, np.int32)
    row_of_entry = np.repeat(np.arange(size, dtype=np.int32), np.diff(matrix.indptr))
    hub[matrix.indices] = row_of_entry
    numbers = components(size + 1, row_of_entry, hub.take(matrix.indices))
    return numbers[:size], numbers.take(hub)


def split(matrix: sp.csr_array, most_classes: int = _SUBSYSTEM_CLASSES) -> list[Subsystem]:
    """The subsystems of a matrix. A constraint without classes, or a class without constraints, is in none."""
    matrix = sp.csr_array(matrix)
    numbers, width = component_numbers(matrix), matrix.shape[1]
    count = numbers[0].max(initial=-1) + 2
    heights, widths = (np.bincount(some, minlength=count) for some in numbers)
    real = (heights > 0) & (widths > 0)
    number = np.where(real, np.cumsum(real) - 1, real.sum()).astype(np.min_scalar_type(real.sum()))
    rows, columns = (np.argsort(number[part], kind="stable") for part in numbers)
    row_ends, column_ends = (np.append(0, np.cumsum(sizes[real])) for sizes in (heights, widths))
    position = np.empty(width, matrix.indices.dtype)
    position[columns] = np.arange(width)
    cuts = np.append(np.flatnonzero(np.diff(column_ends[:-1] // most_classes, prepend=-1)), real.sum())
    subsystems = []
    for first, last in zip(cuts, cuts[1:]):
        constraints, classes = rows[row_ends[first] : row_ends[last]], columns[column_ends[first] : column_ends[last]]
        part = matrix[constraints]
        indices = position[part.indices] - position[classes[0]]
        own = sp.csr_array((part.data, indices, part.indptr), (len(constraints), len(classes)))
        offsets = row_ends[first:last] - row_ends[first], column_ends[first:last] - column_ends[first]
        subsystems.append(Subsystem(constraints, classes, own, *offsets))
    return subsystems


class Normals:
    """Lends out factorisations, so that subsystems of one pattern are ordered once for each thread."""

    def __init__(self) -> None:
        self._idle: dict[bytes, list[Normal]] = {}
        self._lock = threading.Lock()

    def take(self, subsystem: Subsystem) -> Normal:
        with self._lock:
            if idle := self._idle.setdefault(subsystem.pattern, []):
                return idle.pop()
        return Normal(subsystem.matrix)

    def give_back(self, subsystem: Subsystem, normal: Normal) -> None:
        with self._lock:
            self._idle[subsystem.pattern].append(normal)
