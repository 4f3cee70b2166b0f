"""Hashes labels and rows to 64 bits, and searches among sorted hashes."""

from libc.stdint cimport INT32_MAX, int32_t, int64_t, uint8_t, uint32_t, uint64_t

from reconciliation.compute.arrays._chunks cimport (
    CHUNK, check_indices, check_length, check_offsets, chunk_size, chunks, hash_bytes, prefetch, scramble, whole,
)

import numpy as np


def hash_texts(const int32_t[::1] offsets, const uint8_t[::1] data, uint64_t seed):
    """Return a hash for each text in Arrow's layout."""
    check_offsets(offsets, data.shape[0])
    result = np.empty(offsets.shape[0] - 1, np.uint64)
    cdef uint64_t[::1] hashes = result
    cdef Py_ssize_t i
    with nogil:
        for i in range(hashes.shape[0]):
            hashes[i] = hash_bytes(&data[offsets[i]], offsets[i + 1] - offsets[i], seed)
    return result


def add_numbers(uint64_t[::1] hashes, const whole[::1] values, uint64_t position):
    """Add a column of integers to its rows' hashes. `position` tells the columns apart."""
    check_length(values.shape[0], hashes.shape[0])
    cdef uint64_t salt = scramble(position)
    cdef Py_ssize_t i
    with nogil:
        for i in range(hashes.shape[0]):
            hashes[i] += scramble(<uint64_t>values[i] + salt)


def add_labels(uint64_t[::1] hashes, const int32_t[::1] codes, const uint64_t[::1] labels, uint64_t position):
    """Add the column labels[codes] to its rows' hashes. `position` tells the columns apart."""
    check_length(codes.shape[0], hashes.shape[0])
    check_indices(codes, labels.shape[0])
    cdef uint64_t[::1] terms = np.empty(labels.shape[0], np.uint64)
    cdef uint64_t salt = scramble(position)
    cdef Py_ssize_t i
    with nogil:
        for i in range(labels.shape[0]):
            terms[i] = scramble(labels[i] + salt)
        for i in range(hashes.shape[0]):
            hashes[i] += terms[codes[i]]


def sum_mixed(const uint64_t[::1] hashes, uint64_t first, uint64_t step):
    """Mix each row's hash, so that its columns count together, and return the sum modulo 2⁶⁴.

    Row i has first + step × i added before. With a step, the sum therefore depends on the rows' order.
    """
    cdef uint64_t total = 0
    cdef Py_ssize_t i
    with nogil:
        for i in range(hashes.shape[0]):
            total += scramble(hashes[i] + first + step * i)
    return total


cdef inline Py_ssize_t search_near(
    const uint64_t* among, Py_ssize_t size, uint64_t wanted, Py_ssize_t guess
) noexcept nogil:
    """Return the first place that holds `wanted`, or -1. The search widens from the guess, and then bisects."""
    cdef Py_ssize_t middle, low = guess, high = guess, step = 1
    while low > 0 and among[low] >= wanted:
        low, step = max(low - step, 0), 2 * step
    while high < size - 1 and among[high] < wanted:
        high, step = min(high + step, size - 1), 2 * step
    while low < high:
        middle = (low + high) // 2
        if among[middle] < wanted:
            low = middle + 1
        else:
            high = middle
    return low if among[low] == wanted else -1


def find_hashes(const uint64_t[::1] wanted, const uint64_t[::1] among, const int32_t[::1] starts):
    """Return each hash's place among sorted ones, or -1. `starts` has where equal ranges begin, and the end.

    Hashes are uniform, so a hash's place in its range is a good guess, and the value there tells how far off that is. A
    chunk's guesses improve together, which lets their cache misses overlap.
    """
    if not 2 <= starts.shape[0] <= INT32_MAX:
        raise ValueError("There must be a range to search.")
    result = np.full(wanted.shape[0], -1, np.int64)
    cdef int64_t[::1] places = result
    cdef Py_ssize_t nth, start, end, i, span, size = among.shape[0]
    cdef uint64_t scaled, ranges = starts.shape[0] - 1
    cdef double guess, density = size / 2.0**53
    with nogil:
        for nth in range(chunks(wanted.shape[0] if size else 0)):
            start = nth * CHUNK
            end = start + chunk_size(start, wanted.shape[0])
            for i in range(start, end):
                scaled = (wanted[i] >> 32) * ranges
                span = scaled >> 32
                guess = starts[span] + (<double>starts[span + 1] - starts[span]) * (<uint32_t>scaled / 2.0**32)
                places[i] = <int64_t>min(max(guess, 0.0), size - 1.0)
                prefetch(&among[places[i]])
            for i in range(start, end):
                guess = places[i] + (<int64_t>(wanted[i] >> 11) - <int64_t>(among[places[i]] >> 11)) * density + 0.5
                places[i] = <int64_t>min(max(guess, 0.0), size - 1.0)
                prefetch(&among[places[i]])
            for i in range(start, end):
                places[i] = search_near(&among[0], size, wanted[i], places[i])
    return result
