"""The connected components of the constraints, in groups that are solved together."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import xxhash

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.arrays._components import Components
from reconciliation.compute.arrays._sparse import row_sums, sort_by_group, submatrix
from reconciliation.compute.arrays.keys import narrow

_SUBSYSTEM_CLASSES = 24_000  # small components are solved together, up to about this many classes


@dataclass(frozen=True)
class Subsystem:
    """Whole connected components of the constraints, which can be solved apart from all others."""

    constraints: Ints
    classes: Ints
    matrix: sp.csr_array
    starts: Ints  # where each component's constraints begin
    class_starts: Ints
    pattern: bytes  # a digest of the matrix

    def row_sums(self, by_class: Floats) -> tuple[Floats, Floats]:
        """B times the values, and the same of their magnitudes."""
        return row_sums(narrow(self.matrix.indptr), narrow(self.matrix.indices), self.matrix.data, by_class)

    def components(self) -> list["Subsystem"]:
        """Each by itself, with the numbers that its constraints and classes have in the whole."""
        if len(self.starts) == 1:
            return [self]
        return [
            replace(one, constraints=self.constraints[one.constraints], classes=self.classes[one.classes])
            for one in split(self.matrix, most_classes=1)
        ]

    @cached_property
    def transposed(self) -> sp.csc_array:
        return self.matrix.T

    @cached_property
    def _sizes(self) -> tuple[Ints, Ints]:
        return np.diff(self.starts, append=len(self.constraints)), np.diff(self.class_starts, append=len(self.classes))

    def for_constraints(self, by_component: Any) -> Any:
        """A single value is left to broadcast."""
        return by_component[0] if len(by_component) == 1 else np.repeat(by_component, self._sizes[0])

    def for_classes(self, by_component: Any) -> Any:
        return by_component[0] if len(by_component) == 1 else np.repeat(by_component, self._sizes[1])


def _pattern_of(matrix: sp.csr_array) -> bytes:
    digest = xxhash.xxh3_128(str(matrix.shape).encode())
    for array in (matrix.indptr, matrix.indices, matrix.data):
        digest.update(array)
    return digest.digest()


def component_numbers(matrix: sp.csr_array) -> tuple[Ints, Ints]:
    """The component of each constraint, and of each class. The classes without constraints share the last number."""
    found = Components(*matrix.shape)
    found.add_rows(narrow(matrix.indptr), narrow(matrix.indices))
    return found.numbers()


def split(matrix: sp.csr_array, most_classes: int = _SUBSYSTEM_CLASSES, threads: int = 1) -> list[Subsystem]:
    """The subsystems of a matrix. A constraint without classes, or a class without constraints, is in none."""
    matrix = sp.csr_array(matrix)
    of_row, of_column = component_numbers(matrix)
    if matrix.nnz and not of_row.any() and not of_column.any():  # one large component is not copied
        every = (np.arange(size, dtype=np.int32) for size in matrix.shape)
        return [Subsystem(next(every), next(every), matrix, np.zeros(1, int), np.zeros(1, int), _pattern_of(matrix))]
    count, starts, indices = of_row.max(initial=-1) + 1, narrow(matrix.indptr), narrow(matrix.indices)
    if (is_empty := starts[1:] == starts[:-1]).any():  # each is a component, and goes last
        is_real = np.append(np.ones(count, bool), False)
        is_real[of_row[is_empty]] = False
        count = int(is_real.sum())
        number = narrow(np.where(is_real, np.cumsum(is_real) - 1, count))
        of_row, of_column = number[of_row], number[of_column]
    (rows, row_ends), (columns, column_ends) = (sort_by_group(some, count + 1) for some in (of_row, of_column))
    cuts = np.append(np.flatnonzero(np.diff(column_ends[:count] // most_classes, prepend=-1)), count)
    position = np.empty(matrix.shape[1], np.int32)
    matrices: dict[bytes, sp.csr_array] = {}  # periods mostly repeat one pattern, which is kept once

    def subsystem(first: int, last: int) -> Subsystem:
        constraints, classes = rows[row_ends[first] : row_ends[last]], columns[column_ends[first] : column_ends[last]]
        position[classes] = np.arange(len(classes), dtype=np.int32)
        own = sp.csr_array(
            submatrix(starts, indices, matrix.data, constraints, position), (len(constraints), len(classes))
        )
        offsets = (ends[first:last].astype(int) - ends[first] for ends in (row_ends, column_ends))
        pattern = _pattern_of(own)
        return Subsystem(constraints, classes, matrices.setdefault(pattern, own), next(offsets), next(offsets), pattern)

    with ThreadPoolExecutor(threads) as pool:
        return list((pool.map if threads > 1 else map)(subsystem, cuts[:-1], cuts[1:]))
