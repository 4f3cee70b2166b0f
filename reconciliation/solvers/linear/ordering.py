"""Orders the constraints so that a factorisation fills in little.

A *chain* is a run of short constraints of which each shares a class with the next: a stock's balance week after week,
or the differences of a smoothed series.
"""

import numpy as np
import scipy.sparse as sp

from reconciliation.compute.arrays import Ints
from reconciliation.compute.arrays._sparse import sort_by_group
from reconciliation.compute.arrays.keys import narrow
from reconciliation.solvers._factor import continue_chains, factorisation_work

BEARABLE_WORK = 2e10  # in multiplications
_MOST_ENTRIES_IN_A_CHAIN = 8  # of each constraint
_SHORTEST_CHAIN = 16
_CHEAP_WORK_PER_ENTRY = 100
_AFTER_ALL_CHAINS = 64  # above any rank


def short_rows_first(matrix: sp.csr_array) -> Ints:
    """Order the rows by length. A hierarchy's leaves then precede its totals, so the factorisation hardly fills in."""
    return _in_order(np.diff(matrix.indptr))


def places_in_chains(matrix: sp.csr_array) -> Ints | None:
    """Number the constraints of each long chain from 1, and give all others 0. Without such chains, give None."""
    continues = continue_chains(
        narrow(matrix.indptr), narrow(matrix.indices), matrix.shape[1], _MOST_ENTRIES_IN_A_CHAIN
    )
    if np.count_nonzero(continues) < _SHORTEST_CHAIN:
        return None
    firsts = np.flatnonzero(~continues)
    lengths = np.diff(firsts, append=len(continues))
    places = np.arange(1, len(continues) + 1) - np.repeat(firsts, lengths)
    return places * np.repeat(lengths >= _SHORTEST_CHAIN, lengths) if lengths.max() >= _SHORTEST_CHAIN else None


def work_in_order(matrix: sp.csr_array, order: Ints, most: float) -> float:
    """Count the multiplications that factorising takes, but stop once they are past `most`."""
    return factorisation_work(narrow(matrix.indptr), narrow(matrix.indices), matrix.shape[1], order, most)


def elimination_order(matrix: sp.csr_array) -> Ints:
    """Take short constraints first, unless there are chains. Then go period by period if few are tied together."""
    places = places_in_chains(matrix)
    if places is None:
        return short_rows_first(matrix)
    by_period, cheap = _by_period(matrix, places), _CHEAP_WORK_PER_ENTRY * matrix.nnz
    if work_in_order(matrix, by_period, cheap) <= cheap:
        return by_period
    by_halves = _by_halves(matrix, places)
    work = work_in_order(matrix, by_halves, BEARABLE_WORK)
    return by_period if work_in_order(matrix, by_period, work) < work else by_halves


def _by_period(matrix: sp.csr_array, places: Ints) -> Ints:
    """Let each other constraint follow the last place in the chains that it touches. If it touches none, it is last."""
    last_places = _highest_touched(matrix, places)
    ranks = np.where(places > 0, 2 * places, 2 * last_places + 1)
    return _in_order(np.where(last_places > 0, ranks, ranks.max() + _length_ranks(matrix)))


def _by_halves(matrix: sp.csr_array, places: Ints) -> Ints:
    """Take every second constraint of a chain, then every second of the rest, and so on.

    Each is then joined only to the totals of a short stretch of periods. A constraint on one series alone, such as its
    month, goes when the stretches are about as long as it is. The totals go last.
    """
    is_in_chain, ranks = places > 0, _length_ranks(matrix)
    chains, count = np.cumsum(places == 1), np.count_nonzero(places == 1)
    highest = _highest_touched(matrix, chains * is_in_chain)
    lowest = count + 1 - _highest_touched(matrix, (count + 1 - chains) * is_in_chain)
    ranks[lowest != highest] += _AFTER_ALL_CHAINS
    ranks[is_in_chain] = np.frexp(places & -places)[1][is_in_chain] + 1  # 2 for odd places, 3 for 2, 6, 10 and so on
    return _in_order(ranks)


def _length_ranks(matrix: sp.csr_array) -> Ints:
    """Rank by powers of two. The totals of successive periods then stay together, which speeds the factorisation."""
    return np.frexp(np.diff(matrix.indptr))[1]


def _highest_touched(matrix: sp.csr_array, numbers: Ints) -> Ints:
    """Give each constraint the highest number among those with which it shares a class."""
    by_class = np.zeros(matrix.shape[1], np.int32)
    np.maximum.at(by_class, matrix.indices, np.repeat(narrow(numbers), np.diff(matrix.indptr)))
    return np.maximum.reduceat(np.append(by_class[matrix.indices], np.int32(0)), matrix.indptr[:-1])


def _in_order(ranks: Ints) -> Ints:
    order, _ = sort_by_group(narrow(ranks), ranks.max(initial=0) + 1)
    return order
