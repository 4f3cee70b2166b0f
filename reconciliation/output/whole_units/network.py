"""Rounds the classes' totals as a flow in a network.

Where each class is in two ties at most, the ties are the nodes of a network and the classes its edges. Such a flow can
always be rounded with every node still in balance. The constraints that do not fit the network, each series' total and
the slow movers' volume are kept as near as the choices on the way allow.

For example, two stores sell two SKUs: the first 1.3 and 2.7 units, the second 0.7 and 1.3. The four cells form a cycle
through the totals of the stores and SKUs. Pushing 0.3 round it gives 1 and 3, and 1 and 1, and leaves every total as it
was.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import GOLDEN, Flags, Floats, Ints
from reconciliation.compute.arrays.keys import narrow
from reconciliation.output.whole_units._flows import Flow
from reconciliation.output.whole_units._paths import Paths
from reconciliation.output.whole_units.problem import Classes, Sums

# The weights of the sums that are kept near, where a series has 1.
_OTHER_CONSTRAINT_WEIGHT = 3.0
_SLOW_MOVER_WEIGHT = 0.5
_SLOW_MOVER_UNITS = 0.5  # a class with fewer is a slow mover


class _Network(NamedTuple):
    """The classes as edges. Constraint i is node i + 1, and an edge with a free end has node 0 there."""

    heads: Ints  # by class
    tails: Ints
    signs: Ints  # by constraint: 1 if its positive entries are heads, -1 if they are tails, and 0 if it is left out


class _Block(NamedTuple):
    """The exact constraints of one tie or override."""

    constraints: Ints
    entries: sp.coo_array


def rounded_flow(sums: Sums, classes: Classes) -> Floats:
    """Return a whole total for each class, which meets all constraints that fit the network."""
    start = np.where(classes.is_settled, classes.totals, np.clip(classes.totals, classes.lowest, classes.highest))
    floors = np.floor(start)
    network = _network(sums, len(start))

    # A constraint that may end at more than one value has an edge for its slack, to or from node 0.
    loose = np.flatnonzero((network.signs != 0) & (sums.least < sums.most))
    flows_out = network.signs[loose] > 0
    heads = narrow(np.append(network.heads, np.where(flows_out, 0, loose + 1)))
    tails = narrow(np.append(network.tails, np.where(flows_out, loose + 1, 0)))
    fractions = np.append(start - floors, (sums.matrix @ start)[loose] % 1)

    watched, errors = _watched_sums(sums, classes, start, is_outside=network.signs == 0)
    starts = narrow(np.append(watched.indptr, np.full(len(loose), watched.nnz)))  # a slack counts in none of them
    nodes = len(network.signs) + 1
    Flow(heads, tails, fractions, nodes, starts, narrow(watched.indices), watched.data, errors).round()
    totals = floors + fractions[: len(start)].round()
    return _rerouted(sums, classes, network, totals) if classes.is_settled.any() else totals


def _rerouted(sums: Sums, classes: Classes, network: _Network, totals: Floats) -> Floats:
    """Put back the settled totals, which the flow took for free, and make up for that along paths of other classes.

    Spare rows go first, so that the other tables mostly stay as the flow has rounded them.
    """
    totals = np.where(classes.is_settled, classes.lowest, totals)
    watched, errors = _watched_sums(sums, classes, totals, is_outside=network.signs == 0)
    balances = np.append(0, network.signs * (sums.matrix @ totals))
    least, most = np.sort(network.signs * np.where(network.signs == 0, 0, [sums.least, sums.most]), axis=0)
    least, most = np.append(-np.inf, least), np.append(np.inf, most)
    structure = narrow(watched.indptr), narrow(watched.indices), watched.data
    paths = Paths(network.heads, network.tails, totals, balances, *structure, errors)
    for may_move in (classes.is_spare, ~classes.is_settled):
        lowest, highest = np.where(may_move, (classes.lowest, classes.highest), totals)
        paths.balance(lowest, highest, least, most)
    return totals


def _network(sums: Sums, classes: int) -> _Network:
    """Add block after block to the network, each whichever way round it fits. One that fits neither is left out."""
    waiting = []
    for block in sums.blocks:
        constraints = block.start + np.flatnonzero(sums.is_exact[block])
        waiting.append(_Block(constraints, sums.matrix[constraints].tocoo()))
    ends = np.zeros((2, classes), np.int32)  # the heads, and the tails
    signs = np.zeros(len(sums.is_exact), np.int8)
    while waiting:
        constraints, entries = waiting.pop(_next_block(waiting, ends))
        for sign in (1, -1):
            is_tail = (sign * entries.data < 0).astype(int)
            new_ends = ends.copy()
            new_ends[is_tail, entries.col] = constraints[entries.row] + 1
            were_all_free = np.count_nonzero(new_ends) == np.count_nonzero(ends) + entries.nnz
            if were_all_free:
                ends = new_ends
                signs[constraints] = sign
                break
    return _Network(heads=ends[0], tails=ends[1], signs=signs)


def _next_block(waiting: list[_Block], ends: Ints) -> int:
    """Return the place of a tie next to those that are in, since they decide which way round it goes; or else 0."""
    for place, block in enumerate(waiting):
        if len(block.constraints) > 1 and ends[:, block.entries.col].any():
            return place
    return 0


def _watched_sums(sums: Sums, classes: Classes, start: Floats, is_outside: Flags) -> tuple[sp.csc_array, Floats]:
    """Return the weighted sums that should stay near their targets, and how far off each is at the start.

    They are the constraints outside the network, each series' total, and the total of each table's slow movers.
    """
    outside = sums.matrix[np.flatnonzero(is_outside)]
    optimal = outside @ classes.totals
    nearest_whole = np.clip(optimal.round(), sums.least[is_outside], sums.most[is_outside])
    targets = np.where(sums.is_exact[is_outside], nearest_whole, optimal)
    outside_errors = _OTHER_CONSTRAINT_WEIGHT * (outside @ start - targets)

    one_entry_each = np.arange(len(start) + 1, dtype=np.int32)
    series = sp.csc_array((np.ones(len(start)), classes.series, one_entry_each))
    # Without an offset, a series of less than half a unit in all would never get one.
    offsets = (np.arange(1, series.shape[0] + 1) * GOLDEN) % 1 - 0.5
    series_errors = series @ (start - classes.totals) + offsets

    slow_weights = np.where(classes.totals < _SLOW_MOVER_UNITS, _SLOW_MOVER_WEIGHT, 0.0)
    slow_movers = sp.csc_array((slow_weights, classes.table, one_entry_each))

    watched = sp.vstack([(_OTHER_CONSTRAINT_WEIGHT * outside).tocsc(), series, slow_movers], format="csc")
    return watched, np.concatenate([outside_errors, series_errors, np.zeros(slow_movers.shape[0])])
