"""Turns a batch's number columns into each row's base, variance and bounds."""

cimport cython
from libc.string cimport memcpy

from reconciliation.compute.arrays._chunks cimport CHUNK, check_length, chunks

import numpy as np


@cython.final
cdef class RowColumns:
    """Holds a batch's number columns, which the kernels load a chunk at a time.

    A row's variance is (|base| + epsilon) ** power over its importance, or zero if the row is held.

    `base` is float32 or float64. A bound is one number, or a column.
    """

    def __cinit__(self, base, lower, upper, int power=0, double epsilon=0, importance=None, held=None):
        self.size, self.lower, self.upper, self.power, self.epsilon = len(base), lower, upper, power, epsilon
        self.narrow, self.wide = (base, None) if base.itemsize == 4 else (None, base)
        self.importance, self.held = importance, None if held is None else held.view(np.uint8)
        self.lowers, self.shared_lower = (lower, 0) if isinstance(lower, np.ndarray) else (None, lower)
        self.uppers, self.shared_upper = (upper, 0) if isinstance(upper, np.ndarray) else (None, upper)
        for column in (importance, held, lower, upper):
            if column is not None and not isinstance(column, (int, float)):
                check_length(len(column), self.size)

    def arguments(self):
        """Return what it was made of, in the order in which that is given."""
        base = np.asarray(self.narrow) if self.wide is None else np.asarray(self.wide)
        importance = None if self.importance is None else np.asarray(self.importance)
        held = None if self.held is None else np.asarray(self.held).view(bool)
        return [base, self.lower, self.upper, self.power, self.epsilon, importance, held]

    def base_and_variance(self):
        """Return the base and the variance of all rows, as float64."""
        arrays = np.empty(self.size), np.empty(self.size)
        cdef double[::1] base = arrays[0], variance = arrays[1]
        cdef Py_ssize_t nth, start, size
        cdef Chunk chunk
        with nogil:
            for nth in range(chunks(self.size)):
                start = nth * CHUNK
                size = self.load(&chunk, start)
                memcpy(&base[start], chunk.base, size * sizeof(double))
                memcpy(&variance[start], chunk.variance, size * sizeof(double))
        return arrays
