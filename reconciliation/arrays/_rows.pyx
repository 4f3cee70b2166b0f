"""From a batch's number columns to each row's base, variance and bounds."""

cimport cython
from libc.math cimport fabs
from libc.string cimport memcpy

from reconciliation.arrays._chunks cimport CHUNK, check_length, chunk_size, chunks

import numpy as np


@cython.final
cdef class RowColumns:
    """A row's variance is (|base| + epsilon) ** power over its importance, or zero if the row is held.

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

    cdef Py_ssize_t load(self, Chunk* chunk, Py_ssize_t start) noexcept nogil:
        """Fill the chunk with the rows from `start` on, and return their number. A loop must begin at row 0."""
        cdef Py_ssize_t j, size = chunk_size(start, self.size)
        cdef double epsilon = self.epsilon
        if self.wide is None:
            for j in range(size):
                chunk.base[j] = self.narrow[start + j]
        else:
            memcpy(chunk.base, &self.wide[start], size * sizeof(double))
        if self.power == 2:
            for j in range(size):
                chunk.variance[j] = (fabs(chunk.base[j]) + epsilon) * (fabs(chunk.base[j]) + epsilon)
        elif self.power == 1:
            for j in range(size):
                chunk.variance[j] = fabs(chunk.base[j]) + epsilon
        else:
            for j in range(size):
                chunk.variance[j] = 1
        if self.importance is not None:
            for j in range(size):
                chunk.variance[j] /= self.importance[start + j]
        if self.held is not None:
            for j in range(size):
                chunk.variance[j] = 0 if self.held[start + j] else chunk.variance[j]
        if start == 0:  # shared bounds stay in the chunk
            for j in range(size):
                chunk.lower[j], chunk.upper[j] = self.shared_lower, self.shared_upper
        if self.lowers is not None:
            memcpy(chunk.lower, &self.lowers[start], size * sizeof(double))
        if self.uppers is not None:
            memcpy(chunk.upper, &self.uppers[start], size * sizeof(double))
        return size

    def base_and_variance(self):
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
