"""The loop that gives each row its quantiles."""

from libc.math cimport fabs, sqrt

from reconciliation.arrays._chunks cimport check_length


def fill_quantiles(
    const double[::1] values,
    const double[::1] spread,
    double floor,
    const double[::1] knots,
    const double[:, ::1] distances,
    double[:, ::1] found,
):
    """As `Intervals` has them. `found` goes by quantile and row."""
    check_length(spread.shape[0], values.shape[0])
    check_length(found.shape[1], values.shape[0])
    check_length(found.shape[0], distances.shape[0])
    check_length(distances.shape[1], max(knots.shape[0], 1))  # so there is a knot
    check_length(knots.shape[0], distances.shape[1])
    cdef Py_ssize_t i, k, level, low, high, last = knots.shape[0] - 1
    cdef double root, share, quantile
    with nogil:
        for i in range(values.shape[0]):
            root, low = sqrt(fabs(values[i]) + floor), 0
            for k in range(1, last + 1):
                low += knots[k] <= root
            high = min(low + 1, last)
            share = max(root - knots[low], 0.0) / (knots[high] - knots[low]) if high > low else 0
            for level in range(found.shape[0]):
                quantile = distances[level, low] + share * (distances[level, high] - distances[level, low])
                quantile = values[i] + root * spread[i] * quantile
                # Rounding must not put them out of order.
                found[level, i] = max(quantile, found[level - 1, i]) if level else quantile
