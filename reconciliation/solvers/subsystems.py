"""The connected components of the constraints, in groups that are solved together."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import xxhash

from reconciliation.arrays import Floats, Ints
from reconciliation.arrays._components import Components
from reconciliation.arrays._sparse import row_sums
from reconciliation.arrays.keys import narrow

_SUBSYSTEM_CLASSES = 24_000  # small components are solved together, up to about this many classes


@dataclass(frozen=True)
class Subsystem:
    """Whole connected components of the constraints, which can be solved apart from all others."""

    constraints: Ints
    classes: Ints
    matrix: sp.csr_array
    starts: Ints  # where each component's constraints begin
    class_starts: Ints

    def row_sums(self, by_class: Floats) -> tuple[Floats, Floats]:
        """B times the values, and the same of their magnitudes."""
        return row_sums(narrow(self.matrix.indptr), narrow(self.matrix.indices), self.matrix.data, by_class)

    @cached_property
    def pattern(self) -> bytes:
        digest = xxhash.xxh3_128(str(self.matrix.shape).encode())
        for array in (self.matrix.indptr, self.matrix.indices, self.matrix.data):
            digest.update(array)
        return digest.digest()

    def components(self) -> list["Subsystem"]:
        """Each by itself, with the numbers that its constraints and classes have in the whole."""
        if len(self.starts) == 1:
            return [self]
        return [
            replace(one, constraints=self.constraints[one.constraints], classes=self.classes[one.classes])
            for one in split(self.matrix, most_classes=1)
        ]

    def for_constraints(self, by_component: Any) -> Any:
        return np.repeat(by_component, np.diff(self.starts, append=len(self.constraints)))

    def for_classes(self, by_component: Any) -> Any:
        """A single value is left to broadcast."""
        if len(by_component) == 1:
            return by_component
        return np.repeat(by_component, np.diff(self.class_starts, append=len(self.classes)))


def component_numbers(matrix: sp.csr_array) -> tuple[Ints, Ints]:
    """The component of each constraint, and of each class. The classes without constraints share the last number."""
    found = Components(*matrix.shape)
    found.add_rows(narrow(matrix.indptr), narrow(matrix.indices))
    return found.numbers()


def split(matrix: sp.csr_array, most_classes: int = _SUBSYSTEM_CLASSES) -> list[Subsystem]:
    """The subsystems of a matrix. A constraint without classes, or a class without constraints, is in none."""
    matrix = sp.csr_array(matrix)
    numbers, width = component_numbers(matrix), matrix.shape[1]
    if matrix.nnz and not numbers[0].any() and not numbers[1].any():  # one large component is not copied
        every = (np.arange(size, dtype=np.int32) for size in matrix.shape)
        return [Subsystem(next(every), next(every), matrix, np.zeros(1, int), np.zeros(1, int))]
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
