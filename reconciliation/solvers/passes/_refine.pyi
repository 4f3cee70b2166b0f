"""Declares the types of `_refine.pyx`, which says what each function does."""

from reconciliation.compute.arrays import Ints
from reconciliation.compute.arrays._bins import BinSums
from reconciliation.compute.arrays._rows import RowColumns
from reconciliation.solvers.windows import Cuts

def add_fine(bins: BinSums, rows: RowColumns, local: Ints, classes: Ints, cuts: Cuts) -> None: ...
