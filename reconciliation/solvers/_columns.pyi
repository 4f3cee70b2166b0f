"""Declares the types of `_columns.pyx`, which says what each function does."""

from reconciliation.compute.arrays import Floats, Ints

def equal_columns(starts: Ints, columns: Ints, values: Floats, width: int) -> tuple[Ints, Ints]: ...
