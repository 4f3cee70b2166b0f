"""Finds the chunks that repeat earlier rows, and so need no look-up.

Sorted rows come in runs of one key, or in a cycle of keys. The weeks 1 2 3 1 2 3 repeat with a lag of 3.
"""

from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memcmp, memcpy

from reconciliation.compute.arrays._chunks cimport CHUNK, check_length, chunk_size, chunks

import numpy as np

cdef enum:
    MOST_COLUMNS = 16
    LONGEST_CYCLE = 16384
    FIRST_CREDIT = 8 * LONGEST_CYCLE  # the rows that searches may look at without finding a cycle

CHUNK_ROWS = CHUNK


cdef struct Column:
    const uint8_t* data
    Py_ssize_t width


cdef inline bint repeat(
    const Column* columns, int count, Py_ssize_t start, Py_ssize_t size, Py_ssize_t lag
) noexcept nogil:
    """Tell whether `size` rows from `start` on equal those `lag` before them."""
    cdef const uint8_t* data
    cdef int column
    for column in range(count):
        data = columns[column].data + start * columns[column].width
        if memcmp(data, data - lag * columns[column].width, size * columns[column].width):
            return False
    return True


cdef inline bint same_row(const Column* columns, int count, Py_ssize_t row, Py_ssize_t other) noexcept nogil:
    cdef int column
    for column in range(count - 1, -1, -1):  # later columns tend to change sooner
        if columns[column].width == 4:
            if (<const int32_t*>columns[column].data)[row] != (<const int32_t*>columns[column].data)[other]:
                return False
        elif (<const int64_t*>columns[column].data)[row] != (<const int64_t*>columns[column].data)[other]:
            return False
    return True


def find_lags(list arrays, Py_ssize_t rows):
    """Return how far back each chunk's rows stand already, or 0 if no lag is found. Columns are int32 or int64."""
    cdef Column columns[MOST_COLUMNS]
    cdef const uint8_t[::1] data
    cdef int count = 0
    result = np.zeros(chunks(rows), np.int32)
    if len(arrays) > MOST_COLUMNS:
        return result
    for array in arrays:
        if array.dtype not in (np.int32, np.int64):
            raise TypeError(f"{array.dtype} is neither int32 nor int64.")
        data = array.view(np.uint8)
        check_length(data.shape[0], rows * array.itemsize)
        columns[count] = Column(&data[0], array.itemsize)
        count += 1
    cdef int32_t[::1] lags = result
    cdef Py_ssize_t nth, start, size, back, lag = 1, credit = FIRST_CREDIT, wait = 0, pause = 0
    with nogil:
        for nth in range(1, chunks(rows)):
            start, size = nth * CHUNK, chunk_size(nth * CHUNK, rows)
            if repeat(columns, count, start, size, lag):
                lags[nth], credit, pause = <int32_t>lag, credit + CHUNK // 4, 0
            elif wait:
                wait -= 1
            elif credit > 0:
                back = 1
                while back < min(start, LONGEST_CYCLE) and not same_row(columns, count, start, start - back):
                    back += 1
                if repeat(columns, count, start, size, back):
                    lags[nth] = <int32_t>back
                    lag = back
                else:  # each failure doubles the wait for the next search
                    wait, pause = pause, 2 * pause + 1
                credit -= back
    return result


def fill_cycles(const int32_t[::1] lags, const int32_t[::1] fresh, int32_t[::1] numbers):
    """Write a number for every row to `numbers`. `fresh` has those of the chunks without a lag."""
    cdef Py_ssize_t nth, start, size, done, step, taken = 0, rows = numbers.shape[0]
    check_length(lags.shape[0], chunks(rows))
    for nth in range(lags.shape[0]):
        if not 0 <= lags[nth] <= nth * CHUNK:
            raise IndexError("A lag reaches before the first row.")
        taken += 0 if lags[nth] else chunk_size(nth * CHUNK, rows)
    check_length(fresh.shape[0], taken)
    taken = 0
    with nogil:
        for nth in range(lags.shape[0]):
            start, size = nth * CHUNK, chunk_size(nth * CHUNK, rows)
            if lags[nth] == 0:
                memcpy(&numbers[start], &fresh[taken], size * sizeof(int32_t))
                taken += size
                continue
            done = 0
            while done < size:  # each copy doubles the whole cycles that the next can take
                step = min(lags[nth] + done, size - done)
                memcpy(&numbers[start + done], &numbers[start - lags[nth]], step * sizeof(int32_t))
                done += step
