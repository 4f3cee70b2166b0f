"""Finds the usual conflict of a swept table without a sweep: its ties pin two margins to different totals.

If the stores are held at 900 in a week and the SKUs at 1,000, no cells can add up to both. The proof is that week's
link, with the tie that pins each class on either side of it.
"""

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Floats, Ints, sums
from reconciliation.solvers.conflicts import Ranges, allows_zeros, class_ranges, proven
from reconciliation.solvers.problem import Conflict, Problem


def pinned_conflict(problem: Problem, links: int) -> Conflict | None:
    """Find the link that is furthest from being met, if any cannot be. The links are the last constraints."""
    ranges = class_ranges(problem)
    if allows_zeros(problem, ranges):
        return None
    height = len(problem.rhs) - links
    link_matrix = problem.matrix[height:]
    is_linked = np.bincount(link_matrix.indices, minlength=link_matrix.shape[1]) > 0
    lowest, highest = (_Bounds(problem, height, is_linked, ranges, sign) for sign in (1, -1))
    plus, minus = link_matrix.maximum(0), -link_matrix.minimum(0)
    shortfalls = np.array([plus @ lowest.ends + minus @ highest.ends, minus @ lowest.ends + plus @ highest.ends])
    if not shortfalls.max() > 0:
        return None
    is_reversed, link = divmod(int(shortfalls.argmax()), links)
    weights = np.zeros(len(problem.rhs))
    weights[height + link] = sign = -1 if is_reversed else 1
    row = link_matrix[[link]]
    lowest.add_proof(weights, row.indices[sign * row.data > 0])
    highest.add_proof(weights, row.indices[sign * row.data < 0])
    return proven(problem.matrix, problem.rhs, ranges, weights)


class _Bounds:
    """The least that each class can total, times a sign, by its own rows or by one constraint."""

    def __init__(self, problem: Problem, height: int, is_linked: Ints, ranges: Ranges, sign: int) -> None:
        self._sign = sign
        self.ends: Floats = ranges.lowest.copy() if sign > 0 else -ranges.highest
        self._constraint, self._entry = np.full(len(is_linked), -1), np.ones(len(is_linked))
        entries = sp.coo_array(problem.matrix[:height])
        is_pinned = is_linked[entries.col]
        is_pinned &= np.bincount(entries.row[is_pinned], minlength=height)[entries.row] == 1
        constraints, classes, own = entries.row[is_pinned], entries.col[is_pinned], entries.data[is_pinned]

        # With own × total + rest = rhs, sign × total is least where sign / own × rest is most.
        scale = np.zeros(height)
        scale[constraints] = sign / own
        is_rest = ~is_pinned & (scale[entries.row] != 0)
        slopes = (scale[entries.row] * entries.data)[is_rest]
        columns = entries.col[is_rest]
        most = sums(
            entries.row[is_rest], slopes * np.where(slopes > 0, ranges.highest[columns], ranges.lowest[columns]), height
        )
        implied = (scale * problem.rhs[:height] - most)[constraints]
        tightest_last = np.argsort(implied, kind="stable")
        tighter = tightest_last[(implied > self.ends[classes])[tightest_last]]
        self.ends[classes[tighter]] = implied[tighter]
        self._constraint[classes[tighter]], self._entry[classes[tighter]] = constraints[tighter], own[tighter]

    def add_proof(self, weights: Floats, classes: Ints) -> None:
        """Weigh the constraints that pin these classes so that the classes cancel out of the link."""
        classes = classes[self._constraint[classes] >= 0]
        weights[self._constraint[classes]] = -self._sign / self._entry[classes]
