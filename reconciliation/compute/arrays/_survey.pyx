"""Runs the survey's loops. Row i of a batch belongs to the batch's class `local[i]`."""

from libc.math cimport INFINITY, fabs
from libc.stdint cimport INT32_MAX, INT64_MAX, INT64_MIN, int32_t, int64_t, uint64_t

from reconciliation.compute.arrays._bins cimport (
    MANTISSA, MOST_CLASSES, NAME_BITS, RANK_BITS, BinSums, Breakpoints, find_breakpoints, rank,
)
from reconciliation.compute.arrays._chunks cimport CHUNK, check_indices, check_length, chunks, real, whole
from reconciliation.compute.arrays._rows cimport Chunk, RowColumns

import numpy as np


cdef inline bint are_within(const real[::1] values, real magnitude) noexcept nogil:
    cdef Py_ssize_t i
    cdef int within = 1
    for i in range(values.shape[0]):
        within &= (values[i] <= magnitude) & (values[i] >= -magnitude)
    return within


def are_sound(RowColumns rows not None, double magnitude):
    """Tell whether every base and importance is within the magnitude, and every row's bounds and hold can be met.

    A float32 base that rounding puts next to the magnitude is called unsound too.
    """
    cdef bint within
    with nogil:
        if rows.wide is None:
            within = are_within[float](rows.narrow, <float>(magnitude * (1 - 1e-6)))
        else:
            within = are_within[double](rows.wide, magnitude)
    cdef bint varies_by_row = rows.importance is not None or rows.lowers is not None or rows.uppers is not None
    cdef bint may_be_held = rows.held is not None or (rows.power > 0 and rows.epsilon * rows.epsilon == 0)
    if not within or not (varies_by_row or may_be_held or rows.shared_lower > rows.shared_upper):
        return within
    cdef Chunk chunk
    cdef double faults[CHUNK]
    cdef double base, lower, upper, importance, least = 1 / magnitude
    cdef Py_ssize_t nth, start, j, size
    with nogil:
        for j in range(CHUNK):
            faults[j] = 0
        for nth in range(chunks(rows.size)):
            start = nth * CHUNK
            size = rows.load(&chunk, start)
            for j in range(size):
                base, lower, upper = chunk.base[j], chunk.lower[j], chunk.upper[j]
                faults[j] = 1 if (chunk.variance[j] == 0) & ((base < lower) | (base > upper)) else faults[j]
            for j in range(size):
                lower, upper = chunk.lower[j], chunk.upper[j]
                faults[j] = 1 if (lower > upper) | (lower == INFINITY) | (upper == -INFINITY) else faults[j]
            for j in range(size if rows.importance is not None else 0):
                importance = rows.importance[start + j]
                faults[j] = faults[j] if (importance >= least) & (importance <= magnitude) else 1
    for j in range(CHUNK):
        if faults[j]:
            return False
    return True


def add_coarse(BinSums bins not None, RowColumns rows not None, const int32_t[::1] local, const int32_t[::1] classes):
    """Add each row to the bin of its class, `classes[local]`, and of its breakpoints' powers of two."""
    bins.check_rows(rows, False)
    check_length(local.shape[0], rows.size)
    check_indices(local, classes.shape[0])
    check_indices(classes, MOST_CLASSES)
    cdef Chunk chunk
    cdef Breakpoints points
    cdef int64_t keys[CHUNK]
    cdef int64_t lowest = -(1 << (RANK_BITS - 1))
    cdef Py_ssize_t nth, start, j, size
    cdef int side
    with nogil:
        for nth in range(chunks(rows.size)):
            start = nth * CHUNK
            size = rows.load(&chunk, start)
            find_breakpoints(&chunk, size, bins.sides, &points)
            for j in range(size):
                keys[j] = <int64_t>classes[local[start + j]] << NAME_BITS
            for side in range(bins.sides):
                for j in range(size):
                    keys[j] |= (rank(points.by_bound[side][j], MANTISSA) - lowest) << (side * RANK_BITS)
            bins.add_chunk(keys, size, &chunk, &points)


def label_ranges(const int32_t[::1] local, Py_ssize_t classes, const whole[::1] values):
    """Return each class's lowest and highest value, and whether the values only ever rise within each class."""
    check_length(values.shape[0], local.shape[0])
    check_indices(local, classes)
    arrays = np.full(classes, INT64_MAX, np.int64), np.full(classes, INT64_MIN, np.int64)
    cdef int64_t[::1] low = arrays[0], high = arrays[1]
    cdef int64_t value
    cdef Py_ssize_t i, owner
    cdef int falls = 0
    with nogil:
        for i in range(local.shape[0]):
            owner, value = local[i], values[i]
            if value <= high[owner]:
                falls = 1
                break
            if high[owner] == INT64_MIN:
                low[owner] = value
            high[owner] = value
        for i in range(local.shape[0] if falls else 0):
            owner, value = local[i], values[i]
            low[owner] = min(low[owner], value)
            high[owner] = max(high[owner], value)
    return arrays[0], arrays[1], not falls


cdef struct Figures:
    double total, largest
    uint64_t members
    int32_t count, row


def group_figures(const int32_t[::1] groups, Py_ssize_t size, const real[::1] values, const whole[::1] members):
    """Return four figures for each group.

    They are its total, its number of rows that are not zero, its first row of the largest magnitude, and a hash of its
    `members` in any order.
    """
    check_length(values.shape[0], groups.shape[0])
    check_length(members.shape[0], groups.shape[0])
    check_indices(groups, size)
    if groups.shape[0] > INT32_MAX:
        raise ValueError("There are too many rows to take at once.")
    figures = np.zeros(size, [("total", "f8"), ("largest", "f8"), ("members", "u8"), ("count", "i4"), ("row", "i4")])
    figures["largest"] = -1
    cdef Figures[::1] by_group = figures
    cdef Figures* group
    cdef double value
    cdef uint64_t mixed
    cdef Py_ssize_t i
    with nogil:
        for i in range(groups.shape[0]):
            group, value = &by_group[groups[i]], values[i]
            group.total += value
            group.count += fabs(value) > 0
            mixed = (<uint64_t>members[i] + 0x9E3779B9U) * 0xBF58476D1CE4E5B9ULL  # half of `scramble` serves here
            group.members += mixed ^ (mixed >> 29)
            if fabs(value) > group.largest:
                group.largest, group.row = fabs(value), i
    return figures["total"], figures["count"].astype(np.float64), figures["row"].astype(np.intp), figures["members"]


def add_whole_classes(RowColumns rows not None, const int32_t[::1] owner, double[:, ::1] sums):
    """Add to each class's count, base and variance, and to the lowest and the highest total that its rows allow."""
    check_length(owner.shape[0], rows.size)
    check_length(sums.shape[1], 5)
    check_indices(owner, sums.shape[0])
    cdef Chunk chunk
    cdef double* of_class
    cdef Py_ssize_t nth, start, j
    with nogil:
        for nth in range(chunks(rows.size)):
            start = nth * CHUNK
            for j in range(rows.load(&chunk, start)):
                of_class = &sums[owner[start + j], 0]
                of_class[0] += 1
                of_class[1] += chunk.base[j]
                of_class[2] += chunk.variance[j]
                of_class[3] += chunk.lower[j] if chunk.variance[j] > 0 else chunk.base[j]
                of_class[4] += chunk.upper[j] if chunk.variance[j] > 0 else chunk.base[j]
