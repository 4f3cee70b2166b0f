"""Gives each row its reconciled value."""

from libc.stdint cimport int32_t

from reconciliation.compute.arrays._chunks cimport CHUNK, check_indices, check_length, chunks, real
from reconciliation.compute.arrays._rows cimport Chunk, RowColumns, clip


def fill_values(RowColumns rows not None, const int32_t[::1] local, const double[::1] shadow_price, real[::1] values):
    """Write each row's value to `values`. Row i has the shadow price `shadow_price[local[i]]`."""
    check_length(local.shape[0], rows.size)
    check_length(values.shape[0], rows.size)
    check_indices(local, shadow_price.shape[0])
    cdef Chunk chunk
    cdef double price[CHUNK]
    cdef Py_ssize_t nth, start, j, size
    with nogil:
        for nth in range(chunks(rows.size)):
            start = nth * CHUNK
            size = rows.load(&chunk, start)
            for j in range(size):
                price[j] = shadow_price[local[start + j]]
            for j in range(size):
                values[start + j] = <real>clip(
                    chunk.base[j] - chunk.variance[j] * price[j], chunk.lower[j], chunk.upper[j]
                )
