"""Brings a whole flow into balance, by sending single units along short paths to nodes that have room for them."""

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport int32_t

from reconciliation.compute.arrays._chunks cimport check_indices, check_length, check_offsets

import numpy as np

from reconciliation.compute.arrays._sparse import sort_by_group

cdef enum:
    LOOKED_AT = 32  # edges, at the least, after the first path is found
    UNSEEN = -1
    START = -2


@cython.final
cdef class Paths:
    """Changes `flows` in place. Edge e carries `flows[e]` from `tails[e]` to `heads[e]`, and `balances` go by node.

    An edge also adds to some `errors`, as in a `Flow`. Of a few short paths, a unit takes that which raises their
    squares least.
    """

    cdef const int32_t[::1] end_nodes, starts, sums  # end 2e is the head of edge e, and 2e + 1 its tail
    cdef const double[::1] weights, lowest, highest, limits
    cdef double[::1] flows, balances, errors, costs
    cdef int32_t[::1] ends, first_end, next_end, arrivals, queue
    cdef int sign

    def __init__(
        self, const int32_t[::1] heads, const int32_t[::1] tails, flows, balances, starts, sums, weights, errors
    ):
        self.end_nodes, self.flows, self.balances = np.column_stack([heads, tails]).ravel(), flows, balances
        self.starts, self.sums, self.weights, self.errors = starts, sums, weights, errors
        for length in (len(heads), len(starts) - 1):
            check_length(length, len(flows))
        check_length(len(weights), len(sums))
        check_offsets(self.starts, len(sums))
        check_indices(self.sums, len(errors))
        self.ends, first_end = sort_by_group(np.asarray(self.end_nodes), len(balances))
        self.first_end, self.next_end = first_end, first_end.copy()
        self.queue, self.costs = np.zeros(len(balances), np.int32), np.zeros(len(balances))

    def balance(self, lowest, highest, least, most):
        """Bring each node's balance between `least` and `most`, as far as the edges' own bounds allow."""
        cdef int32_t node
        self.lowest, self.highest = lowest, highest
        for self.sign, self.limits in ((1, most), (-1, least)):
            check_length(self.limits.shape[0], self.balances.shape[0])
            for length in (len(lowest), len(highest)):
                check_length(length, self.flows.shape[0])
            self.arrivals = np.full(self.balances.shape[0], UNSEEN, np.int32)
            with nogil:
                for node in range(self.balances.shape[0]):
                    while self.room(node) < 0 and self.arrivals[node] == UNSEEN:
                        self.send(node)

    cdef inline double room(self, int32_t node) noexcept nogil:
        """Return how many units a node can take. With the sign -1, the unit that is sent is a lack."""
        return self.sign * (self.limits[node] - self.balances[node])

    cdef inline double change(self, int32_t end) noexcept nogil:
        """Return what an edge's flow changes by when a unit leaves a node by this end."""
        return self.sign if end % 2 else -self.sign

    cdef double cost(self, int32_t edge, double change) noexcept nogil:
        cdef Py_ssize_t place
        cdef double cost = 0
        for place in range(self.starts[edge], self.starts[edge + 1]):
            cost += self.weights[place] * (2 * change * self.errors[self.sums[place]] + self.weights[place])
        return cost

    cdef void send(self, int32_t start) noexcept nogil:
        """Search breadth first, and send a unit. If there is no path, no later search enters the nodes of this one."""
        cdef Py_ssize_t done = 0, queued = 1, looked_at = 0, enough = 0, count, place
        cdef int32_t node, end, edge, other, best = -1
        cdef double cost, least_cost = INFINITY
        self.queue[0], self.arrivals[start], self.costs[start] = start, START, 0
        while done < queued and (best < 0 or looked_at < enough):
            node, done = self.queue[done], done + 1
            count = self.first_end[node + 1] - self.first_end[node]
            while count and (best < 0 or looked_at < enough):
                # A node goes on where its last search stopped, so that one with many edges is not slow.
                place = self.next_end[node]
                self.next_end[node] = place + 1 if place + 1 < self.first_end[node + 1] else self.first_end[node]
                end, count, looked_at = self.ends[place], count - 1, looked_at + 1
                edge, other = end // 2, self.end_nodes[end ^ 1]
                if self.arrivals[other] != UNSEEN:
                    continue
                if not self.lowest[edge] <= self.flows[edge] + self.change(end) <= self.highest[edge]:
                    continue
                cost = self.costs[node] + self.cost(edge, self.change(end))
                if self.room(other) < 1:
                    self.queue[queued], self.arrivals[other], self.costs[other] = other, end, cost
                    queued += 1
                elif best < 0 or cost < least_cost:
                    enough = 2 * looked_at + LOOKED_AT if best < 0 else enough
                    best, least_cost = end, cost
        if best < 0:
            return
        self.balances[start] -= self.sign
        self.balances[self.end_nodes[best ^ 1]] += self.sign
        while best != START:
            self.move(best // 2, self.change(best))
            best = self.arrivals[self.end_nodes[best]]
        for place in range(queued):
            self.arrivals[self.queue[place]] = UNSEEN

    cdef void move(self, int32_t edge, double change) noexcept nogil:
        cdef Py_ssize_t place
        self.flows[edge] += change
        for place in range(self.starts[edge], self.starts[edge + 1]):
            self.errors[self.sums[place]] += self.weights[place] * change
