"""Factorises B diag(variance) Bᵀ as L D Lᵀ, straight from B and in a given order of its rows.

QDLDL takes three times as long on M5's shape: it orders the matrix itself, and needs it assembled and copied.
"""

from libc.stdint cimport int32_t, int64_t, uint8_t

from reconciliation.compute.arrays._chunks cimport check_indices, check_length, check_offsets

import numpy as np


cdef double walk(
    const int32_t[::1] starts,
    const int32_t[::1] classes,
    Py_ssize_t width,
    const int32_t[::1] order,
    double most,
    int64_t[::1] places,
    int32_t[::1] below,
) except -1:
    """Visit each entry of L by way of the elimination tree, and return the multiplications that factorising takes.

    An entry moves its column's place on, and leaves its row in `below` if that is given. A class joins all its
    constraints to each other, but a link from each to the first of them gives the same L.
    """
    cdef Py_ssize_t size = order.shape[0], step, k
    check_length(starts.shape[0], size + 1)
    check_offsets(starts, classes.shape[0])
    check_indices(classes, width)
    check_indices(order, size)
    cdef int32_t[::1] first = np.empty(width, np.int32), met = np.zeros(width, np.int32)
    cdef int32_t[::1] parent = np.full(size, -1, np.int32), seen = np.full(size, -1, np.int32)
    cdef int32_t node, column
    cdef int64_t work = 0
    cdef bint is_filling = below is not None
    with nogil:
        for step in range(size):
            seen[step] = step
            for k in range(starts[order[step]], starts[order[step] + 1]):
                column = classes[k]
                first[column] = node = first[column] if met[column] else <int32_t>step
                met[column] += 1
                work += met[column]
                while seen[node] != step:
                    seen[node] = step
                    if is_filling:
                        below[places[node]] = step
                    places[node] += 1
                    work += places[node]
                    if parent[node] < 0:
                        parent[node] = step
                    node = parent[node]
            if not is_filling and work > most:
                break
    return work


def factorisation_work(starts, classes, Py_ssize_t width, order, double most):
    """Return the multiplications that factorising takes if B's rows go in this order; or a figure past `most`."""
    return walk(starts, classes, width, order, most, np.zeros(len(order), np.int64), None)


def continue_chains(const int32_t[::1] starts, const int32_t[::1] classes, Py_ssize_t width, Py_ssize_t most_entries):
    """Flag each row of B that shares a class with the row before it, where neither has more than so many entries."""
    check_offsets(starts, classes.shape[0])
    check_indices(classes, width)
    result = np.zeros(starts.shape[0] - 1, np.uint8)
    cdef uint8_t[::1] continues = result
    cdef int32_t[::1] after_last_row = np.zeros(width, np.int32)
    cdef Py_ssize_t row, k
    with nogil:
        for row in range(continues.shape[0]):
            if starts[row + 1] - starts[row] <= most_entries:
                for k in range(starts[row], starts[row + 1]):
                    continues[row] |= row > 0 and after_last_row[classes[k]] == row
                    after_last_row[classes[k]] = row + 1
    return result.view(bool)


cdef inline void subtract_column(
    double* sums, const int32_t* rows, const double* entries, Py_ssize_t count, double times
) noexcept nogil:
    """A long column mostly ends in consecutive rows, of which the processor can take several at a time."""
    cdef Py_ssize_t place = 0, k, shift
    if count > 0:
        shift = rows[count - 1] - (count - 1)
        while rows[place] - place != shift:
            sums[rows[place]] -= entries[place] * times
            place += 1
        for k in range(place, count):
            sums[shift + k] -= entries[k] * times


cdef class Factorisation:
    """Holds L and D, whose rows and columns go by their step in the order. B has no entry twice, and must not change.
    """

    cdef const int32_t[::1] starts, classes, order
    cdef const double[::1] values
    cdef int32_t[::1] class_starts, class_steps  # B by class
    cdef double[::1] class_values
    cdef int64_t[::1] column_starts, row_starts, ends
    cdef int32_t[::1] below, left  # the rows in each column of L, and the columns in each row
    cdef double[::1] entries, inverse_pivots, scratch

    def __init__(self, starts, classes, values, Py_ssize_t width, order):
        self.starts, self.classes, self.values, self.order = starts, classes, values, order
        check_length(len(values), len(classes))
        size = len(order)
        counts = np.zeros(size + 1, np.int64)
        walk(starts, classes, width, order, np.inf, counts[1:], None)
        if not np.bincount(order, minlength=size).all():
            raise IndexError("The order leaves a row out.")
        self.column_starts = column_starts = np.cumsum(counts)
        self.ends, self.below = column_starts[:size].copy(), np.empty(column_starts[size], np.int32)
        walk(starts, classes, width, order, np.inf, self.ends, self.below)
        self.entries, self.inverse_pivots, self.scratch = np.zeros(column_starts[size]), np.zeros(size), np.zeros(size)
        self._list_rows()
        self._list_classes(width)

    cdef _list_rows(self):
        """List the columns in each row of L."""
        cdef Py_ssize_t size = self.order.shape[0], step, k
        cdef int64_t[::1] places = np.zeros(size + 2, np.int64)
        self.left = np.empty(self.below.shape[0], np.int32)
        with nogil:
            for k in range(self.below.shape[0]):
                places[self.below[k] + 2] += 1
            for step in range(size):
                places[step + 2] += places[step + 1]
            for step in range(size):
                for k in range(self.column_starts[step], self.column_starts[step + 1]):
                    self.left[places[self.below[k] + 1]] = step
                    places[self.below[k] + 1] += 1
        self.row_starts = places

    cdef _list_classes(self, Py_ssize_t width):
        """List the entries of B by class, in the order of the steps."""
        cdef Py_ssize_t size = self.order.shape[0], step, k, column
        cdef int32_t[::1] places = np.zeros(width + 2, np.int32)
        self.class_steps, self.class_values = np.empty(self.classes.shape[0], np.int32), np.empty(self.classes.shape[0])
        with nogil:
            for k in range(self.starts[0], self.starts[size]):
                places[self.classes[k] + 2] += 1
            for column in range(width):
                places[column + 2] += places[column + 1]
            for step in range(size):
                for k in range(self.starts[self.order[step]], self.starts[self.order[step] + 1]):
                    column = self.classes[k] + 1
                    self.class_steps[places[column]], self.class_values[places[column]] = step, self.values[k]
                    places[column] += 1
        self.class_starts = places

    def factorise(self, const double[::1] variance, const double[:] empty, const double[:] shift):
        """Compute L and D. Each row's diagonal, or `empty` where that is zero, first grows by its share `shift`."""
        cdef Py_ssize_t size = self.order.shape[0], step, row, k, other, column, end
        check_length(variance.shape[0], self.class_starts.shape[0] - 2)
        check_length(empty.shape[0], size)
        check_length(shift.shape[0], size)
        cdef double* sums = &self.scratch[0]
        cdef double* entries = &self.entries[0]
        cdef const int32_t* below = &self.below[0]
        cdef const int32_t* class_steps = &self.class_steps[0]
        cdef const double* class_values = &self.class_values[0]
        cdef double pivot, least, weighted, entry
        with nogil:
            for step in range(size):
                row, pivot, self.ends[step] = self.order[step], 0, self.column_starts[step]
                for k in range(self.starts[row], self.starts[row + 1]):
                    weighted, other = self.values[k] * variance[self.classes[k]], self.class_starts[self.classes[k]]
                    pivot += weighted * self.values[k]
                    while class_steps[other] != step:
                        sums[class_steps[other]] += weighted * class_values[other]
                        other += 1
                pivot = pivot if pivot > 0 else empty[row]
                least = pivot * shift[row]
                pivot += least
                for k in range(self.row_starts[step], self.row_starts[step + 1]):
                    column = self.left[k]
                    weighted, end = sums[column], self.ends[column]
                    sums[column], self.ends[column] = 0, end + 1
                    other = self.column_starts[column]
                    subtract_column(sums, below + other, entries + other, end - other, weighted)
                    entries[end] = entry = weighted * self.inverse_pivots[column]
                    pivot -= entry * weighted
                pivot = max(pivot, least)  # only rounding can take it lower
                self.inverse_pivots[step] = 1 / pivot if pivot > 0 else 0

    def solve(self, const double[::1] rhs):
        """Return the x for which L D Lᵀ x = rhs."""
        cdef Py_ssize_t size = self.order.shape[0], step, k
        check_length(rhs.shape[0], size)
        result = np.empty(size)
        cdef double[::1] solution = result, ordered = np.empty(size)
        cdef const double* entries = &self.entries[0]
        cdef const int32_t* below = &self.below[0]
        cdef double value
        with nogil:
            for step in range(size):
                ordered[step] = rhs[self.order[step]]
            for step in range(size):
                value = ordered[step]
                for k in range(self.column_starts[step], self.column_starts[step + 1]):
                    ordered[below[k]] -= entries[k] * value
            for step in range(size - 1, -1, -1):
                value = ordered[step] * self.inverse_pivots[step]
                for k in range(self.column_starts[step], self.column_starts[step + 1]):
                    value -= entries[k] * ordered[below[k]]
                solution[self.order[step]] = ordered[step] = value
        return result
