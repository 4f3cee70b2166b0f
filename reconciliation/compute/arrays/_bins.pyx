"""Adds rows up by bin. `bins.py` says what a bin is."""

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memset

from reconciliation.compute.arrays._chunks cimport CHUNK, check_length, chunk_size, chunks, prefetch, resized

import numpy as np

NAME_WIDTH, RANK_WIDTH = NAME_BITS, RANK_BITS

cdef enum:
    CACHED_BINS = 16384  # more are worth prefetching


cdef int grow_grid(BinSums bins, Py_ssize_t classes) except -1 nogil:
    """Make room in the grid for so many classes. A new cell holds -1."""
    cdef size_t row = GRID_COLUMNS * sizeof(int32_t)
    bins.grid = <int32_t*>resized(bins.grid, classes * row)
    memset(bins.grid + bins.grid_classes * GRID_COLUMNS, 0xFF, (classes - bins.grid_classes) * row)
    bins.grid_classes = classes
    return 0


@cython.final
cdef class BinSums:
    """Keeps running figures for each bin.

    `lower` and `upper` are the bounds that all rows share, or None for one that differs by row.

    A bin's figures are, in order: its count, base and variance; the sum of each bound that differs by row; and with
    `spans`, the lowest and highest breakpoint of each side.
    """

    def __cinit__(self, lower, upper, bint spans):
        self.keys, self.lower, self.upper = Numbering(), lower, upper
        self.lower_by_row, self.upper_by_row = lower is None, upper is None
        self.sides = 2 if upper is None or upper < INFINITY else 1
        self.summed = 3 + self.lower_by_row + self.upper_by_row
        self.width = self.summed + 2 * self.sides * spans
        memset(self.grid_names, 0xFF, sizeof(self.grid_names))

    def __dealloc__(self):
        free(self.sums)
        free(self.grid)

    def __len__(self):
        return self.keys.count

    cdef int check_rows(self, RowColumns rows, bint spans) except -1:
        """Raise unless the rows have the bounds, and the caller the kind of bins, that these were made for."""
        shared = rows.lower if rows.lowers is None else None, rows.upper if rows.uppers is None else None
        if shared != (self.lower, self.upper):
            raise ValueError("These bins are for rows with other bounds.")
        if spans != (self.width > self.summed):
            raise ValueError("Coarse and fine bins do not mix.")
        return 0

    cdef int find_in_grid(self, const int64_t* keys, Py_ssize_t size, int32_t* bins) except -1 nogil:
        """Write the bin of each key to `bins`. The keys that have no cell in the grid are hashed."""
        cdef int64_t rest[CHUNK]
        cdef int32_t rest_rows[CHUNK]
        cdef int32_t rest_bins[CHUNK]
        cdef int32_t* cell
        cdef Py_ssize_t j, owner, column, left = 0
        cdef int64_t name
        self.keys.reserve(size)
        for j in range(size if self.keys.count > CACHED_BINS else 0):
            owner = min(<Py_ssize_t>(<uint64_t>keys[j] >> NAME_BITS), self.grid_classes)
            prefetch(self.grid + owner * GRID_COLUMNS + (keys[j] & (GRID_COLUMNS - 1)))
        for j in range(size):
            owner, name = <uint64_t>keys[j] >> NAME_BITS, keys[j] & ((1LL << NAME_BITS) - 1)
            column = name & (GRID_COLUMNS - 1)
            if owner >= self.grid_classes or self.grid_names[column] != name:
                if self.grid_names[column] < 0:
                    self.grid_names[column] = name
                if owner >= GRID_CLASSES or self.grid_names[column] != name:
                    rest[left], rest_rows[left] = keys[j], <int32_t>j
                    left += 1
                    continue
                if owner >= self.grid_classes:
                    grow_grid(self, min(2 * owner + 2, <Py_ssize_t>GRID_CLASSES))
            cell = self.grid + owner * GRID_COLUMNS + column
            if cell[0] < 0:
                cell[0], self.keys.known[self.keys.count] = <int32_t>self.keys.count, keys[j]
                self.keys.count += 1
            bins[j] = cell[0]
        self.keys.add_chunk(rest, left, rest_bins)
        for j in range(left):
            bins[rest_rows[j]] = rest_bins[j]
        return 0

    cdef int find_bins(self, const int64_t* keys, Py_ssize_t size, int32_t* bins) except -1 nogil:
        """Write the bin of each key to `bins`, and start an empty bin for each new key."""
        cdef Py_ssize_t place, before = self.keys.count
        cdef int figure
        if before + size > self.room:
            self.sums = <double*>resized(self.sums, 2 * (before + size) * self.width * sizeof(double))
            self.room = 2 * (before + size)
        if self.sides == 1 and self.width == self.summed:
            self.find_in_grid(keys, size, bins)
        else:
            self.keys.add_chunk(keys, size, bins)
        for place in range(size if before > CACHED_BINS else 0):
            prefetch(self.sums + <Py_ssize_t>bins[place] * self.width)
        for place in range(before, self.keys.count):
            for figure in range(self.summed):
                self.sums[place * self.width + figure] = 0
            for figure in range(self.summed, self.width, 2):
                self.sums[place * self.width + figure] = INFINITY
                self.sums[place * self.width + figure + 1] = -INFINITY
        return 0

    cdef int add_chunk(
        self, const int64_t* keys, Py_ssize_t size, const Chunk* rows, const Breakpoints* points
    ) except -1 nogil:
        """Add each row of a chunk to its key's bin."""
        cdef int32_t bins[CHUNK]
        cdef Py_ssize_t j, width = self.width
        cdef double* sums
        cdef int side
        self.find_bins(keys, size, bins)
        for j in range(size):
            sums = self.sums + bins[j] * width
            sums[0] += 1
            sums[1] += rows.base[j]
            sums[2] += rows.variance[j]
        for j in range(size if self.lower_by_row else 0):
            self.sums[bins[j] * width + 3] += rows.lower[j]
        for j in range(size if self.upper_by_row else 0):
            self.sums[bins[j] * width + self.summed - 1] += rows.upper[j]
        for side in range((self.width - self.summed) // 2):
            for j in range(size):
                sums = self.sums + bins[j] * width + self.summed + 2 * side
                sums[0] = min(sums[0], points.by_bound[side][j])
                sums[1] = max(sums[1], points.by_bound[side][j])
        return 0

    def merge(self, const int64_t[::1] keys, list figures):
        """Add bins that were summed elsewhere."""
        cdef const double* columns[9]
        cdef const double[::1] column
        cdef int32_t bins[CHUNK]
        cdef Py_ssize_t nth, start, j, size
        cdef double* sums
        cdef int figure
        check_length(len(figures), self.width)
        for figure in range(self.width):
            column = figures[figure]
            check_length(column.shape[0], keys.shape[0])
            columns[figure] = &column[0]
        with nogil:
            for nth in range(chunks(keys.shape[0])):
                start = nth * CHUNK
                size = chunk_size(start, keys.shape[0])
                self.find_bins(&keys[start], size, bins)
                for j in range(size):
                    sums = self.sums + <Py_ssize_t>bins[j] * self.width
                    for figure in range(self.summed):
                        sums[figure] += columns[figure][start + j]
                    for figure in range(self.summed, self.width, 2):
                        sums[figure] = min(sums[figure], columns[figure][start + j])
                        sums[figure + 1] = max(sums[figure + 1], columns[figure + 1][start + j])

    def export(self):
        """Return the keys, and an array for each figure."""
        cdef double[::1] column
        cdef Py_ssize_t i
        cdef int figure
        figures = [np.empty(self.keys.count) for _ in range(self.width)]
        for figure in range(self.width):
            column = figures[figure]
            with nogil:
                for i in range(self.keys.count):
                    column[i] = self.sums[i * self.width + figure]
        return self.keys.keys(), figures
