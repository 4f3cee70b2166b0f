"""Runs validation's loop over the inputs and the values that were written. It takes no sum from the solver."""

from libc.float cimport DBL_EPSILON, DBL_MAX, FLT_EPSILON
from libc.math cimport INFINITY, fabs
from libc.stdint cimport int32_t, uint8_t
from libc.string cimport memcmp

from reconciliation.compute.arrays._chunks cimport CHUNK, check_indices, check_length, chunks, real
from reconciliation.compute.arrays._rows cimport Chunk, RowColumns, clip

import numpy as np

cdef enum:
    CHANGE2, Y2, NEGATIVE2, BEYOND2, NON_FINITE, MOVED, AT_BOUND, AT_BOUND_MOVED, VOLUME
    FIGURES

cdef enum:
    ROWS, TOTAL, MAGNITUDE, OBJECTIVE, EXCESS
    CLASS_FIGURES

cdef enum:
    BY_UNITS, BY_PERCENT, BY_BOUND
    KINDS

cdef enum:
    KEPT = 10
    MOST_COLUMNS = 16

SUMS = ("change2", "y2", "negative2", "beyond2", "non_finite", "moved", "at_bound", "at_bound_moved", "volume")
CLASS_SUMS = ("rows", "total", "magnitude", "objective", "excess")
MOVER_KINDS, MOVERS = ("units", "percent", "bound"), KEPT


cdef struct Mover:
    double score, base, value
    Py_ssize_t row


cdef struct Series:
    const int32_t* local
    const int32_t* of_class
    const char* labels[MOST_COLUMNS]
    Py_ssize_t widths[MOST_COLUMNS]
    int columns


cdef inline bint same_series(const Series* series, Py_ssize_t row, Py_ssize_t other) noexcept nogil:
    """Tell whether two rows of the batch belong to one series."""
    cdef int column
    for column in range(series.columns):
        if memcmp(
            series.labels[column] + row * series.widths[column],
            series.labels[column] + other * series.widths[column],
            series.widths[column]
        ):
            return False
    return series.of_class[series.local[row]] == series.of_class[series.local[other]]


cdef inline void consider(
    Mover* best, const Series* series, double score, Py_ssize_t row, double base, double value
) noexcept nogil:
    """Keep the highest scores in order, one for each series. Of equal ones, the earlier row stays."""
    cdef int place = 0
    if score > best[KEPT - 1].score:
        while place < KEPT - 1 and not (best[place].row >= 0 and same_series(series, row, best[place].row)):
            place += 1
        if score <= best[place].score:
            return
        while place > 0 and score > best[place - 1].score:
            best[place] = best[place - 1]
            place -= 1
        best[place] = Mover(score, base, value, row)


cdef inline double weight_of(double variance) noexcept nogil:
    """Return a finite weight, which is zero for a held row."""
    cdef double weight = min(1 / variance, DBL_MAX)
    return weight if variance > 0 else 0


cdef inline double excess_of(
    double y, double optimum, double base, double weight, double price, double rounding
) noexcept nogil:
    """At a bound the slope is not zero, so there even rounding costs in the first order."""
    cdef double off = y - optimum, slope = (optimum - base) * weight + price
    return 0 if fabs(off) <= rounding * fabs(optimum) else off * (slope + off * weight * 0.5)


def tally_excess(
    RowColumns rows not None,
    const real[::1] values,
    const int32_t[::1] local,
    const int32_t[::1] places,
    const double[::1] prices,
    Py_ssize_t classes,
    bint is_float32,
):
    """Return only how far the held rows have moved, squared, and each class's excess. See `tally_rows`."""
    for length in (values.shape[0], local.shape[0], places.shape[0]):
        check_length(length, rows.size)
    check_indices(local, classes)
    check_indices(places, prices.shape[0])
    result = np.zeros(classes)
    cdef double[::1] by_class = result
    cdef Chunk chunk
    cdef double y, price, optimum, moved = 0, rounding = FLT_EPSILON if is_float32 else 2 * DBL_EPSILON
    cdef Py_ssize_t nth, start, j
    with nogil:
        for nth in range(chunks(rows.size)):
            start = nth * CHUNK
            for j in range(rows.load(&chunk, start)):
                y, price = values[start + j], prices[places[start + j]]
                optimum = clip(chunk.base[j] - chunk.variance[j] * price, chunk.lower[j], chunk.upper[j])
                if y == (<float>optimum if is_float32 else optimum):
                    continue
                if chunk.variance[j] == 0:
                    moved += (y - optimum) * (y - optimum)
                by_class[local[start + j]] += excess_of(
                    y, optimum, chunk.base[j], weight_of(chunk.variance[j]), price, rounding
                )
    return moved, result


def tally_rows(
    RowColumns rows not None,
    const real[::1] values,
    const int32_t[::1] local,
    const int32_t[::1] places,
    const double[::1] prices,
    const int32_t[::1] class_series,
    list labels,
    bint is_float32,
    double small,
    const double[::1] to_beat,
):
    """Return SUMS; each class's CLASS_SUMS; and for each of MOVER_KINDS, the rows that beat a score.

    A class's magnitude is Σ(|ŷ| + |y|). Its excess is how far its rows' terms of the Lagrangian lie above their least
    values, which they take at y(λ), beyond what rounding explains.

    Row i has the shadow price `prices[places[i]]`. Its class's series and its `labels`, as integers, tell its own.
    `is_float32` says that the values were rounded. A base below `small` makes no percentage.
    """
    check_length(values.shape[0], rows.size)
    check_length(local.shape[0], rows.size)
    check_length(to_beat.shape[0], KINDS)
    check_length(places.shape[0], rows.size)
    check_indices(local, class_series.shape[0])
    check_indices(places, prices.shape[0])
    cdef Series series
    cdef const uint8_t[::1] data
    series.local, series.of_class, series.columns = &local[0], &class_series[0], 0
    for column in labels[:MOST_COLUMNS]:
        data = column.view(np.uint8)
        check_length(data.shape[0], rows.size * column.itemsize)
        series.labels[series.columns], series.widths[series.columns] = <const char*>&data[0], column.itemsize
        series.columns += 1
    class_sums = np.zeros((class_series.shape[0], CLASS_FIGURES))
    cdef double[:, ::1] by_class = class_sums
    cdef double* sums_of_class
    cdef Chunk chunk, rounded
    cdef const Chunk* written = &rounded if is_float32 else &chunk
    cdef double lanes[FIGURES][CHUNK]  # a sum for each place in the chunk, so that no addition waits for another
    cdef double price[CHUNK]
    cdef double notable[CHUNK]
    cdef double objective[CHUNK]
    cdef double excess[CHUNK]
    cdef double rounding = FLT_EPSILON if is_float32 else 2 * DBL_EPSILON
    cdef Mover movers[KINDS][KEPT]
    cdef double y, base, variance, weight, change, off, optimum, lower, upper, most_units, most_share
    cdef Py_ssize_t nth, start, j, size
    cdef int kind
    with nogil:
        for kind in range(FIGURES):
            for j in range(CHUNK):
                lanes[kind][j] = 0
        for kind in range(KINDS):
            for j in range(KEPT):
                movers[kind][j] = Mover(to_beat[kind], 0, 0, -1)
        for nth in range(chunks(rows.size)):
            start = nth * CHUNK
            size = rows.load(&chunk, start)
            for j in range(size):
                price[j] = prices[places[start + j]]
            most_units, most_share = movers[BY_UNITS][KEPT - 1].score, movers[BY_PERCENT][KEPT - 1].score
            for j in range(size):
                y, base, variance = values[start + j], chunk.base[j], chunk.variance[j]
                weight = weight_of(variance)
                change, optimum = y - base, clip(base - variance * price[j], chunk.lower[j], chunk.upper[j])
                objective[j] = change * (change * weight) * 0.5
                excess[j] = excess_of(y, optimum, base, weight, price[j], rounding)
                lanes[CHANGE2][j] += change * change
                lanes[Y2][j] += y * y
                lanes[MOVED][j] += fabs(change)
                lanes[VOLUME][j] += fabs(base)
            if is_float32:  # rounding keeps order, so a rounded value lies within its rounded bounds
                for j in range(size):
                    rounded.lower[j], rounded.upper[j] = <float>chunk.lower[j], <float>chunk.upper[j]
                    rounded.base[j] = <float>chunk.base[j]
            # Most rows are well within their bounds and no large movers, and add to none of the other figures.
            for j in range(size):
                y, base = values[start + j], chunk.base[j]
                change = fabs(y - base)
                notable[j] = 0.0 if (
                    (y > written.lower[j]) & (y < written.upper[j]) & (y >= 0) & (chunk.variance[j] > 0)
                    & (change <= most_units) & ((change <= most_share * fabs(base)) | (fabs(base) < small))
                ) else 1.0
            for j in range(size):
                sums_of_class, y, base = &by_class[local[start + j], 0], values[start + j], chunk.base[j]
                sums_of_class[ROWS] += 1
                sums_of_class[TOTAL] += y
                sums_of_class[MAGNITUDE] += fabs(base) + fabs(y)
                sums_of_class[OBJECTIVE] += objective[j]
                sums_of_class[EXCESS] += excess[j]
                if notable[j] == 0:
                    continue
                change, lower, upper = fabs(y - base), written.lower[j], written.upper[j]
                off = y - clip(y, lower, upper)
                lanes[BEYOND2][j] += off * off
                off = y - written.base[j] if chunk.variance[j] == 0 else 0
                lanes[BEYOND2][j] += off * off
                lanes[NEGATIVE2][j] += y * y if y < 0 else 0
                lanes[NON_FINITE][j] += 0 if fabs(y) < INFINITY else 1
                consider(movers[BY_UNITS], &series, change, start + j, base, y)
                if fabs(base) >= small:
                    consider(movers[BY_PERCENT], &series, change / fabs(base), start + j, base, y)
                if (y <= lower or y >= upper) and change > 0:
                    lanes[AT_BOUND][j] += 1
                    lanes[AT_BOUND_MOVED][j] += change
                    consider(movers[BY_BOUND], &series, change, start + j, base, y)
    sums = np.zeros(FIGURES)
    cdef double[::1] total = sums
    for kind in range(FIGURES):
        for j in range(CHUNK):
            total[kind] += lanes[kind][j]
    top_rows = [[] for _ in range(KINDS)]
    for kind in range(KINDS):
        for j in range(KEPT):
            if movers[kind][j].row >= 0:
                top_rows[kind].append(
                    (movers[kind][j].row, movers[kind][j].score, movers[kind][j].base, movers[kind][j].value)
                )
    return sums, class_sums, top_rows
