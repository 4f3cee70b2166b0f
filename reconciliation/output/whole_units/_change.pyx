"""Meets a total with packs of several sizes, as one makes change with coins."""

from libc.math cimport INFINITY, fabs
from libc.stdint cimport int32_t

from reconciliation.compute.arrays._chunks cimport check_indices, check_length, check_offsets

import numpy as np

cdef enum:
    MOST_CLASSES = 48  # of one constraint that may move
    MOST_MOVES = 24  # of one class, either way
    WIDEST = 4000  # the most by which the sum may stray on the way


def make_change(
    const int32_t[::1] starts,
    const int32_t[::1] classes,
    const int32_t[::1] sizes,
    const double[::1] wanted,
    double[::1] totals,
    const double[::1] optimum,
    const double[::1] lowest,
    const double[::1] highest,
    const int32_t[::1] series,
    double[::1] series_errors,
):
    """Change `totals` so that each constraint's sum changes by `wanted`, or as nearly as it can.

    The constraints are a matrix in CSR form, with each class in one at most. Of the changes that come nearest, this
    takes the one that leaves the classes and their series closest to the optimum, by dynamic programming.
    """
    check_length(starts.shape[0] - 1, wanted.shape[0])
    check_length(sizes.shape[0], classes.shape[0])
    for length in (optimum.shape[0], lowest.shape[0], highest.shape[0], series.shape[0]):
        check_length(length, totals.shape[0])
    check_offsets(starts, classes.shape[0])
    check_indices(classes, totals.shape[0])
    check_indices(series, series_errors.shape[0])
    # The least cost of each change of the sum by the first so many classes, and the last one's move on the way there.
    cdef double[:, ::1] costs = np.empty((MOST_CLASSES + 1, 2 * WIDEST + 1))
    cdef int32_t[:, ::1] moves = np.zeros((MOST_CLASSES + 1, 2 * WIDEST + 1), np.int32)
    cdef int32_t chosen[MOST_CLASSES]
    cdef Py_ssize_t constraint, entry, count, stride, reach, nth, state, best, shift, owner
    cdef int move
    cdef double error, cost, miss, least_miss
    with nogil:
        for constraint in range(wanted.shape[0]):
            count = reach = 0
            stride = (starts[constraint + 1] - starts[constraint]) // MOST_CLASSES + 1
            entry = starts[constraint] + constraint % stride
            while entry < starts[constraint + 1]:
                chosen[count] = entry
                count += 1
                reach = max(reach, 3 * <Py_ssize_t>fabs(sizes[entry]))
                entry += stride
            reach = <Py_ssize_t>min(reach + fabs(wanted[constraint]), <double>WIDEST)

            for state in range(2 * reach + 1):
                costs[0, state] = 0 if state == reach else INFINITY
            for nth in range(count):
                owner = classes[chosen[nth]]
                error = totals[owner] - optimum[owner] + series_errors[series[owner]]
                for state in range(2 * reach + 1):
                    costs[nth + 1, state] = INFINITY
                for move in range(-MOST_MOVES, MOST_MOVES + 1):
                    if not lowest[owner] <= totals[owner] + move <= highest[owner]:
                        continue
                    shift, cost = <Py_ssize_t>move * sizes[chosen[nth]], move * (error + move)
                    for state in range(max(shift, 0), 2 * reach + 1 + min(shift, 0)):
                        if costs[nth, state - shift] + cost < costs[nth + 1, state]:
                            costs[nth + 1, state] = costs[nth, state - shift] + cost
                            moves[nth + 1, state] = move

            best, least_miss = reach, fabs(wanted[constraint])
            for state in range(2 * reach + 1):
                miss, cost = fabs(state - reach - wanted[constraint]), costs[count, state]
                if cost < INFINITY and (miss < least_miss or miss == least_miss and cost < costs[count, best]):
                    best, least_miss = state, miss
            if least_miss >= fabs(wanted[constraint]):
                continue
            for nth in range(count - 1, -1, -1):
                owner, move = classes[chosen[nth]], moves[nth + 1, best]
                totals[owner] += move
                series_errors[series[owner]] += move
                best -= <Py_ssize_t>move * sizes[chosen[nth]]
