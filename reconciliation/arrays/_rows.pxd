from libc.stdint cimport uint8_t

from reconciliation.arrays._chunks cimport CHUNK


cdef struct Chunk:
    double base[CHUNK]
    double variance[CHUNK]
    double lower[CHUNK]
    double upper[CHUNK]


cdef class RowColumns:
    cdef readonly Py_ssize_t size
    cdef readonly object lower, upper
    cdef const float[::1] narrow
    cdef const double[::1] wide, importance, lowers, uppers
    cdef const uint8_t[::1] held
    cdef double shared_lower, shared_upper, epsilon
    cdef int power

    cdef Py_ssize_t load(self, Chunk* chunk, Py_ssize_t start) noexcept nogil


cdef inline double clip(double value, double lower, double upper) noexcept nogil:
    value = lower if value < lower else value
    return upper if value > upper else value
