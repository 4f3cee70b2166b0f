"""Sums by group, and loops over sparse matrices. Indices are taken as they are, and no copies are left behind."""

from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t

from reconciliation.compute.arrays._chunks cimport check_indices, check_length, check_offsets

import numpy as np

ctypedef fused word:
    uint8_t
    uint16_t
    uint32_t
    uint64_t


def add_to_groups(double[::1] totals, const int32_t[::1] groups, const double[:] values):
    """Do totals[groups] += values, where a group may repeat."""
    check_length(values.shape[0], groups.shape[0])
    check_indices(groups, totals.shape[0])
    cdef Py_ssize_t i
    with nogil:
        for i in range(groups.shape[0]):
            totals[groups[i]] += values[i]


def add_products(
    double[::1] totals,
    const int32_t[::1] groups,
    const double[:] values,
    const int32_t[::1] places,
    const double[:] coefficients,
):
    """Do totals[groups] += values[places] * coefficients, where a group may repeat."""
    check_length(places.shape[0], groups.shape[0])
    check_length(coefficients.shape[0], groups.shape[0])
    check_indices(groups, totals.shape[0])
    check_indices(places, values.shape[0])
    cdef Py_ssize_t i
    with nogil:
        for i in range(groups.shape[0]):
            totals[groups[i]] += values[places[i]] * coefficients[i]


def row_sums(
    const int32_t[::1] starts, const int32_t[::1] columns, const double[::1] entries, const double[::1] values
):
    """Return a matrix's product with the values, and the same sums of the terms' magnitudes."""
    check_length(entries.shape[0], columns.shape[0])
    check_offsets(starts, columns.shape[0])
    check_indices(columns, values.shape[0])
    results = np.empty(starts.shape[0] - 1), np.empty(starts.shape[0] - 1)
    cdef double[::1] signed = results[0], magnitudes = results[1]
    cdef double term, total, magnitude
    cdef Py_ssize_t row, entry
    with nogil:
        for row in range(signed.shape[0]):
            total = magnitude = 0
            for entry in range(starts[row], starts[row + 1]):
                term = entries[entry] * values[columns[entry]]
                total += term
                magnitude += fabs(term)
            signed[row], magnitudes[row] = total, magnitude
    return results


def place_entries(
    int64_t[::1] next_place,
    const int32_t[::1] rows,
    const int32_t[::1] new_columns,
    int32_t first_column,
    const double[:] new_entries,
    int32_t[::1] columns,
    double[::1] entries,
):
    """Put entries into a matrix by rows. `next_place` has each row's first free place, and moves on."""
    check_length(new_columns.shape[0], rows.shape[0])
    check_length(new_entries.shape[0], rows.shape[0])
    check_length(entries.shape[0], columns.shape[0])
    check_indices(rows, next_place.shape[0])
    cdef Py_ssize_t i, entry
    with nogil:
        for i in range(rows.shape[0]):
            entry = next_place[rows[i]]
            if not 0 <= entry < columns.shape[0]:
                with gil:
                    raise IndexError("The matrix has no room for an entry.")
            columns[entry], entries[entry] = new_columns[i] + first_column, new_entries[i]
            next_place[rows[i]] += 1


def sort_by_group(const int32_t[::1] groups, Py_ssize_t size):
    """Return the stable order of the elements by group, and where each group begins in it.

    The groups [1, 0, 1] give the order [1, 0, 2] and the starts [0, 1, 3].
    """
    check_indices(groups, size)
    results = np.empty(groups.shape[0], np.int32), np.zeros(size + 2, np.int32)
    cdef int32_t[::1] order = results[0], places = results[1]
    cdef Py_ssize_t i
    with nogil:
        for i in range(groups.shape[0]):
            places[groups[i] + 2] += 1
        for i in range(size):
            places[i + 2] += places[i + 1]
        for i in range(groups.shape[0]):
            order[places[groups[i] + 1]] = <int32_t>i
            places[groups[i] + 1] += 1
    return results[0], results[1][:size + 1]


def submatrix(
    const int32_t[::1] starts,
    const int32_t[::1] columns,
    const double[::1] entries,
    const int32_t[::1] rows,
    const int32_t[::1] renumbered,
):
    """Return some rows' entries, columns and starts. Column c becomes `renumbered[c]`, or goes if that is negative."""
    check_length(entries.shape[0], columns.shape[0])
    check_indices(rows, starts.shape[0] - 1)
    cdef Py_ssize_t i, entry, column, size = 0
    for i in range(rows.shape[0]):
        if not 0 <= starts[rows[i]] <= starts[rows[i] + 1] <= columns.shape[0]:
            raise IndexError("A row lies outside the entries.")
        size += starts[rows[i] + 1] - starts[rows[i]]
    # Untouched pages are free.
    results = np.empty(size), np.empty(size, np.int32), np.zeros(rows.shape[0] + 1, np.int32)
    cdef double[::1] new_entries = results[0]
    cdef int32_t[::1] new_columns = results[1], new_starts = results[2]
    size = 0
    with nogil:
        for i in range(rows.shape[0]):
            for entry in range(starts[rows[i]], starts[rows[i] + 1]):
                column = columns[entry]
                if not 0 <= column < renumbered.shape[0]:
                    with gil:
                        raise IndexError("There is no such column.")
                new_entries[size], new_columns[size] = entries[entry], renumbered[column]
                size += renumbered[column] >= 0
            new_starts[i + 1] = <int32_t>size
    return results[0][:size], results[1][:size], results[2]


def gather(const int32_t[::1] numbers, const int32_t[::1] places):
    """Return numbers[places]."""
    check_indices(places, numbers.shape[0])
    result = np.empty(places.shape[0], np.int32)
    cdef int32_t[::1] gathered = result
    cdef Py_ssize_t i
    with nogil:
        for i in range(places.shape[0]):
            gathered[i] = numbers[places[i]]
    return result


def take_places(int32_t[::1] groups, int32_t[::1] next_place):
    """Replace each element's group by the next place in it, and move that on. From zeros, this counts the groups."""
    check_indices(groups, next_place.shape[0])
    cdef Py_ssize_t i
    cdef int32_t group
    with nogil:
        for i in range(groups.shape[0]):
            group = groups[i]
            groups[i] = next_place[group]
            next_place[group] += 1


def scatter(word[::1] target, const int32_t[::1] places, const word[::1] values):
    """Do target[places] = values."""
    check_length(values.shape[0], places.shape[0])
    check_indices(places, target.shape[0])
    cdef Py_ssize_t i
    with nogil:
        for i in range(places.shape[0]):
            target[places[i]] = values[i]


def add_gathered(int32_t[::1] totals, const int32_t[::1] numbers, const int32_t[::1] places):
    """Do totals += numbers[places]."""
    check_length(totals.shape[0], places.shape[0])
    check_indices(places, numbers.shape[0])
    cdef Py_ssize_t i
    with nogil:
        for i in range(places.shape[0]):
            totals[i] += numbers[places[i]]


def number_cells(int32_t[::1] cells, int32_t[::1] numbers, int32_t count):
    """Replace each cell by its number. One that has -1 so far gets the next after `count`. Returns the new count."""
    check_indices(cells, numbers.shape[0])
    cdef Py_ssize_t i
    with nogil:
        for i in range(cells.shape[0]):
            if numbers[cells[i]] < 0:
                numbers[cells[i]], count = count, count + 1
            cells[i] = numbers[cells[i]]
    return count


def add_lines(double[:, ::1] totals, const int32_t[::1] groups, const double[:, ::1] lines):
    """Do totals[groups] += lines."""
    check_length(lines.shape[0], groups.shape[0])
    check_length(lines.shape[1], totals.shape[1])
    check_indices(groups, totals.shape[0])
    cdef Py_ssize_t i, column
    with nogil:
        for i in range(groups.shape[0]):
            for column in range(lines.shape[1]):
                totals[groups[i], column] += lines[i, column]
