"""Adds rows to fine bins. `solvers/windows.py` says how the bins are cut."""

from libc.math cimport fabs
from libc.stdint cimport int16_t, int32_t, int64_t, uint64_t

from reconciliation.compute.arrays._bins cimport (
    MANTISSA, MOST_CLASSES, NAME_BITS, BinSums, Breakpoints, find_breakpoints, rank,
)
from reconciliation.compute.arrays._chunks cimport CHUNK, check_indices, check_length, chunk_size, chunks, scramble
from reconciliation.compute.arrays._rows cimport Chunk, RowColumns

import numpy as np


def add_fine(
    BinSums bins not None, RowColumns rows not None, const int32_t[::1] local, const int32_t[::1] classes, cuts
):
    """Add each row that has a breakpoint in its class's window to a fine bin."""
    cdef const int16_t[::1] first = cuts.first, last = cuts.last, bits = cuts.bits, large_bits = cuts.large_bits
    cdef const double[::1] centre = cuts.centre, near = cuts.near, large = cuts.large
    bins.check_rows(rows, True)
    check_length(local.shape[0], rows.size)
    check_indices(local, classes.shape[0])
    check_indices(classes, min(first.shape[0], <Py_ssize_t>MOST_CLASSES))
    for by_class in vars(cuts).values():
        check_length(len(by_class), first.shape[0])
    # The batch's windows are few, and stay in the cache.
    first, last = cuts.first.take(classes), cuts.last.take(classes)
    if not (np.asarray(first) <= np.asarray(last)).any():
        return
    cdef Chunk chunk, opened
    cdef Breakpoints points, opened_points
    cdef int64_t keys[CHUNK]
    cdef int inside[CHUNK]
    cdef int chosen[CHUNK]
    cdef Py_ssize_t nth, start, j, k, size, count, owner
    cdef int64_t coarse, kept
    cdef uint64_t name
    cdef double distance
    cdef int side, sides = bins.sides
    with nogil:
        for nth in range(chunks(rows.size)):
            start = nth * CHUNK
            j, size = 0, chunk_size(start, rows.size)
            while j < size and first[local[start + j]] > last[local[start + j]]:
                j += 1
            if j == size and start:  # later passes open few classes
                continue
            rows.load(&chunk, start)
            find_breakpoints(&chunk, size, sides, &points)
            for j in range(size):
                inside[j] = 0
            for side in range(sides):
                for j in range(size):
                    owner, coarse = local[start + j], rank(points.by_bound[side][j], MANTISSA)
                    inside[j] |= ((first[owner] <= coarse) & (coarse <= last[owner])) << side
            count = 0
            for j in range(size):
                chosen[count] = <int>j
                count += inside[j] != 0
            for k in range(count):
                j = chosen[k]
                owner, name = classes[local[start + j]], 0
                for side in range(sides):
                    opened_points.by_bound[side][k] = points.by_bound[side][j]
                    if inside[j] >> side & 1:
                        distance, kept = points.by_bound[side][j] - centre[owner], 0
                        if fabs(distance) <= near[owner]:
                            kept = large_bits[owner] if chunk.variance[j] >= large[owner] else bits[owner]
                            kept = min(max(kept, 0), <int64_t>MANTISSA)
                        name = scramble(name + 1 + kept) + <uint64_t>rank(distance, <int>(MANTISSA - kept))
                    else:
                        name = scramble(name) + <uint64_t>rank(points.by_bound[side][j], MANTISSA)
                # Should two names collide, their bins only merge: a bin's span is taken from its rows.
                keys[k] = <int64_t>owner << NAME_BITS | <int64_t>(scramble(name) >> (64 - NAME_BITS))
                opened.base[k], opened.variance[k] = chunk.base[j], chunk.variance[j]
                opened.lower[k], opened.upper[k] = chunk.lower[j], chunk.upper[j]
            bins.add_chunk(keys, count, &opened, &opened_points)
