cimport cython
from libc.math cimport fabs, sqrt
from libc.stdint cimport uint8_t
from libc.string cimport memcpy

from reconciliation.compute.arrays._chunks cimport CHUNK, chunk_size


cdef struct Chunk:
    double base[CHUNK]
    double variance[CHUNK]
    double lower[CHUNK]
    double upper[CHUNK]


@cython.final
cdef class RowColumns:
    cdef readonly Py_ssize_t size
    cdef readonly object lower, upper
    cdef const float[::1] narrow  # the base, if it is float32; otherwise that is in `wide`
    cdef const double[::1] wide, importance, lowers, uppers
    cdef const uint8_t[::1] held
    cdef double shared_lower, shared_upper, epsilon
    cdef int power

    cdef inline Py_ssize_t load(self, Chunk* chunk, Py_ssize_t start) noexcept nogil:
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


cdef inline double clip(double value, double lower, double upper) noexcept nogil:
    value = lower if value < lower else value
    return upper if value > upper else value


cdef inline void round_corner(
    double* value, double* free, double room, double variance, double smoothing, double side
) noexcept nogil:
    """Turn a row's corner at one bound into a hyperbola, as a logarithmic barrier of the weight `smoothing` would.

    `room` is how far the unclipped value is within that bound. A lower bound's `side` is 1, and an upper one's -1.
    """
    cdef double square = smoothing * variance + 1e-300
    cdef double root = sqrt(room * room + 4 * square)
    cdef double lift = 2 * square / (fabs(room) + root)
    value[0] += side * lift
    free[0] += variance * (-lift if room >= 0 else lift) / root
