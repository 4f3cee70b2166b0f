"""Declares the types of `_merge.pyx`, which says what each function does."""

from reconciliation.compute.arrays import Floats, Ints
from reconciliation.compute.arrays._rows import RowColumns

def merge_rows(tables: list[RowColumns], scales: Floats, is_zero: Ints, local: Ints, merged: Floats) -> None: ...
