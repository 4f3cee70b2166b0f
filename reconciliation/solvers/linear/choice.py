"""Chooses between factorising and conjugate gradients. Crossed tables fill a factorisation in, in any order."""

import threading

import scipy.sparse as sp

from reconciliation.machine import available_memory
from reconciliation.solvers.linear.matrix_free import MatrixFree
from reconciliation.solvers.linear.normal import Normal, takes_at_most
from reconciliation.solvers.linear.ordering import BEARABLE_WORK, places_in_chains
from reconciliation.solvers.subsystems import Subsystem, split

LinearSolver = Normal | MatrixFree

# Work is counted in multiplications.
_WORK_PER_ENTRY = 100  # of B; about what conjugate gradients take for a step
_WORK_PER_ENTRY_WITH_CHAINS = 5_000  # along which they need hundreds of products
_CHEAP_WORK = 5e6
_BYTES_PER_ENTRY = 32  # of the factorisation, with room to spare


def is_quick_to_factorise(matrix: sp.csr_array) -> bool:
    """Tell whether factorising takes no longer than conjugate gradients would."""
    if takes_at_most(matrix, _CHEAP_WORK + _WORK_PER_ENTRY * matrix.nnz):
        return True
    if places_in_chains(matrix) is None:
        return False
    return takes_at_most(matrix, min(_WORK_PER_ENTRY_WITH_CHAINS * matrix.nnz, _work_that_fits(matrix)))


def can_be_factorised(matrix: sp.csr_array) -> bool:
    """Tell whether a factorisation fits in memory, and takes a bearable time."""
    return takes_at_most(matrix, min(BEARABLE_WORK, _work_that_fits(matrix)))


def _work_that_fits(matrix: sp.csr_array) -> float:
    """A factorisation of n columns and e entries takes e²/2n multiplications or more, so work bounds memory too."""
    entries = available_memory() / _BYTES_PER_ENTRY
    return max(entries**2 / (2 * matrix.shape[0]), _CHEAP_WORK)


class SolverPool:
    """Splits a matrix into subsystems, and lends a linear solver for each.

    Subsystems of one pattern share their solvers, so a pattern is ordered once for each thread.
    """

    def __init__(self, matrix: sp.csr_array, threads: int) -> None:
        self._threads = threads
        self._lock = threading.Lock()
        self._idle: dict[bytes, list[LinearSolver]] = {}
        self._is_quick: dict[bytes, bool] = {}
        self.subsystems: list[Subsystem] = []
        for subsystem in split(matrix, threads=threads):
            if self._is_factorised(subsystem):
                self.subsystems.append(subsystem)
            else:  # conjugate gradients take one component at a time
                self.subsystems.extend(subsystem.components())

    def _is_factorised(self, subsystem: Subsystem) -> bool:
        if subsystem.pattern not in self._is_quick:
            self._is_quick[subsystem.pattern] = is_quick_to_factorise(subsystem.matrix)
        return self._is_quick[subsystem.pattern]

    def take(self, subsystem: Subsystem) -> LinearSolver:
        """Return an idle solver for the subsystem's pattern, or else a new one."""
        with self._lock:
            idle = self._idle.setdefault(subsystem.pattern, [])
            if idle:
                return idle.pop()
        if self._is_factorised(subsystem):
            return Normal(subsystem.matrix)
        return MatrixFree(subsystem.matrix, self._threads)

    def give_back(self, subsystem: Subsystem, solver: LinearSolver) -> None:
        with self._lock:
            self._idle[subsystem.pattern].append(solver)
