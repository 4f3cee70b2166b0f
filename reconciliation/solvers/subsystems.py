"""Splits the constraints into connected components, and groups those into subsystems that are solved together."""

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


@dataclass(frozen=True, eq=False)
class Subsystem:
    """Whole connected components of the constraints, which can be solved apart from all others."""

    constraints: Ints  # their numbers in the whole, component by component
    classes: Ints
    matrix: sp.csr_array
    starts: Ints  # where each component's constraints begin
    class_starts: Ints
    pattern: bytes  # a digest of the matrix

    def row_sums(self, by_class: Floats) -> tuple[Floats, Floats]:
        """Return B times the values, and the same sums of the terms' magnitudes."""
        return row_sums(narrow(self.matrix.indptr), narrow(self.matrix.indices), self.matrix.data, by_class)

    def components(self) -> list["Subsystem"]:
        """Return each component by itself, with the numbers that its constraints and classes have in the whole."""
        if len(self.starts) == 1:
            return [self]
        return [
            replace(
                component, constraints=self.constraints[component.constraints], classes=self.classes[component.classes]
            )
            for component in split(self.matrix, most_classes=1)
        ]

    @cached_property
    def transposed(self) -> sp.csc_array:
        return self.matrix.T

    @cached_property
    def _constraint_counts(self) -> Ints:
        return np.diff(self.starts, append=len(self.constraints))

    @cached_property
    def _class_counts(self) -> Ints:
        return np.diff(self.class_starts, append=len(self.classes))

    def for_constraints(self, by_component: Any) -> Any:
        """Repeat each component's value for its constraints. A single value is left to broadcast."""
        return by_component[0] if len(by_component) == 1 else np.repeat(by_component, self._constraint_counts)

    def for_classes(self, by_component: Any) -> Any:
        """Repeat each component's value for its classes. A single value is left to broadcast."""
        return by_component[0] if len(by_component) == 1 else np.repeat(by_component, self._class_counts)

    def sum_constraints(self, by_constraint: Floats) -> Floats:
        """Add up a figure of the constraints by component."""
        return np.add.reduceat(by_constraint, self.starts)

    def sum_classes(self, by_class: Floats) -> Floats:
        """Add up a figure of the classes by component."""
        return np.add.reduceat(by_class, self.class_starts)


def _pattern_of(matrix: sp.csr_array) -> bytes:
    digest = xxhash.xxh3_128(str(matrix.shape).encode())
    for array in (matrix.indptr, matrix.indices, matrix.data):
        digest.update(array)
    return digest.digest()


def component_numbers(matrix: sp.csr_array) -> tuple[Ints, Ints]:
    """Return the component of each constraint, and of each class. Classes without constraints share the last number."""
    components = Components(*matrix.shape)
    components.add_rows(narrow(matrix.indptr), narrow(matrix.indices))
    return components.numbers()


def _as_one_component(matrix: sp.csr_array) -> Subsystem:
    height, width = matrix.shape
    return Subsystem(
        constraints=np.arange(height, dtype=np.int32),
        classes=np.arange(width, dtype=np.int32),
        matrix=matrix,
        starts=np.zeros(1, int),
        class_starts=np.zeros(1, int),
        pattern=_pattern_of(matrix),
    )


def _numbers_without(dropped: Ints, count: int) -> tuple[Ints, int]:
    """Return new numbers for the components, and how many stay. The dropped ones join the one after the last."""
    stays = np.append(np.ones(count, bool), False)
    stays[dropped] = False
    new_count = int(stays.sum())
    return narrow(np.where(stays, np.cumsum(stays) - 1, new_count)), new_count


def split(matrix: sp.csr_array, most_classes: int = _SUBSYSTEM_CLASSES, threads: int = 1) -> list[Subsystem]:
    """Return the subsystems of a matrix. A constraint without classes, or a class without constraints, is in none."""
    matrix = sp.csr_array(matrix)
    row_component, column_component = component_numbers(matrix)
    if matrix.nnz and not row_component.any() and not column_component.any():
        return [_as_one_component(matrix)]  # one large component is not copied

    starts = narrow(matrix.indptr)
    indices = narrow(matrix.indices)
    count = row_component.max(initial=-1) + 1
    is_empty = starts[1:] == starts[:-1]
    if is_empty.any():  # each such constraint is a component
        new_number, count = _numbers_without(row_component[is_empty], count)
        row_component = new_number[row_component]
        column_component = new_number[column_component]
    rows, row_starts = sort_by_group(row_component, count + 1)
    columns, column_starts = sort_by_group(column_component, count + 1)

    # The components that begin within the same stretch of `most_classes` classes make one subsystem.
    first_components = np.flatnonzero(np.diff(column_starts[:count] // most_classes, prepend=-1))
    cuts = np.append(first_components, count)
    local_class = np.empty(matrix.shape[1], np.int32)
    by_pattern: dict[bytes, sp.csr_array] = {}  # periods mostly repeat one pattern, which is kept once

    def subsystem(first: int, stop: int) -> Subsystem:
        constraints = rows[row_starts[first] : row_starts[stop]]
        classes = columns[column_starts[first] : column_starts[stop]]
        local_class[classes] = np.arange(len(classes), dtype=np.int32)
        shape = len(constraints), len(classes)
        local_matrix = sp.csr_array(submatrix(starts, indices, matrix.data, constraints, local_class), shape)
        pattern = _pattern_of(local_matrix)
        return Subsystem(
            constraints,
            classes,
            matrix=by_pattern.setdefault(pattern, local_matrix),
            starts=row_starts[first:stop].astype(int) - row_starts[first],
            class_starts=column_starts[first:stop].astype(int) - column_starts[first],
            pattern=pattern,
        )

    with ThreadPoolExecutor(threads) as pool:
        mapper = pool.map if threads > 1 else map
        return list(mapper(subsystem, cuts[:-1], cuts[1:]))
