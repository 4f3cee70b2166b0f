"""Merges rows that must be equal into one."""

from libc.math cimport INFINITY
from libc.stdint cimport int32_t, uint8_t

from reconciliation.compute.arrays._chunks cimport CHUNK, check_indices, check_length, chunk_size, chunks
from reconciliation.compute.arrays._rows cimport Chunk, RowColumns

cdef enum:
    MOST_TABLES = 8


def merge_rows(
    list tables,
    const double[:, ::1] scales,
    const uint8_t[::1] is_zero,
    const int32_t[::1] local,
    double[:, ::1] merged,
):
    """Write each row's centre, weight, lower and upper bound to the lines of `merged`.

    `tables` are `RowColumns`. In class c, the variances of table t are multiplied by scales[t, c], and a scale of 0
    leaves that table out. `is_zero` holds the rows of a class at zero.

    Where no value suits all bounds and holds, the lower bound is infinite. Returns whether that happens.
    """
    cdef Py_ssize_t table, count = len(tables), rows = local.shape[0]
    check_length(count, min(scales.shape[0], MOST_TABLES))
    check_length(scales.shape[1], is_zero.shape[0])
    check_length(merged.shape[0], 4)
    check_length(merged.shape[1], rows)
    check_indices(local, is_zero.shape[0])
    cdef void* columns[MOST_TABLES]
    for table in range(count):
        check_length((<RowColumns?>tables[table]).size, rows)
        columns[table] = <void*>tables[table]
    cdef Chunk loaded[MOST_TABLES]
    cdef Chunk one
    cdef Chunk* own
    cdef double scale[CHUNK]
    cdef double differ[CHUNK]  # two holds do
    cdef double variance, share, centre
    cdef bint takes_part, is_held, has_conflict = False
    cdef Py_ssize_t nth, start, size, j
    with nogil:
        for nth in range(chunks(rows)):
            start = nth * CHUNK
            size = chunk_size(start, rows)
            for j in range(size):
                one.variance[j] = 0 if is_zero[local[start + j]] else INFINITY
            for j in range(size):
                one.base[j], one.lower[j], one.upper[j], differ[j] = 0, -INFINITY, INFINITY, 0
            for table in range(count):
                own = &loaded[table]
                (<RowColumns>columns[table]).load(own, start)
                for j in range(size):
                    scale[j] = scales[table, local[start + j]]
                for j in range(size):
                    takes_part, variance = scale[j] > 0, own.variance[j] * scale[j]
                    one.lower[j] = own.lower[j] if takes_part & (own.lower[j] > one.lower[j]) else one.lower[j]
                    one.upper[j] = own.upper[j] if takes_part & (own.upper[j] < one.upper[j]) else one.upper[j]
                    is_held = takes_part & (variance == 0) & (one.variance[j] == 0)
                    differ[j] = 1 if is_held & (own.base[j] != one.base[j]) else differ[j]
                    # Going a share of the way leaves a row exactly as it is, if it is alone or the tables agree.
                    share = one.variance[j] / (one.variance[j] + variance)
                    share = 1 if (one.variance[j] == INFINITY) | (variance == 0) else share
                    centre = own.base[j] if share == 1 else one.base[j] + (own.base[j] - one.base[j]) * share
                    one.base[j] = centre if takes_part else one.base[j]
                    one.variance[j] = variance * share if takes_part else one.variance[j]
            for j in range(size):
                is_held = one.variance[j] == 0
                one.lower[j] = INFINITY if (
                    (differ[j] > 0) | (one.lower[j] > one.upper[j])
                    | (is_held & ((one.base[j] < one.lower[j]) | (one.base[j] > one.upper[j])))
                ) else one.lower[j]
                merged[0, start + j], merged[1, start + j] = one.base[j] + 0.0, 1 / one.variance[j]
                merged[2, start + j], merged[3, start + j] = one.lower[j], one.upper[j]
            for j in range(size):
                has_conflict |= one.lower[j] == INFINITY
    return has_conflict
