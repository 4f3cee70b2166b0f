"""Finds connected components by union and find. SciPy's would load its dense linear algebra into every run."""

from libc.stdint cimport int32_t

from reconciliation.compute.arrays._chunks cimport check_indices, check_length, check_offsets

import numpy as np

from reconciliation.compute.arrays._sparse import gather


cdef inline int32_t root(int32_t* parent, int32_t node) noexcept nogil:
    """Return the root of a node's tree, and halve the path to it."""
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


cdef inline void join(int32_t* parent, int32_t left, int32_t right) noexcept nogil:
    """Merge the trees of two nodes under the lower root."""
    left, right = root(parent, left), root(parent, right)
    parent[max(left, right)] = min(left, right)


cdef class Components:
    """Groups constraints into components. Two constraints that share a class are in the same one."""

    cdef int32_t[::1] parent, hub  # a class's hub is one of its constraints, or else one past the last

    def __init__(self, Py_ssize_t constraints, Py_ssize_t classes):
        self.parent, self.hub = np.arange(constraints + 1, dtype=np.int32), np.full(classes, constraints, np.int32)

    cdef inline void link(self, int32_t constraint, int32_t column) noexcept nogil:
        if self.hub[column] == self.parent.shape[0] - 1:
            self.hub[column] = constraint
        else:
            join(&self.parent[0], constraint, self.hub[column])

    def add(
        self, const int32_t[::1] constraints, const int32_t[::1] classes, int32_t first_constraint, int32_t first_class
    ):
        """Add entries of B, whose numbers count from `first_constraint` and `first_class`."""
        check_length(classes.shape[0], constraints.shape[0])
        if not (0 <= first_constraint < self.parent.shape[0] and 0 <= first_class <= self.hub.shape[0]):
            raise IndexError("There is no such constraint or class.")
        check_indices(constraints, self.parent.shape[0] - 1 - first_constraint)
        check_indices(classes, self.hub.shape[0] - first_class)
        cdef Py_ssize_t i
        with nogil:
            for i in range(classes.shape[0]):
                self.link(constraints[i] + first_constraint, classes[i] + first_class)

    def add_rows(self, const int32_t[::1] starts, const int32_t[::1] classes):
        """Add all entries of B, in compressed rows."""
        check_length(starts.shape[0], self.parent.shape[0])
        check_offsets(starts, classes.shape[0])
        check_indices(classes, self.hub.shape[0])
        cdef Py_ssize_t row, entry
        with nogil:
            for row in range(starts.shape[0] - 1):
                for entry in range(starts[row], starts[row + 1]):
                    self.link(row, classes[entry])

    def numbers(self):
        """Return the component of each constraint, and of each class.

        Components are numbered in order of their first constraints. Classes without constraints share the last number.
        """
        result = np.empty(self.parent.shape[0], np.int32)
        cdef int32_t[::1] component = result
        cdef int32_t count = 0
        cdef Py_ssize_t i
        with nogil:
            for i in range(component.shape[0]):
                component[i] = count if self.parent[i] == i else component[self.parent[i]]
                count += self.parent[i] == i
        return result[:len(result) - 1], gather(result, self.hub)
