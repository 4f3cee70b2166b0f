"""Where each class is in two ties at most, the ties are the nodes of a network and the classes its edges.

Such a flow can always be rounded with every node still in balance. The constraints that do not fit the network, each
series' total and the slow movers' volume are kept as near as the choices on the way allow.
"""

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Flags, Floats, Ints
from reconciliation.compute.arrays.keys import narrow
from reconciliation.output.whole_units._flows import Flow
from reconciliation.output.whole_units.problem import GOLDEN, Classes, Sums

_OTHER_CONSTRAINTS, _SLOW_MOVERS = 3.0, 0.5  # their weights, where a series has 1
_SLOW = 0.5  # units


def rounded_flow(sums: Sums, classes: Classes) -> Floats:
    start = np.clip(classes.totals, classes.lowest, classes.highest)
    heads, tails, in_network = _network(sums, len(start))
    found, floors = sums.matrix @ start, np.floor(start)
    # A constraint that may end at more than one value has an edge for its slack.
    loose = np.flatnonzero((in_network != 0) & (sums.least < sums.most))
    slack = np.where(in_network[loose] > 0, [[0], [1]], [[1], [0]]) * (loose + 1)
    fractions = np.append(start - floors, found[loose] % 1)
    watched, errors = _watched(sums, classes, start, in_network == 0)
    starts = np.append(watched.indptr, np.full(len(loose), watched.nnz))
    edges = narrow(np.append(heads, slack[0])), narrow(np.append(tails, slack[1]))
    Flow(*edges, fractions, len(found) + 1, narrow(starts), narrow(watched.indices), watched.data, errors).round()
    return floors + fractions[: len(start)].round()


def _network(sums: Sums, classes: int) -> tuple[Ints, Ints, Ints]:
    """Each class's head and tail, as a constraint's number plus one; and each constraint's sign, 0 if left out."""
    ends, signs = np.zeros((2, classes), np.int32), np.zeros(len(sums.is_exact), np.int8)
    waiting = []
    for block in sums.blocks:
        rows = block.start + np.flatnonzero(sums.is_exact[block])
        waiting.append((rows, sums.matrix[rows].tocoo()))
    while waiting:
        # A tie next to those that are in decides which way round it goes.
        place = next((at for at, (rows, own) in enumerate(waiting) if len(rows) > 1 and ends[:, own.col].any()), 0)
        rows, own = waiting.pop(place)
        for sign in (1, -1):
            side, taken = (sign * own.data < 0).astype(int), ends.copy()
            taken[side, own.col] = rows[own.row] + 1
            if np.count_nonzero(taken) == np.count_nonzero(ends) + own.nnz:
                ends, signs[rows] = taken, sign
                break
    return ends[0], ends[1], signs


def _watched(sums: Sums, classes: Classes, start: Floats, is_outside: Flags) -> tuple[sp.csc_array, Floats]:
    """The sums that should stay near their aims, with their weights; and how far off they are at the start."""
    every, others = np.arange(len(start) + 1, dtype=np.int32), sums.matrix[np.flatnonzero(is_outside)]
    aims = others @ classes.totals
    aims = np.where(
        sums.is_exact[is_outside], np.clip(aims.round(), sums.least[is_outside], sums.most[is_outside]), aims
    )
    series = sp.csc_array((np.ones(len(start)), classes.series, every))
    slow = sp.csc_array((_SLOW_MOVERS * (classes.totals < _SLOW), classes.table, every))
    # Without an offset, a series of less than half a unit in all would never get one.
    offsets = np.arange(1, series.shape[0] + 1) * GOLDEN % 1 - 0.5
    errors = [
        _OTHER_CONSTRAINTS * (others @ start - aims),
        series @ (start - classes.totals) + offsets,
        np.zeros(slow.shape[0]),
    ]
    return sp.vstack([(_OTHER_CONSTRAINTS * others).tocsc(), series, slow], format="csc"), np.concatenate(errors)
