"""Connected components by union and find. SciPy's would load its dense linear algebra into every run."""

from libc.stdint cimport int32_t

from reconciliation.compute.arrays._chunks cimport check_indices, check_length, check_offsets

import numpy as np

from reconciliation.compute.arrays._sparse import gather


cdef inline int32_t root(int32_t* parent, int32_t node) noexcept nogil:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


cdef inline void join(int32_t* parent, int32_t one, int32_t other) noexcept nogil:
    one, other = root(parent, one), root(parent, other)
    parent[max(one, other)] = min(one, other)


cdef class Components:
    """Of constraints, which are joined by the classes that they share."""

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
        """Entries of B, whose numbers count from the given ones."""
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
        check_length(starts.shape[0], self.parent.shape[0])
        check_offsets(starts, classes.shape[0])
        check_indices(classes, self.hub.shape[0])
        cdef Py_ssize_t row, at
        with nogil:
            for row in range(starts.shape[0] - 1):
                for at in range(starts[row], starts[row + 1]):
                    self.link(row, classes[at])

    def numbers(self):
        """Of each constraint, in order of their first; and of each class. Those without constraints share the last."""
        result = np.empty(self.parent.shape[0], np.int32)
        cdef int32_t[::1] component = result
        cdef int32_t count = 0
        cdef Py_ssize_t i
        with nogil:
            for i in range(component.shape[0]):
                component[i] = count if self.parent[i] == i else component[self.parent[i]]
                count += self.parent[i] == i
        return result[:len(result) - 1], gather(result, self.hub)
