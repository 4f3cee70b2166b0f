"""Rounds rows to whole units."""

cimport cython
from libc.math cimport ceil, fabs, floor
from libc.stdint cimport int32_t

from reconciliation.compute.arrays._chunks cimport CHUNK, check_indices, check_length, check_offsets, chunks, real
from reconciliation.compute.arrays._rows cimport Chunk, RowColumns, clip

import numpy as np

cdef double NEARLY = 1e-7  # a value so near a whole number is that number
cdef double SERIES_COST = 1.0

cdef enum:
    CANDIDATES = 48  # rows on each side of a class's threshold, which may change places


def round_down(
    RowColumns rows not None,
    const int32_t[::1] places,
    const double[::1] prices,
    const int32_t[::1] local,
    Py_ssize_t classes,
    double[::1] floors,
    double[::1] fractions,
):
    """Write the least whole number that each row may become to `floors`, and the rest to `fractions`.

    A row that may not go one higher has the fraction 0.

    Returns for each class the sum of the floors, all that they leave, and how many rows may go higher.
    """
    for length in (places.shape[0], local.shape[0], floors.shape[0], fractions.shape[0]):
        check_length(length, rows.size)
    check_indices(places, prices.shape[0])
    check_indices(local, classes)
    result = np.zeros((classes, 3))
    cdef double[:, ::1] sums = result
    cdef Chunk chunk
    cdef double price[CHUNK]
    cdef double rest[CHUNK]
    cdef double* lows
    cdef double* parts
    cdef double* class_sums
    cdef double y, low
    cdef Py_ssize_t nth, start, j, size
    with nogil:
        for nth in range(chunks(rows.size)):
            start = nth * CHUNK
            size, lows, parts = rows.load(&chunk, start), &floors[start], &fractions[start]
            for j in range(size):
                price[j] = prices[places[start + j]]
            for j in range(size):
                y = clip(chunk.base[j] - chunk.variance[j] * price[j], chunk.lower[j], chunk.upper[j])
                lows[j] = low = clip(floor(y + NEARLY), ceil(chunk.lower[j]), floor(chunk.upper[j])) + 0.0
                rest[j] = y - low
                parts[j] = y - low if (y - low > NEARLY) & (low + 1 <= chunk.upper[j]) else 0
            for j in range(size):
                class_sums = &sums[local[start + j], 0]
                class_sums[0] += lows[j]
                class_sums[1] += rest[j]
                class_sums[2] += parts[j] > 0
    return result


cdef double nth_largest(double* scores, Py_ssize_t size, Py_ssize_t nth) noexcept nogil:
    """Return the nth largest score, counting from 0, and leave the scores in no order.

    Its loops have no branch, which would be mispredicted half the time.
    """
    cdef double pivot, score
    cdef Py_ssize_t i, above, level
    while True:
        pivot = clip(scores[size // 2], min(scores[0], scores[size - 1]), max(scores[0], scores[size - 1]))
        above = 0
        for i in range(size):
            score = scores[i]
            scores[i], scores[above] = scores[above], score
            above += score > pivot
        if nth < above:
            size = above
            continue
        level = 0
        for i in range(above, size):
            score = scores[i]
            scores[above + level] = score
            level += score < pivot
        if nth < size - level:
            return pivot
        scores, nth, size = scores + above, nth - (size - level), level


@cython.final
cdef class Rounder:
    """Adds 1 to some of a batch's `values`. `owed` goes by series, and is what rounding has kept from each so far.

    `errors` has what rounding has added to some sums of the rows times their factors.
    """

    cdef const int32_t[::1] series
    cdef const double[::1] fractions
    cdef const double[:, ::1] factors
    cdef double[::1] owed, values, errors, typical, scores, scratch
    cdef int32_t[::1] members

    def __init__(self, series, owed, fractions, factors, errors, values):
        self.series, self.owed, self.fractions, self.factors = series, owed, fractions, factors
        self.errors, self.values, self.typical = errors, values, factors.mean(axis=1)
        for length in (len(series), len(fractions), factors.shape[1]):
            check_length(length, len(values))
        check_indices(self.series, len(owed))

    def round_up(self, const int32_t[::1] by_class, const int32_t[::1] starts, const double[::1] ups, sums):
        """Round up `ups[c]` of the rows `by_class[starts[c]:starts[c + 1]]`. Errors count in `errors[sums[c]]`."""
        cdef const int32_t[:, ::1] error_places = sums
        for length in (starts.shape[0] - 1, error_places.shape[0]):
            check_length(length, ups.shape[0])
        check_length(error_places.shape[1], self.factors.shape[0])
        check_offsets(starts, by_class.shape[0])
        check_indices(by_class, self.values.shape[0])
        check_indices(sums.ravel(), self.errors.shape[0])
        cdef Py_ssize_t group, place, row, size, longest = np.diff(starts).max(initial=0) + 1
        cdef double threshold
        self.members, self.scores, self.scratch = np.empty(longest, np.int32), np.empty(longest), np.empty(longest)
        with nogil:
            for group in range(ups.shape[0]):
                size = 0
                for place in range(starts[group], starts[group + 1]):
                    self.members[size] = row = by_class[place]
                    self.scores[size] = self.scratch[size] = self.fractions[row] + self.owed[self.series[row]]
                    size += self.fractions[row] > 0
                threshold = self.choose(size, <Py_ssize_t>clip(ups[group], 0, size))
                if self.factors.shape[0]:
                    self.exchange(size, threshold, &error_places[group, 0])

    cdef double choose(self, Py_ssize_t size, Py_ssize_t wanted) noexcept nogil:
        """Round up the rows whose series are owed most, flag them in `scratch`, and return the lowest such score."""
        cdef double threshold = nth_largest(&self.scratch[0], size, wanted - 1) if wanted else 1e300
        cdef Py_ssize_t k
        cdef int is_up
        for k in range(size):
            wanted -= self.scores[k] > threshold
        for k in range(size):
            is_up = self.scores[k] > threshold
            if self.scores[k] == threshold and wanted:
                is_up, wanted = 1, wanted - 1
            self.values[self.members[k]] += is_up
            self.owed[self.series[self.members[k]]] = self.scores[k] - is_up
            self.scratch[k] = is_up
        return threshold

    cdef void exchange(self, Py_ssize_t size, double threshold, const int32_t* sums) noexcept nogil:
        """Let rows near the threshold change places while that brings the errors down."""
        cdef int32_t near[2][CANDIDATES]
        cdef Py_ssize_t k, m, other, best, side
        cdef Py_ssize_t[2] count = [0, 0]
        cdef double gain, most, reach = 0.05 + <double>CANDIDATES / max(size, 1)
        for k in range(size):
            for m in range(self.factors.shape[0]):
                self.errors[sums[m]] += (
                    (self.scratch[k] - self.fractions[self.members[k]]) * self.factors[m, self.members[k]]
                )
            side = <Py_ssize_t>self.scratch[k]
            if fabs(self.scores[k] - threshold) < reach and count[side] < CANDIDATES:
                near[side][count[side]] = self.members[k]
                count[side] += 1
        for k in range(count[1]):
            best, most = -1, 0
            for other in range(count[0]):
                gain = self.gain(near[1][k], near[0][other], sums)
                if gain > most:
                    best, most = other, gain
            if best >= 0:
                self.add(near[1][k], -1, sums)
                self.add(near[0][best], 1, sums)
                count[0] -= 1
                near[0][best] = near[0][count[0]]

    cdef double gain(self, Py_ssize_t down, Py_ssize_t up, const int32_t* sums) noexcept nogil:
        """Return what an exchange takes off the errors, in typical factors, less what it costs the two series."""
        cdef double error, total = -SERIES_COST * (1 + self.owed[self.series[down]] - self.owed[self.series[up]]) ** 2
        cdef Py_ssize_t m
        for m in range(self.factors.shape[0]):
            error = self.errors[sums[m]]
            total += (fabs(error) - fabs(error + self.factors[m, up] - self.factors[m, down])) / self.typical[m]
        return total

    cdef void add(self, Py_ssize_t row, double change, const int32_t* sums) noexcept nogil:
        """Change a row's value, and with it the errors and what its series is owed."""
        cdef Py_ssize_t m
        self.values[row] += change
        self.owed[self.series[row]] -= change
        for m in range(self.factors.shape[0]):
            self.errors[sums[m]] += change * self.factors[m, row]


def tally_rounding(
    RowColumns rows not None,
    const real[::1] values,
    const double[::1] optimum,
    const int32_t[::1] local,
    Py_ssize_t classes,
):
    """Return how many values are not the optimum rounded within their bounds; Σ |y − ŷ|; and each class's total."""
    for length in (values.shape[0], optimum.shape[0], local.shape[0]):
        check_length(length, rows.size)
    check_indices(local, classes)
    result, lanes = np.zeros(classes), np.zeros((2, CHUNK))
    cdef double[::1] totals = result, wrong = lanes[0], moved = lanes[1]
    cdef Chunk chunk
    cdef double y
    cdef Py_ssize_t nth, start, j, size
    with nogil:
        for nth in range(chunks(rows.size)):
            start = nth * CHUNK
            size = rows.load(&chunk, start)
            for j in range(size):
                y = values[start + j]
                wrong[j] += 0.0 if (
                    (y == floor(y)) & (y >= floor(optimum[start + j]))
                    & (y <= ceil(optimum[start + j])) & (y >= chunk.lower[j]) & (y <= chunk.upper[j])
                ) else 1.0
                moved[j] += fabs(y - chunk.base[j])
            for j in range(size):
                totals[local[start + j]] += values[start + j]
    return lanes[0].sum(), lanes[1].sum(), result
