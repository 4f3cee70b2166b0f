"""Rounds the rows of a swept table one after another, each the way that leaves its classes and series owed least."""

cimport cython
from libc.math cimport INFINITY, fabs
from libc.stdint cimport int32_t, int64_t, uint8_t

from reconciliation.compute.arrays._chunks cimport (
    CHUNK, bits_of, check_indices, check_length, chunk_size, chunks, scramble
)

import numpy as np

cdef enum:
    SIZES = 8  # bands of rows: those of half a unit or more, and then those of half as much, and so on

cdef double SIZE_WEIGHT = 0.1  # of what a band is owed. Without it, slow movers would lose their units to others

cdef struct Account:
    double owed  # the optimum less the rounded total
    double total
    double bars[2]  # the ticket that a row must beat to be a spare, by whether it went up


cdef inline int32_t band_of(double value) noexcept nogil:
    cdef int32_t halvings = 1022 - <int32_t>(bits_of(fabs(value)) >> 52)
    return min(max(halvings, 0), SIZES - 1)


@cython.final
cdef class Diffuser:
    """Takes a table's batches in turn. The classes of its margins are numbered end to end.

    Each row draws a ticket, and a class keeps those with the lowest as its spares. The arrays of those go by class, by
    whether the row went up, and by place.
    """

    cdef readonly object tickets, spare_rows, spare_classes, spare_factors
    cdef double[:, ::1] accounts
    cdef double[:, :, ::1] further  # by class and further measure: what it is owed, and its total
    cdef const double[:, ::1] weights
    cdef float[:, :, ::1] ticket_of
    cdef int64_t[:, :, ::1] row_of
    cdef int32_t[:, :, :, ::1] classes_of
    cdef double[:, :, :, ::1] factors_of
    cdef const int32_t[:, ::1] classes  # these three are of the batch at hand
    cdef const double[:, ::1] factors
    cdef int64_t first_row
    cdef double owed_by_size[SIZES]

    def __init__(self, Py_ssize_t margins, Py_ssize_t spares, weights):
        """`weights` say, by class and further measure, how much its squared error counts beside one in units."""
        if spares < 1 or margins < 1:
            raise ValueError("There must be a margin, and room for a spare.")
        classes, further = weights.shape
        self.weights, self.further = weights, np.zeros((classes, further, 2))
        self.accounts = np.tile([0, 0, np.inf, np.inf], (classes, 1))
        self.ticket_of = self.tickets = np.full((classes, 2, spares), np.inf, np.float32)
        self.row_of = self.spare_rows = np.zeros((classes, 2, spares), np.int64)
        self.classes_of = self.spare_classes = np.zeros((classes, 2, spares, margins), np.int32)
        self.factors_of = self.spare_factors = np.zeros((classes, 2, spares, further))

    def sums(self):
        """Return what is owed, and the rounded totals. Both go by class and measure."""
        return np.concatenate([np.asarray(self.accounts)[:, None, :2], self.further], axis=1).transpose(2, 0, 1)

    def add(
        self, const double[::1] floors, const float[::1] rests, const int32_t[:, ::1] classes,
        const double[:, ::1] factors, const int32_t[::1] series, double[::1] owed, uint8_t[::1] ups, int64_t first_row
    ):
        """Round a batch. `ups` flags the rows that may go up, and afterwards those that did. `owed` goes by series."""
        cdef Py_ssize_t nth, start, size, margin, j, rows = floors.shape[0], margins = self.classes_of.shape[3]
        for length in (rests.shape[0], classes.shape[1], factors.shape[1], series.shape[0], ups.shape[0]):
            check_length(length, rows)
        check_length(classes.shape[0], margins)
        check_length(factors.shape[0], self.further.shape[1])
        check_indices(series, owed.shape[0])
        for margin in range(margins):
            check_indices(classes[margin], self.accounts.shape[0])
        self.classes, self.factors, self.first_row = classes, factors, first_row
        cdef int32_t bands[CHUNK]
        cdef int32_t went_up[CHUNK]
        cdef float tickets[CHUNK]
        cdef double values[CHUNK]
        cdef float ease
        with nogil:
            for nth in range(chunks(rows)):
                start = nth * CHUNK
                size = chunk_size(start, rows)
                for j in range(size):
                    bands[j] = band_of(floors[start + j] + rests[start + j])
                self.choose(start, size, &rests[start], bands, &series[start], &owed[0], &ups[start], went_up)
                for j in range(size):
                    tickets[j] = <int32_t>(scramble(first_row + start + j) >> 33) + 1
                for j in range(size):
                    # A row at 0.9 that went down is nine times as likely to be a spare as one at 0.1.
                    ease = 1 - rests[start + j] if went_up[j] else rests[start + j]
                    tickets[j] = tickets[j] / ease if ups[start + j] else INFINITY
                    values[j] = floors[start + j] + went_up[j]
                for j in range(size):
                    ups[start + j] = went_up[j]
                for margin in range(margins):
                    self.record(margin, start, size, values, went_up, tickets)

    cdef void choose(
        self, Py_ssize_t start, Py_ssize_t size, const float* rests, const int32_t* bands, const int32_t* series,
        double* owed, const uint8_t* may_go_up, int32_t* went_up
    ) noexcept nogil:
        """Send a row up if that leaves the sum of the squares of all that is owed smaller than sending it down."""
        cdef Py_ssize_t j, margin, margins = self.classes.shape[0], stride = self.classes.shape[1]
        cdef const int32_t* classes = &self.classes[0, start]
        cdef Account* accounts = <Account*>&self.accounts[0, 0]
        cdef bint has_factors = self.factors.shape[0] > 0
        cdef double gain, left
        for j in range(size):
            gain = (margins + 1) * (rests[j] - 0.5)
            for margin in range(margins):
                gain += accounts[classes[margin * stride + j]].owed
            if has_factors:
                gain += self.further_gain(start + j, rests[j])
            went_up[j] = may_go_up[j] & (owed[series[j]] + SIZE_WEIGHT * self.owed_by_size[bands[j]] > -gain)
            left = <double>rests[j] - went_up[j]
            owed[series[j]] += left
            self.owed_by_size[bands[j]] += left if may_go_up[j] and bands[j] else 0
            for margin in range(margins):
                accounts[classes[margin * stride + j]].owed += left
            if has_factors:
                for margin in range(margins):
                    self.add_further(margin, start + j, 0, left)

    cdef double further_gain(self, Py_ssize_t row, double rest) noexcept nogil:
        cdef Py_ssize_t margin, measure, owner
        cdef double factor, owed, gain = 0
        for margin in range(self.classes.shape[0]):
            for measure in range(self.factors.shape[0]):
                owner, factor = self.classes[margin, row], self.factors[measure, row]
                owed = self.further[owner, measure, 0] + factor * (rest - 0.5)
                gain += self.weights[owner, measure] * factor * owed
        return gain

    cdef inline void add_further(self, Py_ssize_t margin, Py_ssize_t row, int figure, double units) noexcept nogil:
        cdef Py_ssize_t measure
        for measure in range(self.factors.shape[0]):
            self.further[self.classes[margin, row], measure, figure] += self.factors[measure, row] * units

    cdef void record(
        self, Py_ssize_t margin, Py_ssize_t start, Py_ssize_t size, const double* values, const int32_t* went_up,
        const float* tickets
    ) noexcept nogil:
        """Add some rounded rows to their classes in one margin, and keep those that have low tickets."""
        cdef const int32_t* owners = &self.classes[margin, start]
        cdef Account* accounts = <Account*>&self.accounts[0, 0]
        cdef Py_ssize_t j
        for j in range(size):
            accounts[owners[j]].total += values[j]
            if tickets[j] < accounts[owners[j]].bars[went_up[j]]:
                accounts[owners[j]].bars[went_up[j]] = self.keep(owners[j], went_up[j], tickets[j], start + j)
        if self.factors.shape[0]:
            for j in range(size):
                self.add_further(margin, start + j, 1, values[j])

    cdef float keep(self, int32_t owner, int went_up, float ticket, Py_ssize_t row) noexcept nogil:
        """Make a row a spare of a class, in place of that with the highest ticket. Return the highest that is left."""
        cdef float* tickets = &self.ticket_of[owner, went_up, 0]
        cdef Py_ssize_t place, other, worst = 0
        for place in range(1, self.ticket_of.shape[2]):
            worst = place if tickets[place] > tickets[worst] else worst
        tickets[worst], self.row_of[owner, went_up, worst] = ticket, self.first_row + row
        for other in range(self.classes.shape[0]):
            self.classes_of[owner, went_up, worst, other] = self.classes[other, row]
        for other in range(self.factors.shape[0]):
            self.factors_of[owner, went_up, worst, other] = self.factors[other, row]
        for place in range(self.ticket_of.shape[2]):
            ticket = max(ticket, tickets[place])
        return ticket
