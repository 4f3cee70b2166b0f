"""Sweeps the rows of a file that `sweep_file.py` has laid out."""

cimport cython
from libc.errno cimport errno
from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint32_t
from libc.string cimport memcpy, memset
from posix.unistd cimport pread

from reconciliation.compute.arrays._chunks cimport CHUNK, check_indices, check_length, chunks
from reconciliation.compute.arrays._rows cimport Chunk, RowColumns, clip, round_corner

import os

import numpy as np

cdef enum:
    MOST_MARGINS = 100  # as many as there can be tables


cdef inline void gather(
    double* felt, const double* prices, const uint32_t* keys, const double* factor, bint is_first, Py_ssize_t size
) noexcept nogil:
    """Add the price of each row's key to what the row feels, times any factor. Prices lie two apart."""
    cdef Py_ssize_t j
    if factor:
        for j in range(size):
            felt[j] += factor[j] * prices[2 * <size_t>keys[j]]
    elif is_first:
        for j in range(size):
            felt[j] = prices[2 * <size_t>keys[j]]
    else:
        for j in range(size):
            felt[j] += prices[2 * <size_t>keys[j]]


cdef inline void scatter(
    double* sums, const uint32_t* keys, const double* values, bint has_runs, Py_ssize_t size
) noexcept nogil:
    """Add each row's value to the sum of its key. Sums lie two apart.

    Where keys come in runs, each addition would wait for the one before. Four rows are then added up first.
    """
    cdef Py_ssize_t j = 0
    while has_runs and j + 4 <= size:
        if keys[j] == keys[j + 1] == keys[j + 2] == keys[j + 3]:
            sums[2 * <size_t>keys[j]] += (values[j] + values[j + 1]) + (values[j + 2] + values[j + 3])
            j += 4
        else:
            sums[2 * <size_t>keys[j]] += values[j]
            j += 1
    for j in range(j, size):
        sums[2 * <size_t>keys[j]] += values[j]


@cython.final
cdef class Sweeper:
    """Reads a file's rows a piece at a time into buffers of its own, so each thread needs one.

    A *term* is one measure of one margin. In each block of rows a term has a *slot* for each class that those rows can
    be in, and a row's key in a margin counts from the block's first slot.
    """

    cdef const int32_t[::1] files
    cdef Py_ssize_t piece
    cdef object buffers
    cdef const int64_t[::1] addresses, offsets, widths
    cdef RowColumns rows
    cdef const double[:, ::1] factors
    cdef const uint16_t[:, ::1] narrow_keys
    cdef const int32_t[:, ::1] wide_keys
    cdef const int32_t[::1] margin_of_term, measure_of_term
    cdef const int64_t[::1] row_starts
    cdef const int64_t[:, ::1] slot_starts
    cdef uint32_t keys[MOST_MARGINS][CHUNK]

    def __init__(self, files, buffers, offsets, RowColumns rows not None, factors, keys, terms, row_starts, slot_starts):
        """`files` go by block. Each has a column for each of the `buffers`, at its offset.

        `rows`, `factors` and `keys` lie over the buffers. `terms` has each term's margin and measure. `slot_starts`
        goes by term and block, with one more for the end.
        """
        self.files, self.buffers, self.offsets, self.rows, self.factors = files, buffers, offsets, rows, factors
        self.piece, self.row_starts, self.slot_starts = rows.size, row_starts, slot_starts
        self.addresses = np.array([buffer.ctypes.data for buffer in buffers], np.int64)
        self.widths = np.array([buffer.itemsize for buffer in buffers], np.int64)
        self.narrow_keys, self.wide_keys = (keys, None) if keys.itemsize == 2 else (None, keys)
        self.margin_of_term, self.measure_of_term = np.ascontiguousarray(np.transpose(terms), np.int32)
        for array in (*buffers, *factors, *keys):
            check_length(len(array) if array.flags.c_contiguous and array.flags.writeable else -1, self.piece)
        check_length(len(offsets), len(buffers))
        check_length(len(files), len(row_starts) - 1)
        check_length(slot_starts.shape[0], len(terms))
        check_length(slot_starts.shape[1], len(row_starts))
        check_indices(self.margin_of_term, min(len(keys), MOST_MARGINS))
        check_indices(self.measure_of_term, len(factors) + 1)
        check_length(self.measure_of_term[0] if len(terms) else -1, 0)
        if not self.piece or len(keys) > MOST_MARGINS or (np.diff(np.ravel(slot_starts), prepend=0) < 0).any():
            raise ValueError("The slots are out of order, or the buffers are empty or too many.")

    def sweep(
        self, Py_ssize_t first, Py_ssize_t stop, const double[:, ::1] prices, double[:, ::1] sums, bint is_change,
        double smoothing, double softness
    ):
        """Fill the `sums` of some blocks' slots. `prices` has each slot's price, and a change of it.

        The first sum is that of the rows' values, or with `is_change`, of what they fall by for that change. The second,
        without `is_change` and in the table's own measure, is the variance of the rows that no bound stops.
        With `smoothing`, bounds stop rows gradually. A stopped row still falls by the share `softness` of its variance.
        """
        cdef Py_ssize_t terms = self.slot_starts.shape[0], blocks = self.row_starts.shape[0] - 1, block, term, row, size
        for length in (prices.shape[0], sums.shape[0]):
            check_length(length, self.slot_starts[terms - 1, blocks])
        check_length(prices.shape[1], 2)
        check_length(sums.shape[1], 2)
        if not 0 <= first <= stop <= blocks:
            raise IndexError("There are no such blocks.")
        with nogil:
            for block in range(first, stop):
                for term in range(terms):
                    memset(&sums[self.slot_starts[term, block], 0], 0, 2 * sizeof(double) * self.slots(term, block))
                row = self.row_starts[block]
                while row < self.row_starts[block + 1]:
                    size = min(self.piece, self.row_starts[block + 1] - row)
                    self.read(self.files[block], row, size)
                    self.sweep_piece(block, &prices[0, 0], &sums[0, 0], is_change, smoothing, softness)
                    row += size

    cdef inline Py_ssize_t slots(self, Py_ssize_t term, Py_ssize_t block) noexcept nogil:
        return self.slot_starts[term, block + 1] - self.slot_starts[term, block]

    cdef int read(self, int file, Py_ssize_t row, Py_ssize_t size) except -1 nogil:
        cdef Py_ssize_t column, wanted, done, count
        for column in range(self.addresses.shape[0]):
            wanted, done = size * self.widths[column], 0
            while done < wanted:
                count = pread(
                    file,
                    <uint8_t*>self.addresses[column] + done,
                    wanted - done,
                    self.offsets[column] + row * self.widths[column] + done,
                )
                if count <= 0:
                    with gil:
                        raise OSError(errno, os.strerror(errno)) if count else OSError("The sweeps' file is cut short.")
                done += count
        self.rows.size = size
        return 0

    cdef int load_keys(self, Py_ssize_t term, Py_ssize_t block, Py_ssize_t start, Py_ssize_t size) except -1 nogil:
        cdef Py_ssize_t j, margin = self.margin_of_term[term]
        cdef uint32_t* keys = self.keys[margin]
        cdef uint32_t highest = 0
        if self.wide_keys is None:
            for j in range(size):
                keys[j] = self.narrow_keys[margin, start + j]
        else:
            memcpy(keys, &self.wide_keys[margin, start], size * sizeof(int32_t))
        for j in range(size):
            highest = max(highest, keys[j])
        if highest >= self.slots(term, block):
            with gil:
                raise OSError("The sweeps' file is damaged.")
        return 0

    cdef int sweep_piece(
        self, Py_ssize_t block, const double* prices, double* sums, bint is_change, double smoothing, double softness
    ) except -1 nogil:
        cdef Chunk chunk
        cdef double price[CHUNK]
        cdef double change[CHUNK]
        cdef double unclipped[CHUNK]
        cdef double values[CHUNK]
        cdef double free[CHUNK]
        cdef double counted[CHUNK]
        cdef const double* of_block
        cdef const double* factor
        cdef const uint32_t* keys
        cdef double* of_slots
        cdef bint has_runs
        cdef Py_ssize_t nth, start, size, term, j, terms = self.slot_starts.shape[0]
        for nth in range(chunks(self.rows.size)):
            start = nth * CHUNK
            size = self.rows.load(&chunk, start)
            for term in range(terms):
                self.load_keys(term, block, start, size)
                keys, factor = self.keys[self.margin_of_term[term]], self.factor(term, start)
                of_block = prices + 2 * self.slot_starts[term, block]
                gather(price, of_block, keys, factor, term == 0, size)
                if is_change:
                    gather(change, of_block + 1, keys, factor, term == 0, size)
            for j in range(size):
                unclipped[j] = chunk.base[j] - chunk.variance[j] * price[j]
                values[j] = clip(unclipped[j], chunk.lower[j], chunk.upper[j])
                free[j] = chunk.variance[j] if values[j] == unclipped[j] else 0
            if smoothing:
                for j in range(size):
                    round_corner(values + j, free + j, unclipped[j] - chunk.lower[j], chunk.variance[j], smoothing, 1)
                    round_corner(values + j, free + j, chunk.upper[j] - unclipped[j], chunk.variance[j], smoothing, -1)
            if is_change:
                for j in range(size):
                    values[j] = (free[j] + softness * (chunk.variance[j] - free[j])) * change[j]
            for term in range(terms):
                keys, factor = self.keys[self.margin_of_term[term]], self.factor(term, start)
                of_slots, has_runs = sums + 2 * self.slot_starts[term, block], keys[0] == keys[min(3, size - 1)]
                if factor:
                    for j in range(size):
                        counted[j] = factor[j] * values[j]
                scatter(of_slots, keys, &counted[0] if factor else &values[0], has_runs, size)
                if not factor and not is_change:
                    scatter(of_slots + 1, keys, free, has_runs, size)
        return 0

    cdef inline const double* factor(self, Py_ssize_t term, Py_ssize_t start) noexcept nogil:
        """Give the rows' factors in a term, or NULL in the table's own measure, which the first term has."""
        return &self.factors[self.measure_of_term[term] - 1, start] if self.measure_of_term[term] else NULL
