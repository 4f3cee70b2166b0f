from libc.math cimport INFINITY
from libc.stdint cimport INT64_MAX, int32_t, int64_t

from reconciliation.compute.arrays._chunks cimport CHUNK, bits_of
from reconciliation.compute.arrays._keys cimport Numbering
from reconciliation.compute.arrays._rows cimport Chunk, RowColumns

cdef enum:
    NAME_BITS = 38  # a bin's key is its class, then a name within the class
    MOST_CLASSES = 1 << 25
    RANK_BITS = 12  # a coarse bin's name is a rank for each bound
    MANTISSA = 52
    GRID_COLUMNS = 32
    GRID_CLASSES = 1 << 16


cdef struct Breakpoints:
    double by_bound[2][CHUNK]


cdef class BinSums:
    cdef readonly object lower, upper
    cdef Numbering keys
    cdef double* sums  # `width` figures for each bin
    cdef Py_ssize_t room
    cdef readonly int sides  # the bounds that can apply: the lower one, or both
    cdef int width, summed  # the first `summed` figures are sums, and the rest are the ends of spans
    cdef bint lower_by_row, upper_by_row
    # Coarse bins have few names. Those that come first get a column each in a grid by class, which needs no hashing.
    cdef int32_t* grid
    cdef Py_ssize_t grid_classes
    cdef int64_t grid_names[GRID_COLUMNS]

    cdef int check_rows(self, RowColumns rows, bint spans) except -1
    cdef int find_in_grid(self, const int64_t* keys, Py_ssize_t size, int32_t* bins) except -1 nogil
    cdef int find_bins(self, const int64_t* keys, Py_ssize_t size, int32_t* bins) except -1 nogil
    cdef int add_chunk(
        self, const int64_t* keys, Py_ssize_t size, const Chunk* rows, const Breakpoints* points
    ) except -1 nogil


cdef inline void find_breakpoints(const Chunk* rows, Py_ssize_t size, int sides, Breakpoints* points) noexcept nogil:
    """Find the shadow price at which each row reaches each bound. A held row never does."""
    cdef Py_ssize_t j
    cdef double point
    for j in range(size):
        point = (rows.base[j] - rows.lower[j]) / rows.variance[j]
        points.by_bound[0][j] = point if rows.variance[j] > 0 else INFINITY
    for j in range(size if sides == 2 else 0):
        point = (rows.base[j] - rows.upper[j]) / rows.variance[j]
        points.by_bound[1][j] = point if rows.variance[j] > 0 else -INFINITY


cdef inline int64_t rank(double value, int shift) noexcept nogil:
    """Return an integer that sorts as the value does: its leading bits, mirrored if it is negative."""
    cdef int64_t bits = bits_of(value)
    return (bits ^ ((bits >> 63) & INT64_MAX)) >> shift
