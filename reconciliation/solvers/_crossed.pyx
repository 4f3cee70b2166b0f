"""Loops over B, for components that are too costly to factorise."""

from libc.math cimport fabs, isfinite
from libc.stdint cimport int32_t, uint8_t

from reconciliation.compute.arrays._chunks cimport check_indices, check_length, check_offsets

import numpy as np


def disjoint_rows(const int32_t[::1] starts, const int32_t[::1] classes, Py_ssize_t width, const int32_t[::1] order):
    """Flag rows of B that share no class. Those that `order` lists are taken in turn, as long as they fit."""
    check_offsets(starts, classes.shape[0])
    check_indices(classes, width)
    check_indices(order, starts.shape[0] - 1)
    result = np.zeros(starts.shape[0] - 1, np.uint8)
    cdef uint8_t[::1] is_chosen = result, is_taken = np.zeros(width, np.uint8)
    cdef Py_ssize_t step, row, k
    with nogil:
        for step in range(order.shape[0]):
            row = order[step]
            for k in range(starts[row], starts[row + 1]):
                if is_taken[classes[k]]:
                    break
            else:
                is_chosen[row] = True
                for k in range(starts[row], starts[row + 1]):
                    is_taken[classes[k]] = True
    return result.view(bool)


cdef class Schur:
    """Multiplies by B diag(variance) Bᵀ once some disjoint rows of B, the pivots, are eliminated.

    The classes are in groups, one for each pivot, and `in_pivot` has each class's coefficient in its pivot. Its entries
    in the other rows are in `starts`, `rows` and `values`. Indices are checked once, and not in each of many products.
    """

    cdef const int32_t[::1] groups, starts, rows
    cdef const double[::1] in_pivot, values
    cdef Py_ssize_t height, longest

    def __init__(self, Py_ssize_t height, groups, in_pivot, starts, rows, values):
        self.height, self.groups, self.in_pivot = height, groups, in_pivot
        self.starts, self.rows, self.values = starts, rows, values
        check_offsets(self.groups, self.in_pivot.shape[0])
        check_length(self.starts.shape[0], self.in_pivot.shape[0] + 1)
        check_offsets(self.starts, self.rows.shape[0])
        check_length(self.values.shape[0], self.rows.shape[0])
        check_indices(self.rows, height)
        self.longest = np.diff(groups).max(initial=0)

    def sweep(
        self,
        const double[::1] variance,
        const double[::1] inverse,
        const double[::1] targets,
        const double[::1] vector,
        Py_ssize_t first,
        Py_ssize_t stop,
        double[::1] pivots,
    ):
        """Return the other rows' products with `vector`, over some groups, while the pivots' products are `targets`.

        `inverse` is one over each pivot's diagonal, and `pivots` receives the multipliers that meet the targets.
        """
        cdef Py_ssize_t count = self.groups.shape[0] - 1, group, column, k
        check_length(variance.shape[0], self.in_pivot.shape[0])
        check_length(vector.shape[0], self.height)
        for length in (inverse.shape[0], targets.shape[0], pivots.shape[0]):
            check_length(length, count)
        if not 0 <= first <= stop <= count:
            raise IndexError("There are no such groups.")
        result = np.zeros(self.height + 1)
        cdef double[::1] products = result, scratch = np.empty(self.longest + 1)
        cdef double* product = &products[0]
        cdef double* prices = &scratch[0]
        cdef const int32_t* starts = &self.starts[0]
        cdef const int32_t* rows = &self.rows[0]
        cdef const double* values = &self.values[0]
        cdef const double* in_pivot = &self.in_pivot[0]
        cdef double price, total, moved
        cdef Py_ssize_t low, high
        with nogil:
            for group in range(first, stop):
                low, high, total = self.groups[group], self.groups[group + 1], 0
                for column in range(low, high):
                    k = starts[column]
                    if starts[column + 1] - k == 2:  # as in a cube
                        price = values[k] * vector[rows[k]] + values[k + 1] * vector[rows[k + 1]]
                    else:
                        price = 0
                        for k in range(starts[column], starts[column + 1]):
                            price += values[k] * vector[rows[k]]
                    prices[column - low] = price
                    total += in_pivot[column] * variance[column] * price
                pivots[group] = total = (targets[group] - total) * inverse[group]
                for column in range(low, high):
                    moved, k = variance[column] * (prices[column - low] + in_pivot[column] * total), starts[column]
                    if starts[column + 1] - k == 2:
                        product[rows[k]] += values[k] * moved
                        product[rows[k + 1]] += values[k + 1] * moved
                    else:
                        for k in range(starts[column], starts[column + 1]):
                            product[rows[k]] += values[k] * moved
        return result[:self.height]

    def pivot_diagonal(self, const double[::1] variance):
        """Return each pivot's diagonal entry."""
        check_length(variance.shape[0], self.in_pivot.shape[0])
        result = np.zeros(self.groups.shape[0] - 1)
        cdef double[::1] diagonal = result
        cdef Py_ssize_t group, column
        with nogil:
            for group in range(diagonal.shape[0]):
                for column in range(self.groups[group], self.groups[group + 1]):
                    diagonal[group] += self.in_pivot[column] * self.in_pivot[column] * variance[column]
        return result

    def diagonals(self, const double[::1] variance, const double[::1] inverse):
        """Return the other rows' diagonal before the elimination, and after it.

        The latter is exact if each row meets a pivot in one class at most.
        """
        check_length(variance.shape[0], self.in_pivot.shape[0])
        check_length(inverse.shape[0], self.groups.shape[0] - 1)
        results = np.zeros(self.height), np.zeros(self.height)
        cdef double[::1] before = results[0], after = results[1]
        cdef Py_ssize_t group, column, k
        cdef double kept, entry
        with nogil:
            for group in range(inverse.shape[0]):
                for column in range(self.groups[group], self.groups[group + 1]):
                    kept = 1 - self.in_pivot[column] * self.in_pivot[column] * variance[column] * inverse[group]
                    for k in range(self.starts[column], self.starts[column + 1]):
                        entry = self.values[k] * self.values[k] * variance[column]
                        before[self.rows[k]] += entry
                        after[self.rows[k]] += entry * kept
        return results


def close_ranges(
    const int32_t[::1] starts,
    const int32_t[::1] classes,
    const double[::1] values,
    const double[::1] rhs,
    double[::1] lowest,
    double[::1] highest,
):
    """Replace infinite ends of the classes' ranges by finite ones that a constraint implies. Returns how many."""
    check_length(starts.shape[0], rhs.shape[0] + 1)
    check_length(values.shape[0], classes.shape[0])
    check_length(highest.shape[0], lowest.shape[0])
    check_offsets(starts, classes.shape[0])
    check_indices(classes, lowest.shape[0])
    cdef Py_ssize_t row, side, k, column, unbounded, closed = 0
    cdef double sign, value, least, room, size
    with nogil:
        for row in range(rhs.shape[0]):
            for side in range(2):  # the sum is at most its target, and so is its negative
                sign, unbounded = 1 - 2 * side, 0
                room, size = sign * rhs[row], fabs(rhs[row])
                for k in range(starts[row], starts[row + 1]):
                    value = sign * values[k]
                    least = value * (lowest[classes[k]] if value > 0 else highest[classes[k]])
                    if isfinite(least):
                        room, size = room - least, size + fabs(least)
                    else:
                        unbounded += 1
                room += 1e-9 * size  # far more than was lost to rounding
                for k in range(starts[row], starts[row + 1] if unbounded < 2 else 0):
                    value, column = sign * values[k], classes[k]
                    least = value * (lowest[column] if value > 0 else highest[column])
                    if value == 0 or (unbounded and isfinite(least)):
                        continue
                    least = least if isfinite(least) else 0
                    if value > 0 and not isfinite(highest[column]):
                        highest[column], closed = (room + least) / value, closed + 1
                    elif value < 0 and not isfinite(lowest[column]):
                        lowest[column], closed = (room + least) / value, closed + 1
    return closed
