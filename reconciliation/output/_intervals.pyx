"""Gives each row its quantiles."""

from cython cimport floating
from libc.math cimport fabs, sqrt

from reconciliation.compute.arrays._chunks cimport CHUNK, check_length, chunk_size, chunks
from reconciliation.compute.arrays._rows cimport clip

import numpy as np


def fill_quantiles(
    const floating[::1] values,
    const double[::1] scale,
    const double[:] lower,
    const double[:] upper,
    double floor,
    const double[::1] knots,
    const double[:, ::1] distances,
    floating[:, ::1] quantiles,
):
    """Write the quantiles that `Intervals` describes to `quantiles`, which goes by quantile and row."""
    for length in (scale.shape[0], lower.shape[0], upper.shape[0], quantiles.shape[1]):
        check_length(length, values.shape[0])
    check_length(quantiles.shape[0], distances.shape[0])
    check_length(distances.shape[1], max(knots.shape[0], 1))  # so there is a knot
    check_length(knots.shape[0], distances.shape[1])
    # A straight line before each knot, and one after the last.
    steps = np.pad(np.diff(distances) / np.diff(knots), ((0, 0), (1, 1)))
    cdef const double[:, ::1] slopes = np.ascontiguousarray(steps)
    cdef const double[:, ::1] intercepts = np.ascontiguousarray(
        np.pad(distances, ((0, 0), (1, 0)), "edge") - steps * np.pad(knots, (1, 0))
    )
    cdef Py_ssize_t nth, start, size, j, k, level
    cdef double value[CHUNK]
    cdef double root[CHUNK]
    cdef double width[CHUNK]
    cdef double passed[CHUNK]  # knots; as floats, the count vectorises
    cdef int line[CHUNK]
    cdef double least[CHUNK]
    cdef double most[CHUNK]
    cdef double quantile[CHUNK]
    with nogil:
        for nth in range(chunks(values.shape[0])):
            start = nth * CHUNK
            size = chunk_size(start, values.shape[0])
            for j in range(size):
                value[j], least[j], most[j] = values[start + j], lower[start + j], upper[start + j]
            for j in range(size):
                root[j], passed[j] = sqrt(fabs(value[j]) + floor), 0
                width[j] = root[j] * scale[start + j]
            for k in range(knots.shape[0]):
                for j in range(size):
                    passed[j] += 1.0 if knots[k] <= root[j] else 0.0
            for j in range(size):
                line[j] = <int>passed[j]
            for level in range(quantiles.shape[0]):
                for j in range(size):
                    quantile[j] = value[j] + width[j] * (intercepts[level, line[j]] + slopes[level, line[j]] * root[j])
                for j in range(size):  # each bounds the next, since rounding must not put them out of order
                    least[j] = clip(quantile[j], least[j], most[j])
                    quantiles[level, start + j] = <floating>least[j] + <floating>0  # which turns -0 into 0
