"""Connected components by union and find. SciPy's would load its dense linear algebra into every run."""

from libc.stdint cimport int32_t

from reconciliation.arrays._chunks cimport check_indices, check_length

import numpy as np


cdef inline int32_t root(int32_t* parent, int32_t node) noexcept nogil:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


def components(Py_ssize_t size, const int32_t[::1] first, const int32_t[::1] second):
    """Each node's component, given the two ends of each link. Components are numbered in order of their first node."""
    check_length(second.shape[0], first.shape[0])
    check_indices(first, size)
    check_indices(second, size)
    result = np.empty(size, np.int32)
    cdef int32_t[::1] component = result, parent = np.arange(size, dtype=np.int32)
    cdef int32_t one, other, count = 0
    cdef Py_ssize_t i
    with nogil:
        for i in range(first.shape[0]):
            one, other = root(&parent[0], first[i]), root(&parent[0], second[i])
            parent[max(one, other)] = min(one, other)
        for i in range(size):
            component[i] = count if parent[i] == i else component[parent[i]]
            count += parent[i] == i
    return result
