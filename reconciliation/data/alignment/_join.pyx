"""Matches two tables' keys a bucket at a time, so that the hash table stays in the cache."""

from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memset

from reconciliation.compute.arrays._chunks cimport check_length, prefetch

import numpy as np

cdef enum:
    AHEAD = 12

ctypedef fused word:
    uint8_t
    uint32_t
    uint64_t


def gather_words(word[::1] target, const word[::1] values, const int32_t[::1] places):
    """Do target = values[places], where -1 is the last place."""
    check_length(target.shape[0], places.shape[0])
    check_length(values.shape[0], max(values.shape[0], 1))
    cdef Py_ssize_t i
    cdef uint32_t last = values.shape[0] - 1
    with nogil:
        for i in range(places.shape[0]):
            target[i] = values[min(<uint32_t>places[i], last)]


cdef Py_ssize_t largest_bucket(const int64_t[:, ::1] starts, Py_ssize_t keys) except -1:
    edges = np.asarray(starts)
    sizes = np.diff(edges, axis=1)
    if keys >= 2**31 or edges.min(initial=0) < 0 or edges.max(initial=0) > keys or sizes.min(initial=0) < 0:
        raise IndexError("A bucket lies outside the keys.")
    return sizes.sum(axis=0).max(initial=0)


def join(
    const uint64_t[::1] hashes,
    const int64_t[:, ::1] starts,
    const uint64_t[::1] other_hashes,
    const int64_t[:, ::1] other_starts,
):
    """Return each hash's place among the others of its bucket, and each other's among these. Without a match it is -1.

    Bucket b of run r has the hashes from starts[r, b] up to starts[r, b + 1].
    """
    check_length(other_starts.shape[1], starts.shape[1])
    largest_bucket(starts, hashes.shape[0])
    size = 1 << int(3 * largest_bucket(other_starts, other_hashes.shape[0])).bit_length()
    result = np.full(hashes.shape[0], -1, np.int32), np.full(other_hashes.shape[0], -1, np.int32)
    cdef int32_t[::1] in_other = result[0], in_these = result[1], slots = np.empty(size, np.int32)
    cdef uint64_t mask = size - 1
    cdef Py_ssize_t bucket, run, i, slot, end
    cdef int32_t other
    with nogil:
        for bucket in range(starts.shape[1] - 1):
            memset(&slots[0], -1, slots.shape[0] * sizeof(int32_t))
            for run in range(other_starts.shape[0]):
                end = other_starts[run, bucket + 1]
                for i in range(other_starts[run, bucket], end):
                    prefetch(&slots[other_hashes[min(i + AHEAD, end - 1)] & mask])
                    slot = other_hashes[i] & mask
                    while slots[slot] >= 0:
                        slot = (slot + 1) & mask
                    slots[slot] = i
            for run in range(starts.shape[0]):
                end = starts[run, bucket + 1]
                for i in range(starts[run, bucket], end):
                    prefetch(&slots[hashes[min(i + AHEAD, end - 1)] & mask])
                    slot = hashes[i] & mask
                    while slots[slot] >= 0:
                        other = slots[slot]
                        if other_hashes[other] == hashes[i]:
                            in_other[i], in_these[other] = other, i
                            break
                        slot = (slot + 1) & mask
    return result
