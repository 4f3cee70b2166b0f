"""The loop over rows in a step of Newton's method."""

from libc.stdint cimport int32_t

from reconciliation.arrays._chunks cimport check_indices, check_length
from reconciliation.arrays._rows cimport clip

import numpy as np


def class_totals(rows, const int32_t[::1] owner, const double[::1] shadow_price):
    """Each class's total at its shadow price, and the variance of its rows that no bound stops."""
    cdef const double[::1] base = rows.base, variance = rows.variance
    cdef const double[::1] lowers = np.atleast_1d(np.float64(rows.lower)), uppers = np.atleast_1d(np.float64(rows.upper))
    cdef Py_ssize_t i, size = owner.shape[0]
    cdef Py_ssize_t lower_step = np.ndim(rows.lower), upper_step = np.ndim(rows.upper)
    check_length(base.shape[0], size)
    check_length(variance.shape[0], size)
    check_length(lowers.shape[0], size if lower_step else 1)
    check_length(uppers.shape[0], size if upper_step else 1)
    check_indices(owner, shadow_price.shape[0])
    arrays = np.zeros(shadow_price.shape[0]), np.zeros(shadow_price.shape[0])
    cdef double[::1] totals = arrays[0], free = arrays[1]
    cdef double value, clipped
    with nogil:
        for i in range(size):
            value = base[i] - variance[i] * shadow_price[owner[i]]
            clipped = clip(value, lowers[i * lower_step], uppers[i * upper_step])
            totals[owner[i]] += clipped
            free[owner[i]] += variance[i] if clipped == value else 0
    return arrays
