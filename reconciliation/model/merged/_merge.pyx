"""Merges rows that must be equal into one."""

from libc.math cimport INFINITY
from libc.stdint cimport int32_t, uint8_t
from libc.string cimport memcpy

from reconciliation.compute.arrays._chunks cimport CHUNK, check_indices, check_length, chunk_size, chunks
from reconciliation.compute.arrays._rows cimport Chunk, RowColumns

cdef enum:
    MOST_TABLES = 8


cdef inline void add_table(
    const Chunk* before, const Chunk* own, const double* scales, Chunk* after, Py_ssize_t size
) noexcept nogil:
    """The compiler vectorises a choice only if both values are loaded already, and the result goes elsewhere."""
    cdef double scale, so_far, variance, share, centre, base, moved, lower, upper, clash
    cdef Py_ssize_t j
    for j in range(size):
        scale, upper = scales[j], own.upper[j]
        upper = upper if scale > 0 else INFINITY
        after.upper[j] = min(before.upper[j], upper)
    for j in range(size):
        scale, so_far, centre, base, lower = scales[j], before.variance[j], before.base[j], own.base[j], own.lower[j]
        variance = own.variance[j] * scale
        clash = INFINITY if base != centre else -INFINITY
        lower = max(lower, clash if so_far + variance == 0 else -INFINITY)  # two holds must agree
        after.lower[j] = max(before.lower[j], lower if scale > 0 else -INFINITY)
        # Going a share of the way leaves a row exactly as it is, if it is alone or the tables agree.
        share = so_far / (so_far + variance)
        share = share if share < 1 else 1  # which also takes the place of 0/0 and ∞/∞
        moved, variance = centre + (base - centre) * share, variance * share
        moved = moved if share < 1 else base
        after.base[j] = moved if scale > 0 else centre
        after.variance[j] = variance if scale > 0 else so_far


cdef inline void mark_conflicts(const Chunk* one, double* marked_lower, Py_ssize_t size) noexcept nogil:
    cdef double base, lower, lowest, highest
    cdef Py_ssize_t j
    for j in range(size):
        base, lower = one.base[j], one.lower[j]
        lowest = max(lower, base if one.variance[j] == 0 else -INFINITY)
        highest = min(one.upper[j], base if one.variance[j] == 0 else INFINITY)
        marked_lower[j] = INFINITY if lowest > highest else lower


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

    Where no value suits all bounds and holds, the lower bound is infinite.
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
    cdef Chunk steps[MOST_TABLES + 1]  # the merged row, before each table and after the last
    cdef Chunk* one = &steps[count]
    cdef double scale[CHUNK]
    cdef Py_ssize_t nth, start, size, j
    with nogil:
        for j in range(CHUNK):
            steps[0].base[j], steps[0].lower[j], steps[0].upper[j] = 0, -INFINITY, INFINITY
        for nth in range(chunks(rows)):
            start = nth * CHUNK
            size = chunk_size(start, rows)
            for j in range(size):
                steps[0].variance[j] = 0 if is_zero[local[start + j]] else INFINITY
            for table in range(count):
                (<RowColumns>columns[table]).load(&loaded[table], start)
                for j in range(size):
                    scale[j] = scales[table, local[start + j]]
                add_table(&steps[table], &loaded[table], scale, &steps[table + 1], size)
            for j in range(size):
                merged[0, start + j], merged[1, start + j] = one.base[j] + 0.0, 1 / one.variance[j]
            mark_conflicts(one, &merged[2, start], size)
            memcpy(&merged[3, start], one.upper, size * sizeof(double))
