"""Declares the types of `_duplicates.pyx`, which says what each function does."""

from reconciliation.compute.arrays import Hashes, Ints

BUCKETS: int

def deal(pieces: list[Hashes], dealt: Hashes) -> Ints: ...
def repeats(hashes: Hashes, starts: Ints) -> Hashes: ...
