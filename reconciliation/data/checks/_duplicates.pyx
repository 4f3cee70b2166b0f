"""Finds repeated hashes without sorting them: their leading bits deal them into buckets that suit the cache."""

from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memset

from reconciliation.compute.arrays._chunks cimport check_length, prefetch

import numpy as np

cdef enum:
    BUCKET_BITS = 10
    BUCKET_COUNT = 1 << BUCKET_BITS
    AHEAD = 16

BUCKETS = BUCKET_COUNT


def deal(list pieces, uint64_t[::1] dealt):
    """Put the pieces' hashes in order of their buckets. Returns where each bucket begins, and where the last ends."""
    result = np.zeros(BUCKET_COUNT + 1, np.int64)
    cdef int64_t[::1] starts = result
    cdef int64_t places[BUCKET_COUNT]
    cdef const uint64_t[::1] hashes
    cdef Py_ssize_t i, bucket
    for hashes in pieces:
        with nogil:
            for i in range(hashes.shape[0]):
                starts[(hashes[i] >> (64 - BUCKET_BITS)) + 1] += 1
    for bucket in range(BUCKET_COUNT):
        places[bucket] = starts[bucket]
        starts[bucket + 1] += starts[bucket]
    check_length(dealt.shape[0], starts[BUCKET_COUNT])
    for hashes in pieces:
        with nogil:
            for i in range(hashes.shape[0]):
                bucket = hashes[i] >> (64 - BUCKET_BITS)
                dealt[places[bucket]] = hashes[i]
                places[bucket] += 1
    return result


def repeats(const uint64_t[::1] hashes, const int64_t[:, ::1] starts):
    """Return each hash as often as it comes again. Bucket b of run r is hashes[starts[r, b]:starts[r, b + 1]]."""
    edges = np.asarray(starts)
    sizes = np.diff(edges, axis=1)
    if edges.min(initial=0) < 0 or edges.max(initial=0) > hashes.shape[0] or sizes.min(initial=0) < 0:
        raise IndexError("A bucket lies outside the hashes.")
    cdef uint64_t[::1] slots = np.empty(1 << (3 * int(sizes.sum(axis=0).max(initial=1))).bit_length(), np.uint64)
    result = np.empty(sizes.sum(), np.uint64)  # untouched pages take no memory
    cdef uint64_t[::1] repeated = result
    cdef uint64_t value, mask = slots.shape[0] - 1
    cdef Py_ssize_t bucket, run, i, slot, end, count = 0
    cdef bint has_zero = False  # zero marks a free slot
    with nogil:
        for bucket in range(starts.shape[1] - 1):
            memset(&slots[0], 0, slots.shape[0] * sizeof(uint64_t))
            for run in range(starts.shape[0]):
                end = starts[run, bucket + 1]
                for i in range(starts[run, bucket], end):
                    prefetch(&slots[hashes[min(i + AHEAD, end - 1)] & mask])
                    value = hashes[i]
                    slot = value & mask
                    while slots[slot] != 0 and slots[slot] != value:
                        slot = (slot + 1) & mask
                    if slots[slot] == value and (value != 0 or has_zero):
                        repeated[count] = value
                        count += 1
                    slots[slot] = value
                    has_zero |= value == 0
    return result[:count]
