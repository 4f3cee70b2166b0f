"""Declares the types of `_join.pyx`, which says what each function does."""

from reconciliation.compute.arrays import Hashes, Ints

def gather_words(target: Ints, values: Ints, places: Ints) -> None: ...
def join(
    hashes: Hashes, checks: Ints, starts: Ints, other_hashes: Hashes, other_checks: Ints, other_starts: Ints
) -> tuple[Ints, Ints]: ...
