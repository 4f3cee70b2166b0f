"""Rounds a flow, by pushing it round cycles of fractional edges until one is whole. No node's balance changes."""

from libc.stdint cimport int32_t

from reconciliation.compute.arrays._chunks cimport check_indices, check_length, check_offsets

import numpy as np

from reconciliation.compute.arrays._sparse import sort_by_group

cdef enum:
    LOOKED_AT = 6


cdef inline bint is_open(double fraction) noexcept nogil:
    """Tell whether an edge is still fractional."""
    return 1e-9 < fraction < 1 - 1e-9


cdef class Flow:
    """Rounds a flow in place. Edge e carries `fractions[e]` from `tails[e]` to `heads[e]`. Node 0 need not balance.

    An edge also adds `weights` times its change to some `errors`, as the sparse matrix `starts`, `sums` has them. Each
    cycle turns the way that leaves their squares the smaller.
    """

    cdef const int32_t[::1] heads, tails, starts, sums
    cdef const double[::1] weights
    cdef double[::1] fractions, errors, slopes
    cdef int32_t[::1] ends, first_end, next_end  # each node's ends of edges; those before `next_end` are whole
    cdef int32_t[::1] path, signs, nodes, depths

    def __init__(self, heads, tails, fractions, Py_ssize_t nodes, starts, sums, weights, errors):
        self.heads, self.tails, self.fractions = heads, tails, fractions
        self.starts, self.sums, self.weights, self.errors = starts, sums, weights, errors
        for length in (len(heads), len(tails), len(starts) - 1):
            check_length(length, len(fractions))
        check_length(len(weights), len(sums))
        check_offsets(self.starts, len(sums))
        check_indices(self.sums, len(errors))
        self.ends, first_end = sort_by_group(np.column_stack([heads, tails]).ravel(), nodes)
        self.first_end, self.next_end, self.slopes = first_end, first_end.copy(), np.zeros(len(errors))
        self.path, self.signs, self.nodes, self.depths = np.full((4, nodes + 1), -1, np.int32)

    cdef int32_t open_edge(self, int32_t node, int32_t arrival) noexcept nogil:
        """Return the edge that closes the shortest cycle, of the node's first few fractional ones; or -1."""
        cdef Py_ssize_t place = self.next_end[node], seen = 0
        cdef int32_t edge, depth, best = -1, deepest = -2
        while place < self.first_end[node + 1] and seen < LOOKED_AT:
            edge = self.ends[place] // 2
            if not is_open(self.fractions[edge]):
                self.ends[place] = self.ends[self.next_end[node]]
                self.next_end[node] += 1
            elif edge != arrival:
                depth, seen = self.depths[self.heads[edge] if self.tails[edge] == node else self.tails[edge]], seen + 1
                if depth > deepest:
                    best, deepest = edge, depth
            place += 1
        return best

    cdef void move(self, int32_t edge, double change) noexcept nogil:
        """Change an edge's flow, and the errors that it counts in."""
        cdef Py_ssize_t place
        self.fractions[edge] += change
        for place in range(self.starts[edge], self.starts[edge + 1]):
            self.errors[self.sums[place]] += self.weights[place] * change

    cdef void turn(self, Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
        """Push flow round the cycle path[first:stop] until an edge is whole, in the direction of smaller errors."""
        cdef double room, forth = 1, back = 1, slope = 0, curvature = 0
        cdef Py_ssize_t step, place
        for step in range(first, stop):
            room = 1 - self.fractions[self.path[step]] if self.signs[step] > 0 else self.fractions[self.path[step]]
            forth, back = min(forth, room), min(back, 1 - room)
            for place in range(self.starts[self.path[step]], self.starts[self.path[step] + 1]):
                self.slopes[self.sums[place]] += self.signs[step] * self.weights[place]
        for step in range(first, stop):
            for place in range(self.starts[self.path[step]], self.starts[self.path[step] + 1]):
                slope += self.slopes[self.sums[place]] * self.errors[self.sums[place]]
                curvature += self.slopes[self.sums[place]] * self.slopes[self.sums[place]]
                self.slopes[self.sums[place]] = 0
        room = forth if 2 * slope + (forth - back) * curvature < 0 else -back
        for step in range(first, stop):
            self.move(self.path[step], self.signs[step] * room)

    cdef void walk(self, int32_t start) noexcept nogil:
        """Follow fractional edges from a node, and turn each cycle that closes, until the node has none left."""
        cdef Py_ssize_t depth = 0, cut, step
        cdef int32_t node, edge
        self.nodes[0], self.depths[start] = start, 0
        while depth >= 0:
            node = self.nodes[depth]
            edge = self.open_edge(node, self.path[depth])
            if edge < 0:
                if depth:  # the node does not balance, if only by the solver's rounding
                    edge = self.path[depth]
                    self.move(edge, (self.fractions[edge] > 0.5) - self.fractions[edge])
                self.depths[node], depth = -1, depth - 1
                continue
            depth += 1
            self.path[depth], self.signs[depth] = edge, 1 if self.tails[edge] == node else -1
            self.nodes[depth] = node = self.heads[edge] if self.tails[edge] == node else self.tails[edge]
            if self.depths[node] < 0:
                self.depths[node] = <int32_t>depth
                continue
            cut = self.depths[node] + 1
            self.turn(cut, depth + 1)
            while cut < depth and is_open(self.fractions[self.path[cut]]):
                cut += 1
            for step in range(cut, depth):
                self.depths[self.nodes[step]] = -1
            depth = cut - 1

    def round(self):
        """Round `fractions` in place. Each ends within 1e-9 of 0 or 1."""
        cdef int32_t node
        with nogil:
            for node in range(self.first_end.shape[0] - 1):
                self.walk(node)
