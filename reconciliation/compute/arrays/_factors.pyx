"""Loops over rows that have factors. Row i has the factor `factors[m, i]` in measure m + 1, and 1 in its own."""

cimport cython
from libc.math cimport INFINITY, fabs, ilogb
from libc.stdint cimport int32_t, int64_t, uint8_t

from reconciliation.compute.arrays._chunks cimport CHUNK, check_indices, check_length, chunk_size, chunks, real
from reconciliation.compute.arrays._rows cimport Chunk, RowColumns, clip

import numpy as np

cdef enum:
    BANDS = 24  # of margins, by powers of four around 1

CELLS = 2 * BANDS  # of a class


def row_prices(
    const int32_t[::1] owner, const double[:, ::1] factors, const double[:, ::1] by_class, double[::1] prices
):
    """Write each row's price to `prices`: the sum of its class's prices, each times the row's factor."""
    check_length(factors.shape[1], owner.shape[0])
    check_length(prices.shape[0], owner.shape[0])
    check_length(by_class.shape[1], factors.shape[0] + 1)
    check_indices(owner, by_class.shape[0])
    cdef Py_ssize_t i, measure
    with nogil:
        for i in range(owner.shape[0]):
            prices[i] = by_class[owner[i], 0]
        for measure in range(factors.shape[0]):
            for i in range(owner.shape[0]):
                prices[i] += factors[measure, i] * by_class[owner[i], measure + 1]


def measure_sums(
    RowColumns rows not None, const real[::1] values, const int32_t[::1] owner, const double[::1] factor,
    Py_ssize_t classes, so_far=None
):
    """Return Σ y f and Σ (|ŷ| + |y|) f for each class, added to any sums `so_far`."""
    for length in (values.shape[0], owner.shape[0], factor.shape[0]):
        check_length(length, rows.size)
    check_indices(owner, classes)
    result = np.zeros((classes, 2)) if so_far is None else so_far
    cdef double[:, ::1] sums = result
    check_length(sums.shape[0], classes)
    check_length(sums.shape[1], 2)
    cdef Py_ssize_t i
    cdef double base
    with nogil:
        for i in range(rows.size):
            base = rows.narrow[i] if rows.wide is None else rows.wide[i]
            sums[owner[i], 0] += values[i] * factor[i]
            sums[owner[i], 1] += (fabs(base) + fabs(values[i])) * factor[i]
    return result


cdef inline void add_row(
    double* sums, const double[:, ::1] factors, Py_ssize_t row, double value, double variance
) noexcept nogil:
    """Add a row to the sums of its class, which are laid out as `Prober.summarise` says."""
    cdef Py_ssize_t m, n, measures = factors.shape[0] + 1
    cdef double factor, weighted
    sums[0] += variance
    sums[measures] += value
    for m in range(1, measures):
        sums, factor = sums + measures + 1, factors[m - 1, row]
        weighted = variance * factor
        sums[0] += weighted
        sums[m] += weighted * factor
        sums[measures] += value * factor
        for n in range(1, m):
            sums[n] += weighted * factors[n - 1, row]


@cython.final
cdef class Prober:
    """Summarises a batch's rows near a reference price.

    A row's margin is how many times its radius the price can move before the row reaches or leaves a bound. `reference`
    and `radius` go by class and measure. Rows of classes that are not `chosen` count for nothing.
    """

    cdef RowColumns rows
    cdef const int32_t[::1] owner
    cdef const double[:, ::1] factors, reference, radius
    cdef const uint8_t[::1] chosen
    cdef Chunk chunk
    cdef double values[CHUNK]
    cdef double variances[CHUNK]  # zero where a bound stops the row
    cdef double margins[CHUNK]

    def __init__(self, RowColumns rows not None, owner, factors, reference, radius, chosen):
        self.rows, self.owner, self.factors, self.chosen = rows, owner, factors, chosen.view(np.uint8)
        self.reference, self.radius = reference, radius
        check_length(len(owner), rows.size)
        check_length(factors.shape[1], rows.size)
        check_indices(self.owner, len(chosen))
        for by_class in (reference, radius):
            check_length(by_class.shape[0], len(chosen))
            check_length(by_class.shape[1], len(factors) + 1)

    cdef Py_ssize_t settle(self, Py_ssize_t start) noexcept nogil:
        """Load a chunk, find its rows' values, variances and margins at the reference, and return its size."""
        cdef Py_ssize_t j, m, size = self.rows.load(&self.chunk, start), measures = self.reference.shape[1]
        cdef const int32_t* owner = &self.owner[start]
        cdef const double* reference = &self.reference[0, 0]
        cdef const double* radius = &self.radius[0, 0]
        cdef const double* factor
        cdef double prices[CHUNK]
        cdef double radii[CHUNK]
        cdef double unclipped, value, variance, margin, lower, upper
        for j in range(size):
            prices[j], radii[j] = reference[owner[j] * measures], radius[owner[j] * measures]
        for m in range(1, measures):
            factor = &self.factors[m - 1, start]
            for j in range(size):
                prices[j] += factor[j] * reference[owner[j] * measures + m]
                radii[j] += factor[j] * radius[owner[j] * measures + m]
        for j in range(size):
            variance, lower, upper = self.chunk.variance[j], self.chunk.lower[j], self.chunk.upper[j]
            unclipped = self.chunk.base[j] - variance * prices[j]
            self.values[j] = value = clip(unclipped, lower, upper)
            self.variances[j] = variance if value == unclipped else 0
            margin = min(fabs(unclipped - lower), fabs(unclipped - upper)) / (variance * radii[j])
            self.margins[j] = margin if (variance > 0) & (lower < upper) else INFINITY
        return size

    def sampled_margins(self, Py_ssize_t every):
        """Return the margins of the chosen rows in every so many chunks."""
        if every < 1:
            raise ValueError("The chunks must lie one or more apart.")
        result = np.empty((chunks(self.rows.size) // every + 1) * CHUNK)
        cdef double[::1] sample = result
        cdef Py_ssize_t nth, start, j, count = 0
        with nogil:
            for nth in range((chunks(self.rows.size) + every - 1) // every):
                start = nth * every * CHUNK
                for j in range(self.settle(start)):
                    sample[count] = self.margins[j]
                    count += self.chosen[self.owner[start + j]] != 0
        return result[:count]

    def summarise(self, double limit):
        """Add up the rows whose margin is not under the limit, and list the others.

        Each class's sums and least margin come first in the result.

        `sums[c, m, n]` for n ≤ m is Σ d f_m f_n, and the last column has Σ y f_m. The other rows come as their numbers,
        and as their base, variance and bounds.
        """
        cdef Py_ssize_t nth, start, j, size, owner, count = 0, measures = self.reference.shape[1]
        arrays = np.zeros((self.chosen.shape[0], measures, measures + 1)), np.full(self.chosen.shape[0], np.inf)
        places, numbers = np.empty(self.rows.size, np.int32), np.empty((self.rows.size, 4))  # untouched pages are free
        cdef double[:, :, ::1] sums = arrays[0]
        cdef double[::1] clearance = arrays[1]
        cdef int32_t[::1] near = places
        cdef double[:, ::1] kept = numbers
        with nogil:
            for nth in range(chunks(self.rows.size)):
                start, j, size = nth * CHUNK, 0, chunk_size(nth * CHUNK, self.rows.size)
                while j < size and not self.chosen[self.owner[start + j]]:
                    j += 1
                if j == size and start:
                    continue
                for j in range(self.settle(start)):
                    owner = self.owner[start + j]
                    if self.margins[j] >= limit:
                        clearance[owner] = min(clearance[owner], self.margins[j])
                        add_row(&sums[owner, 0, 0], self.factors, start + j, self.values[j], self.variances[j])
                    elif self.chosen[owner]:
                        near[count] = <int32_t>(start + j)
                        kept[count, 0], kept[count, 1] = self.chunk.base[j], self.chunk.variance[j]
                        kept[count, 2], kept[count, 3] = self.chunk.lower[j], self.chunk.upper[j]
                        count += 1
        return *arrays, places[:count].copy(), numbers[:count].T.copy()

    def stopped(self, double limit):
        """Return the chosen rows that are beyond a bound by the limit or more, as `Stopped` has them, not added up."""
        cdef Py_ssize_t nth, start, j, m, band, count = 0, measures = self.reference.shape[1]
        arrays = np.empty(self.rows.size, np.int64), np.empty((self.rows.size, measures + 3))
        cdef int64_t[::1] cells = arrays[0]
        cdef double[:, ::1] sums = arrays[1]
        cdef double value
        with nogil:
            for nth in range(chunks(self.rows.size)):
                start = nth * CHUNK
                for j in range(self.settle(start)):
                    if self.variances[j] or not limit <= self.margins[j] < INFINITY:
                        continue
                    if not self.chosen[self.owner[start + j]]:
                        continue
                    value = self.values[j]
                    band = (min(max(ilogb(self.margins[j]), -BANDS), BANDS - 1) + BANDS) // 2
                    cells[count] = (2 * <int64_t>self.owner[start + j] + (value == self.chunk.upper[j])) * BANDS + band
                    sums[count, 0], sums[count, 1] = self.chunk.base[j] - value, self.chunk.lower[j] - value
                    sums[count, 2], sums[count, 3] = self.chunk.upper[j] - value, self.chunk.variance[j]
                    for m in range(1, measures):
                        sums[count, 3 + m] = self.chunk.variance[j] * self.factors[m - 1, start + j]
                    count += 1
        return arrays[0][:count], arrays[1][:count]


def unbounded_sums(
    RowColumns rows not None, const int32_t[::1] owner, const double[:, ::1] factors, Py_ssize_t classes,
    so_far=None
):
    """Return the sums of `Prober.summarise` at a price of zero, as if no row had a bound, added to any `so_far`."""
    check_length(owner.shape[0], rows.size)
    check_length(factors.shape[1], rows.size)
    check_indices(owner, classes)
    shape = classes, factors.shape[0] + 1, factors.shape[0] + 2
    result = np.zeros(shape) if so_far is None else so_far
    cdef double[:, :, ::1] sums = result
    for length, expected in zip(result.shape, shape):
        check_length(length, expected)
    cdef Chunk chunk
    cdef Py_ssize_t nth, start, j
    with nogil:
        for nth in range(chunks(rows.size)):
            start = nth * CHUNK
            for j in range(rows.load(&chunk, start)):
                add_row(&sums[owner[start + j], 0, 0], factors, start + j, chunk.base[j], chunk.variance[j])
    return result
