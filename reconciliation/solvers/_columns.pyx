"""Finds the classes of a matrix that the caller gives: the columns that are the same."""

from libc.stdint cimport int32_t

from reconciliation.compute.arrays._chunks cimport check_indices, check_length, check_offsets

import numpy as np


cdef struct Split:
    double value
    int32_t row, into


def equal_columns(const int32_t[::1] starts, const int32_t[::1] columns, const double[::1] values, Py_ssize_t width):
    """Return each column's class, and each class's first column.

    All columns begin in one class, and each row splits its own off. A class remembers only its last split, so equal
    columns whose entries alternate with others can stay apart. Unequal ones never merge.
    """
    check_length(values.shape[0], columns.shape[0])
    check_offsets(starts, columns.shape[0])
    check_indices(columns, width)
    result, firsts = np.zeros(width, np.int32), np.empty(width, np.int32)
    cdef int32_t[::1] owner = result, first = firsts
    cdef Split[::1] splits = np.zeros(columns.shape[0] + 1, [("value", "f8"), ("row", "i4"), ("into", "i4")])
    cdef Split* split
    cdef Py_ssize_t row, entry, column
    cdef int32_t made = 0, count = 0
    with nogil:
        for row in range(1, starts.shape[0]):
            for entry in range(starts[row - 1], starts[row]):
                split = &splits[owner[columns[entry]]]
                if split.row != row or split.value != values[entry]:
                    made += 1
                    split[0] = Split(values[entry], row, made)
                owner[columns[entry]] = split.into
        for column in range(width):
            split = &splits[owner[column]]
            if split.row >= 0:
                split.row, split.into, first[count] = -1, count, column
                count += 1
            owner[column] = split.into
    return result, firsts[:count]
