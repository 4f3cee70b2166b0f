"""Runs the loops in a step of Newton's method, and the one that gives its answer."""

from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t

from reconciliation.compute.arrays._chunks cimport check_indices, check_length
from reconciliation.compute.arrays._rows cimport clip, round_corner

import numpy as np


cdef const double[:] bound_of(bound, Py_ssize_t size):
    """Return a bound for each row. One that all rows share is repeated without a copy."""
    cdef const double[:] bounds = bound if np.ndim(bound) else np.ndarray(size, "f8", np.array([bound], "f8"), 0, 0)
    check_length(bounds.shape[0], size)
    return bounds


cdef class RowLoops:
    """Loops over rows, of which row i is in class `owner[i]`. The arrays are checked once, so `owner` must not change.
    """

    cdef const double[::1] base, variance
    cdef const double[:] lower, upper
    cdef const int32_t[::1] owner
    cdef Py_ssize_t classes

    def __init__(self, rows, owner, Py_ssize_t classes):
        self.base, self.variance, self.owner, self.classes = rows.base, rows.variance, owner, classes
        check_length(len(rows.base), len(owner))
        check_length(len(rows.variance), len(owner))
        self.lower, self.upper = bound_of(rows.lower, len(owner)), bound_of(rows.upper, len(owner))
        check_indices(self.owner, classes)

    def class_totals(self, const double[::1] shadow_price, double smoothing=0):
        """Return each class's total at its shadow price, and the variance of its rows that no bound stops."""
        check_length(shadow_price.shape[0], self.classes)
        arrays = np.zeros(self.classes), np.zeros(self.classes)
        cdef double[::1] totals = arrays[0], free = arrays[1]
        cdef double value, clipped
        cdef Py_ssize_t i, owner
        with nogil:
            for i in range(self.owner.shape[0]):
                owner = self.owner[i]
                value = self.base[i] - self.variance[i] * shadow_price[owner]
                clipped = clip(value, self.lower[i], self.upper[i])
                totals[owner] += clipped
                free[owner] += self.variance[i] * <double>(clipped == value)  # a branch would often be mispredicted
                if smoothing:
                    round_corner(&totals[owner], &free[owner], value - self.lower[i], self.variance[i], smoothing, 1)
                    round_corner(&totals[owner], &free[owner], self.upper[i] - value, self.variance[i], smoothing, -1)
        return arrays

    def answer(self, const double[::1] shadow_price):
        """Return the rows' values and their objective; and for each class, its total and Σ(|ŷ| + |y|)."""
        check_length(shadow_price.shape[0], self.classes)
        arrays = np.empty(self.owner.shape[0]), np.zeros(self.classes), np.zeros(self.classes)
        cdef double[::1] y = arrays[0], totals = arrays[1], magnitudes = arrays[2]
        cdef double value, objective = 0
        cdef Py_ssize_t i, owner
        with nogil:
            for i in range(self.owner.shape[0]):
                owner = self.owner[i]
                y[i] = value = clip(self.base[i] - self.variance[i] * shadow_price[owner], self.lower[i], self.upper[i])
                totals[owner] += value
                magnitudes[owner] += fabs(self.base[i]) + fabs(value)
                if self.variance[i] > 0:
                    objective += (value - self.base[i]) * ((value - self.base[i]) / self.variance[i])
        return arrays[0], objective / 2, arrays[1], arrays[2]


def worst_errors(const double[::1] residual, const double[::1] sizes, const int64_t[::1] starts, double floor):
    """Return each component's largest residual over its size, which is at least `floor` times the component's mean."""
    check_length(sizes.shape[0], residual.shape[0])
    result = np.empty(starts.shape[0])
    cdef double[::1] worst = result
    cdef double least, error, highest, total
    cdef Py_ssize_t component, i, stop
    for component in range(starts.shape[0]):
        stop = starts[component + 1] if component + 1 < starts.shape[0] else residual.shape[0]
        if not 0 <= starts[component] < stop <= residual.shape[0]:
            raise IndexError("A component lies outside the constraints.")
        least = highest = total = 0
        for i in range(starts[component], stop):
            least += sizes[i]
        least = floor * least / (stop - starts[component]) + 1e-300
        for i in range(starts[component], stop):
            error = fabs(residual[i]) / max(sizes[i], least)
            highest, total = max(highest, error), total + error
        worst[component] = highest if total == total else total  # a NaN must show
    return result
