"""Whether a component is factored, or solved without its matrix. Crossed tables fill the factor in, in any order."""

import threading

import scipy.sparse as sp

from reconciliation.compute.arrays.keys import narrow
from reconciliation.machine import available_memory
from reconciliation.solvers._factor import factoring_work
from reconciliation.solvers.matrix_free import MatrixFree
from reconciliation.solvers.normal import Normal, short_rows_first
from reconciliation.solvers.subsystems import Subsystem, split

# In multiplications.
_WORK_PER_ENTRY = 100  # of B; about what conjugate gradients take for a step
_CHEAP_WORK = 5e6
_BEARABLE_WORK = 2e10  # for a component on which conjugate gradients have stalled
_BYTES_PER_ENTRY = 32  # of the factor, with room to spare


def _takes_at_most(matrix: sp.csr_array, work: float) -> bool:
    order = short_rows_first(matrix)
    return factoring_work(narrow(matrix.indptr), narrow(matrix.indices), matrix.shape[1], order, work) <= work


def is_quick_to_factor(matrix: sp.csr_array) -> bool:
    return _takes_at_most(matrix, _CHEAP_WORK + _WORK_PER_ENTRY * matrix.nnz)


def can_be_factored(matrix: sp.csr_array) -> bool:
    """A factor of n columns and e entries takes e²/2n multiplications or more, so the work bounds the memory too."""
    entries = available_memory() / _BYTES_PER_ENTRY
    return _takes_at_most(matrix, min(_BEARABLE_WORK, max(entries**2 / (2 * matrix.shape[0]), _CHEAP_WORK)))


class Normals:
    """A matrix's subsystems, and a way to solve with each. Those of one pattern are ordered once for each thread."""

    def __init__(self, matrix: sp.csr_array, threads: int) -> None:
        self._idle: dict[bytes, list[Normal | MatrixFree]] = {}
        self._is_quick: dict[bytes, bool] = {}
        self._lock, self._threads = threading.Lock(), threads
        self.subsystems = [
            one
            for some in split(matrix, threads=threads)
            for one in ([some] if self._is_factored(some) else some.components())
        ]

    def _is_factored(self, subsystem: Subsystem) -> bool:
        if subsystem.pattern not in self._is_quick:
            self._is_quick[subsystem.pattern] = is_quick_to_factor(subsystem.matrix)
        return self._is_quick[subsystem.pattern]

    def take(self, subsystem: Subsystem) -> Normal | MatrixFree:
        with self._lock:
            if idle := self._idle.setdefault(subsystem.pattern, []):
                return idle.pop()
        return Normal(subsystem.matrix) if self._is_factored(subsystem) else MatrixFree(subsystem.matrix, self._threads)

    def give_back(self, subsystem: Subsystem, normal: Normal | MatrixFree) -> None:
        with self._lock:
            self._idle[subsystem.pattern].append(normal)
