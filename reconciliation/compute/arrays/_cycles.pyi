"""Declares the types of `_cycles.pyx`, which says what each function does."""

from reconciliation.compute.arrays import Ints

CHUNK_ROWS: int

def find_lags(arrays: list[Ints], rows: int) -> Ints: ...
def fill_cycles(lags: Ints, fresh: Ints, numbers: Ints) -> None: ...
